//! Writes one cgroup's caps for one device.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::fs::{Mode, OFlags};

use super::{Error, Limits, Version};
use crate::DeviceNumber;

pub(super) const V1_LIMIT_FILES: [&str; 4] = [
    "blkio.throttle.read_iops_device",
    "blkio.throttle.read_bps_device",
    "blkio.throttle.write_iops_device",
    "blkio.throttle.write_bps_device",
];
pub(super) const V2_MAX: &str = "io.max";

/// It stands apart from its [`Cgroup`](super::Cgroup), because a write blocks while the device's queue is frozen.
#[derive(Debug)]
pub struct LimitWriter {
    path: PathBuf,
    version: Version,
    directory: Arc<OwnedFd>,
    device: DeviceNumber,
    /// The files that are held open; `None` while each write opens its own.
    held: Mutex<Option<Vec<(&'static str, File)>>>,
}

impl LimitWriter {
    pub(super) fn new(path: PathBuf, version: Version, directory: Arc<OwnedFd>, device: DeviceNumber) -> Self {
        Self { path, version, directory, device, held: Mutex::new(None) }
    }

    /// Holds files open between writes, or closes them. Opening one costs more than writing it.
    pub fn hold_files(&self, hold: bool) {
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        *held = hold.then(|| held.take().unwrap_or_default());
    }

    /// Writes the caps, made [portable](Limits::portable).
    ///
    /// Each write restarts the kernel's time slice, so on v1 the files whose value is as in `present` are left alone.
    /// If that is all of them, one is written all the same, to restart the slice.
    pub fn set(&self, limits: Limits, present: Option<Limits>) -> Result<(), Error> {
        let device = self.device;
        let in_order = |limits: Limits| [limits.read_iops, limits.read_bytes, limits.write_iops, limits.write_bytes];
        let caps = in_order(limits.portable());
        if self.version == Version::V2 {
            let [riops, rbps, wiops, wbps] = caps.map(|cap| cap.map_or_else(|| "max".into(), |cap| cap.to_string()));
            return self.write(V2_MAX, &format!("{device} riops={riops} rbps={rbps} wiops={wiops} wbps={wbps}"));
        }
        let present = present.map(|limits| in_order(limits.portable()));
        for (index, name) in V1_LIMIT_FILES.into_iter().enumerate() {
            if present.is_none_or(|present| present[index] != caps[index] || (present == caps && index == 0)) {
                self.write(name, &format!("{device} {}", caps[index].unwrap_or(0)))?;
            }
        }
        Ok(())
    }

    fn write(&self, name: &'static str, line: &str) -> Result<(), Error> {
        let failed = |cause| Error { action: "write", path: self.path.join(name), cause };
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        // A file that fails is dropped: switching the controller off and on again makes a new one.
        let kept = held.as_mut().and_then(|files| files.extract_if(.., |(held, _)| *held == name).next());
        let mut file = match kept {
            Some((_, file)) => file,
            None => rustix::fs::openat(&self.directory, name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())
                .map_err(|cause| failed(cause.into()))?
                .into(),
        };
        file.write_all(line.as_bytes()).map_err(failed)?;
        held.iter_mut().zip([file]).for_each(|(files, file)| files.push((name, file)));
        Ok(())
    }
}
