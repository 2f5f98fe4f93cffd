//! From a device to its whole disk, and to the top of the devices that are built on it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::{Disk, StorageError};
use crate::DeviceNumber;
use crate::sysfs::{MAX_STACK, attribute, directory, entries, name_of, number_of};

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
