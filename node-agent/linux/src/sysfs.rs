//! Reads the directories that sysfs has for block devices.

use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::DeviceNumber;

/// Where sysfs is usually mounted.
pub const ROOT: &str = "/sys";

/// Deeper than any real stack; it only ends a walk through devices that change meanwhile.
pub const MAX_STACK: usize = 16;

/// A link to the directory of `device`.
pub fn directory(sys: &Path, device: DeviceNumber) -> PathBuf {
    sys.join(format!("dev/block/{device}"))
}

/// The sorted entries of a directory; none if it is not there.
pub fn entries(directory: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    entries.sort();
    entries
}

pub fn number_of(device: &Path) -> Option<DeviceNumber> {
    attribute(device, "dev")
}

pub fn attribute<T: FromStr>(device: &Path, name: &str) -> Option<T> {
    fs::read_to_string(device.join(name)).ok()?.trim().parse().ok()
}

pub fn name_of(device: &Path) -> String {
    device.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
