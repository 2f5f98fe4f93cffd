//! One cgroup, held open.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags};

use super::limit_writer::{LimitWriter, V1_LIMIT_FILES, V2_MAX};
use super::{Counters, Error, Limits, Memory, Version, parse, read_again};
use crate::DeviceNumber;

const V1_REQUESTS: &str = "blkio.throttle.io_serviced";
const V1_BYTES: &str = "blkio.throttle.io_service_bytes";
const V2_STAT: &str = "io.stat";
const MEMORY_HIGH: &str = "memory.high";

/// A cgroup's directory. If the cgroup is removed, every call fails, even once another has taken its name.
#[derive(Debug)]
pub struct Cgroup {
    path: PathBuf,
    version: Version,
    directory: Arc<OwnedFd>,
    id: u64,
    /// The statistics files, kept open: opening one costs more than reading it.
    statistics: [Option<File>; 2],
}

impl AsFd for Cgroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}

impl Cgroup {
    pub(super) fn open(path: PathBuf, version: Version) -> Result<Self, Error> {
        let opened = rustix::fs::open(&path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
            .and_then(|directory| Ok((rustix::fs::fstat(&directory)?.st_ino, directory)));
        match opened {
            Ok((id, directory)) => {
                Ok(Self { path, version, directory: Arc::new(directory), id, statistics: [None, None] })
            }
            Err(cause) => Err(Error { action: "open", path, cause: cause.into() }),
        }
    }

    /// The directory's inode, which is also the kernel's id of the cgroup.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The number of its descriptor. The kernel gives out the lowest that is free, so this many were in use.
    pub fn descriptor(&self) -> u64 {
        self.directory.as_raw_fd().unsigned_abs().into()
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether it has the file that takes limits. On v2 that needs `+io` in the parent's `cgroup.subtree_control`.
    pub fn can_limit(&self) -> bool {
        let name = if self.version == Version::V2 { V2_MAX } else { V1_LIMIT_FILES[0] };
        rustix::fs::statat(&self.directory, name, AtFlags::empty()).is_ok()
    }

    /// Its I/O on `device`. On v2 that includes descendants and is counted after the throttle; on v1 it does not, and
    /// is counted before.
    pub fn counters(&mut self, device: DeviceNumber) -> Result<Counters, Error> {
        if self.version == Version::V2 {
            return self.statistic(0, V2_STAT, |text| parse::io_stat(text, device));
        }
        // Requests that arrive between the two reads make the mean size look a little off, and never a total wrong.
        let [read_bytes, write_bytes, _] = self.statistic(1, V1_BYTES, |text| parse::blkio_stat(text, device))?;
        let [reads, writes, discards] = self.statistic(0, V1_REQUESTS, |text| parse::blkio_stat(text, device))?;
        Ok(Counters { reads, read_bytes, writes, write_bytes, discards })
    }

    /// The bytes of writes that it has submitted for `device`, those that wait for a limit included. Only v1 can tell.
    pub fn submitted_bytes(&self, device: DeviceNumber) -> Option<u64> {
        let [_, written, _] = parse::blkio_stat(&self.read(V1_BYTES).ok()?, device).ok()?;
        Some(written)
    }

    /// The caps that the kernel has for `device`.
    pub fn limits(&self, device: DeviceNumber) -> Result<Limits, Error> {
        if self.version == Version::V2 {
            return self.parsed(V2_MAX, &self.read(V2_MAX)?, |text| parse::io_max(text, device));
        }
        let cap = |index: usize| {
            let name = V1_LIMIT_FILES[index];
            self.parsed(name, &self.read(name)?, |text| parse::blkio_limit(text, device))
        };
        Ok(Limits { read_iops: cap(0)?, read_bytes: cap(1)?, write_iops: cap(2)?, write_bytes: cap(3)? })
    }

    /// A handle that writes the caps for `device`, from any thread.
    pub fn limit_writer(&self, device: DeviceNumber) -> LimitWriter {
        LimitWriter::new(self.path.clone(), self.version, self.directory.clone(), device)
    }

    /// Whether it or a descendant has a process. Only v2 can tell.
    pub fn populated(&self) -> Option<bool> {
        parse::keyed(&self.read("cgroup.events").ok()?, "populated").map(|value| value > 0)
    }

    /// What it and its descendants hold. Only v2 with the memory controller can tell.
    pub fn memory(&self) -> Option<Memory> {
        let text = self.read("memory.stat").ok()?;
        let bytes = |key| parse::keyed(&text, key);
        let files = bytes("active_file").unwrap_or(0).saturating_add(bytes("inactive_file").unwrap_or(0));
        Some(Memory {
            anonymous: bytes("anon")?,
            dirty: bytes("file_dirty")?.checked_add(bytes("file_writeback")?)?,
            cache: files.saturating_sub(bytes("file_mapped").unwrap_or(0)),
        })
    }

    /// Its own `memory.max`, if it has one.
    pub fn memory_limit(&self) -> Option<u64> {
        self.number("memory.max")
    }

    /// The bytes that it and its descendants use in all.
    pub fn memory_used(&self) -> Option<u64> {
        self.number("memory.current")
    }

    /// Its own `memory.high`, if it has one.
    pub fn memory_high(&self) -> Option<u64> {
        self.number(MEMORY_HIGH)
    }

    /// Sets or removes that. A value under what it uses waits for reclaim.
    pub fn set_memory_high(&self, bytes: Option<u64>) -> Result<(), Error> {
        let text = bytes.map_or_else(|| "max".to_owned(), |bytes| bytes.to_string());
        let file = self.file(MEMORY_HIGH, OFlags::WRONLY | OFlags::TRUNC);
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .map_err(|cause| self.error("write", MEMORY_HIGH, cause))
    }

    /// Whether the calling process is in this very cgroup. The kernel lists ids as the reader's namespace sees them.
    pub fn holds_caller(&self) -> bool {
        let own = std::process::id().to_string();
        self.read("cgroup.procs").is_ok_and(|text| text.lines().any(|line| line == own))
    }

    fn file(&self, name: &str, flags: OFlags) -> io::Result<File> {
        Ok(rustix::fs::openat(&self.directory, name, flags | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    /// The number in a file, unless it says `max`.
    fn number(&self, name: &str) -> Option<u64> {
        self.read(name).ok()?.trim().parse().ok()
    }

    fn read(&self, name: &str) -> Result<String, Error> {
        let mut text = String::new();
        let read = self.file(name, OFlags::RDONLY).and_then(|mut file| file.read_to_string(&mut text));
        read.map(|_| text).map_err(|cause| self.error("read", name, cause))
    }

    fn statistic<T>(
        &mut self,
        slot: usize,
        name: &str,
        parser: impl FnOnce(&str) -> Result<T, parse::BadValue>,
    ) -> Result<T, Error> {
        let failed = |group: &Self, cause| group.error("read", name, cause);
        // A file that fails is dropped: switching the controller off and on again makes a new one.
        let file = match self.statistics[slot].take() {
            Some(file) => file,
            None => self.file(name, OFlags::RDONLY).map_err(|cause| failed(self, cause))?,
        };
        let text = read_again(&file).map_err(|cause| failed(self, cause))?;
        self.statistics[slot] = Some(file);
        self.parsed(name, &text, parser)
    }

    fn parsed<T>(
        &self,
        name: &str,
        text: &str,
        parser: impl FnOnce(&str) -> Result<T, parse::BadValue>,
    ) -> Result<T, Error> {
        parser(text).map_err(|cause| self.error("parse", name, io::Error::new(io::ErrorKind::InvalidData, cause)))
    }

    fn error(&self, action: &'static str, name: &str, cause: io::Error) -> Error {
        Error { action, path: self.path.join(name), cause }
    }
}
