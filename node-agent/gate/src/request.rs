//! What a server tells the gate about a request.

use std::fmt;

use iorm_core::cost::Direction;

use crate::funds::Priority;

const WRITE: u8 = 1;
const LATENCY: u8 = 2;
const MIRROR: u8 = 4;

/// A request's size, direction and purpose.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Request {
    pub(crate) bytes: u64,
    // A pair of numbers travels in registers. With a field for each flag, copying took as long as deciding.
    flags: u8,
}

impl Request {
    /// A bulk read.
    #[inline]
    pub const fn read(bytes: u64) -> Self {
        Self { bytes, flags: 0 }
    }

    /// A bulk write. A flush or a discard is a write of no bytes, which costs one quantum.
    #[inline]
    pub const fn write(bytes: u64) -> Self {
        Self { bytes, flags: WRITE }
    }

    /// Tags it as one that somebody waits for, such as a log write. It goes ahead of the tenant's bulk requests.
    #[inline]
    pub const fn latency(self, tagged: bool) -> Self {
        self.with(LATENCY, tagged)
    }

    /// Marks a write as a mirror copy, which is counted but never charged or delayed. A read is always charged.
    #[inline]
    pub const fn mirror(self, copy: bool) -> Self {
        self.with(MIRROR, copy && self.flags & WRITE != 0)
    }

    #[inline]
    const fn with(self, flag: u8, on: bool) -> Self {
        Self { flags: if on { self.flags | flag } else { self.flags & !flag }, ..self }
    }

    #[inline]
    pub(crate) fn direction(self) -> Direction {
        if self.flags & WRITE == 0 { Direction::Read } else { Direction::Write }
    }

    #[inline]
    pub(crate) fn priority(self) -> Priority {
        if self.flags & LATENCY == 0 { Priority::Bulk } else { Priority::Latency }
    }

    #[inline]
    pub(crate) fn is_mirror(self) -> bool {
        self.flags & MIRROR != 0
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mirror = if self.is_mirror() { ", mirror" } else { "" };
        write!(f, "Request({:?} of {} bytes, {:?}{mirror})", self.direction(), self.bytes, self.priority())
    }
}
