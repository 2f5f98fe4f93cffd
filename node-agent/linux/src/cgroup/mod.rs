//! The I/O controller of cgroup v2 and v1, behind one interface.

mod group;
mod hierarchy;
mod limit_writer;
pub mod parse;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub use group::Cgroup;
pub use hierarchy::{Hierarchy, Unusable, Version};
pub use limit_writer::LimitWriter;
use serde::{Deserialize, Serialize};

/// The present text of a file that is held open. Most take one system call.
fn read_again(file: &File) -> io::Result<String> {
    let (mut text, mut page) = (String::new(), [0; 4096]);
    loop {
        let length = file.read_at(&mut page, text.len() as u64)?;
        text.push_str(&String::from_utf8_lossy(&page[..length]));
        // The kernel may stop short of a page at the end of a line.
        if length < page.len() / 2 {
            return Ok(text);
        }
    }
}

/// A cgroup's cumulative I/O on one disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Read requests.
    pub reads: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Write requests.
    pub writes: u64,
    /// Bytes written.
    pub write_bytes: u64,
    /// Discard requests.
    pub discards: u64,
}

/// The bytes of a cgroup's memory, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// Not backed by a file.
    pub anonymous: u64,
    /// Page cache that waits to be written, or is being written.
    pub dirty: u64,
    /// Page cache that nothing has mapped, dirty or not.
    pub cache: u64,
}

/// The kernel's four caps for one cgroup on one disk, each per second. An absent cap does not bind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Limits {
    /// Read requests.
    pub read_iops: Option<u64>,
    /// Bytes read.
    pub read_bytes: Option<u64>,
    /// Write requests.
    pub write_iops: Option<u64>,
    /// Bytes written.
    pub write_bytes: Option<u64>,
}

impl Limits {
    /// No cap at all.
    pub const NONE: Self = Self { read_iops: None, read_bytes: None, write_iops: None, write_bytes: None };

    /// The four caps, in the order of the fields.
    pub fn caps(self) -> [Option<u64>; 4] {
        [self.read_iops, self.read_bytes, self.write_iops, self.write_bytes]
    }

    /// The limits whose [`caps`](Self::caps) are these.
    pub fn from_fn(cap: impl FnMut(usize) -> Option<u64>) -> Self {
        let [read_iops, read_bytes, write_iops, write_bytes] = std::array::from_fn(cap);
        Self { read_iops, read_bytes, write_iops, write_bytes }
    }

    /// The caps as the kernel can safely take them.
    ///
    /// On v1 zero means no limit, and on v2 less than 2 is refused. Some kernels cut an IOPS figure to 32 bits, and
    /// then divide by it.
    pub fn portable(self) -> Self {
        let iops = |cap: Option<u64>| cap.map(|value| value.clamp(2, (1 << 31) - 1));
        let bytes = |cap: Option<u64>| cap.map(|value| value.clamp(2, 1 << 50));
        Self {
            read_iops: iops(self.read_iops),
            read_bytes: bytes(self.read_bytes),
            write_iops: iops(self.write_iops),
            write_bytes: bytes(self.write_bytes),
        }
    }
}

/// A cgroup file could not be read, written or understood.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct Error {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl Error {
    /// Whether the process, or the machine, may open no more files.
    pub fn is_out_of_descriptors(&self) -> bool {
        matches!(self.cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
    }

    /// Whether the cgroup, or the disk, no longer exists.
    pub fn is_gone(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound || self.cause.raw_os_error() == Some(libc::ENODEV)
    }
}
