//! What sysfs knows about block devices.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::{Disk, StorageError};
use crate::DeviceNumber;

/// Deeper than any real stack; it only ends a walk through devices that change meanwhile.
const MAX_STACK: usize = 16;

/// The disk that `device` is, or is a partition of.
pub(super) fn whole_disk(sys: &Path, device: DeviceNumber) -> Result<Disk, StorageError> {
    let link = directory(sys, device);
    let mut target = fs::read_link(&link).map_err(|error| match error.kind() {
        ErrorKind::NotFound => StorageError::Detached(device),
        _ => StorageError::Io(link.clone(), error),
    })?;
    let (disk, number) = if link.join("partition").exists() {
        target.pop();
        let disk = link.join("..");
        let number = number_of(&disk).ok_or(StorageError::Detached(device))?;
        (disk, number)
    } else {
        (link, device)
    };
    // An unused loop or nbd device keeps its node and its number.
    if attribute::<u64>(&disk, "size") == Some(0) {
        return Err(StorageError::Detached(device));
    }
    Ok(Disk { number, name: name_of(&target), sequence: attribute(&disk, "diskseq") })
}

/// The device at the top of the stack that `device` is in.
pub(super) fn top_holder(sys: &Path, mut device: DeviceNumber) -> Result<DeviceNumber, StorageError> {
    for _ in 0..MAX_STACK {
        match entries(&directory(sys, device).join("holders")).as_slice() {
            [] => break,
            [holder] => device = number_of(holder).ok_or(StorageError::Detached(device))?,
            several => return Err(several_devices(several)),
        }
    }
    Ok(device)
}

pub(super) fn several_devices(devices: &[PathBuf]) -> StorageError {
    StorageError::SeveralDevices(devices.iter().map(|device| name_of(device)).collect())
}

/// The sorted entries of a directory; none if it is not there.
pub(super) fn entries(directory: &Path) -> Vec<PathBuf> {
    let mut entries: Vec<_> =
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    entries.sort();
    entries
}

pub(super) fn number_of(device: &Path) -> Option<DeviceNumber> {
    attribute(device, "dev")
}

pub(super) fn attribute<T: FromStr>(device: &Path, name: &str) -> Option<T> {
    fs::read_to_string(device.join(name)).ok()?.trim().parse().ok()
}

pub(super) fn name_of(device: &Path) -> String {
    device.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn directory(sys: &Path, device: DeviceNumber) -> PathBuf {
    sys.join(format!("dev/block/{device}"))
}
