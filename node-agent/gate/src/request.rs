//! What a server tells the gate about a request.

use iorm_core::cost::Direction;

use crate::credit::Lane;

/// A request's size, direction and purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Request {
    pub(crate) bytes: u64,
    pub(crate) direction: Direction,
    pub(crate) lane: Lane,
    pub(crate) mirror: bool,
}

impl Request {
    /// A bulk read.
    #[inline]
    pub const fn read(bytes: u64) -> Self {
        Self { bytes, direction: Direction::Read, lane: Lane::Bulk, mirror: false }
    }

    /// A bulk write. A flush or a discard is a write of no bytes, which costs one quantum.
    #[inline]
    pub const fn write(bytes: u64) -> Self {
        Self { direction: Direction::Write, ..Self::read(bytes) }
    }

    /// Tags it as one that somebody waits for, such as a log write. It goes ahead of the tenant's bulk requests.
    #[inline]
    pub const fn latency(self, tagged: bool) -> Self {
        Self { lane: if tagged { Lane::Latency } else { Lane::Bulk }, ..self }
    }

    /// Marks a write as a mirror copy, which is counted but never charged or delayed. A read is always charged.
    #[inline]
    pub const fn mirror(self, copy: bool) -> Self {
        Self { mirror: copy && matches!(self.direction, Direction::Write), ..self }
    }
}
