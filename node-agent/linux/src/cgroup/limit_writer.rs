//! Writes one cgroup's caps for one device.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::fs::{Mode, OFlags};

use super::{Error, Limits, Version, parse, read_again};
use crate::DeviceNumber;

/// Both are in the order of [`Limits::caps`].
pub(super) const V1_LIMIT_FILES: [&str; 4] = [
    "blkio.throttle.read_iops_device",
    "blkio.throttle.read_bps_device",
    "blkio.throttle.write_iops_device",
    "blkio.throttle.write_bps_device",
];
const V2_KEYS: [&str; 4] = ["riops", "rbps", "wiops", "wbps"];
pub(super) const V2_MAX: &str = "io.max";

type Files = Vec<(&'static str, File)>;

/// It stands apart from its [`Cgroup`](super::Cgroup), because a write blocks while the device's queue is frozen.
#[derive(Debug)]
pub struct LimitWriter {
    path: PathBuf,
    version: Version,
    directory: Arc<OwnedFd>,
    device: DeviceNumber,
    /// The files that are held open between writes.
    held: Mutex<Files>,
}

impl AsFd for LimitWriter {
    /// The cgroup's folder.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}

impl LimitWriter {
    pub(super) fn new(path: PathBuf, version: Version, directory: Arc<OwnedFd>, device: DeviceNumber) -> Self {
        Self { path, version, directory, device, held: Mutex::default() }
    }

    /// Closes the files that a write was told to hold.
    pub fn close_files(&self) {
        self.held.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    /// Writes those of the caps that differ from `present`, made [portable](Limits::portable). If none does, one is
    /// written all the same, to restart the kernel's time slice. Opening a file costs more than writing it, so a
    /// frequent writer should `hold` them.
    ///
    /// If a cap to be written is not as in `present`, someone else has changed it. Then it writes nothing, and returns
    /// false.
    pub fn set(&self, limits: Limits, present: Option<Limits>, hold: bool) -> Result<bool, Error> {
        let mut files = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = self.replace(&mut files, limits.portable().caps(), present.map(Limits::caps));
        // A file that fails is dropped: switching the controller off and on again makes a new one.
        if !hold || outcome.is_err() {
            files.clear();
        }
        outcome
    }

    fn replace(
        &self,
        files: &mut Files,
        caps: [Option<u64>; 4],
        present: Option<[Option<u64>; 4]>,
    ) -> Result<bool, Error> {
        let device = self.device;
        // Byte caps tell whose the others are, so they come first and go last.
        let order = if caps[1].is_some() { [1, 3, 0, 2] } else { [0, 2, 1, 3] };
        let differs =
            |key: &usize| present.is_none_or(|present| present[*key] != caps[*key] || (present == caps && *key == 1));
        let keys: Vec<_> = order.into_iter().filter(differs).collect();
        if self.version == Version::V2 {
            if present.is_some() && Some(self.read(files, V2_MAX, parse::io_max)?.caps()) != present {
                return Ok(false);
            }
            let pair =
                |key: &usize| format!(" {}={}", V2_KEYS[*key], caps[*key].map_or("max".into(), |cap| cap.to_string()));
            self.write(files, V2_MAX, &format!("{device}{}", keys.iter().map(pair).collect::<String>()))?;
            return Ok(true);
        }
        for (key, present) in keys.iter().filter_map(|key| Some((*key, present?))) {
            if self.read(files, V1_LIMIT_FILES[key], parse::blkio_limit)? != present[key] {
                return Ok(false);
            }
        }
        for key in keys {
            self.write(files, V1_LIMIT_FILES[key], &format!("{device} {}", caps[key].unwrap_or(0)))?;
        }
        Ok(true)
    }

    fn read<T>(
        &self,
        files: &mut Files,
        name: &'static str,
        parser: fn(&str, DeviceNumber) -> Result<T, parse::BadValue>,
    ) -> Result<T, Error> {
        let text = self.open(files, name).and_then(|file| read_again(file));
        text.and_then(|text| {
            parser(&text, self.device).map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))
        })
        .map_err(|cause| Error { action: "read", path: self.path.join(name), cause })
    }

    fn write(&self, files: &mut Files, name: &'static str, line: &str) -> Result<(), Error> {
        let written = self.open(files, name).and_then(|file| file.write_all(line.as_bytes()));
        written.map_err(|cause| Error { action: "write", path: self.path.join(name), cause })
    }

    fn open<'a>(&self, files: &'a mut Files, name: &'static str) -> io::Result<&'a mut File> {
        let index = files.iter().position(|(held, _)| *held == name).unwrap_or(files.len());
        if index == files.len() {
            let file = rustix::fs::openat(&self.directory, name, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
            files.push((name, file.into()));
        }
        Ok(&mut files[index].1)
    }
}
