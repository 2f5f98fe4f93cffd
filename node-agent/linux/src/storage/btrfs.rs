//! Finds the device of a btrfs mount, whose number in the mount table is an invented one.

use std::path::Path;

use super::{StorageError, stack};

use crate::mountinfo::Mount;
use crate::{DeviceNumber, sysfs};

pub(super) fn device(sys: &Path, mount: &Mount) -> Result<DeviceNumber, StorageError> {
    let filesystems = sysfs::entries(&sys.join("fs/btrfs"));
    let members = |filesystem: &Path| sysfs::entries(&filesystem.join("devices"));
    let by_name =
        filesystems.iter().find(|filesystem| members(filesystem).iter().any(|member| is_source(member, mount)));
    // The source can be a node that a driver made under a name of its own.
    let filesystem = by_name.or_else(|| {
        let id = folded_uuid_of(mount)?;
        filesystems.iter().find(|filesystem| fold(&sysfs::name_of(filesystem)) == Some(id))
    });
    let unknown = || StorageError::NoBlockDevice(mount.fs_type.clone());
    match members(filesystem.ok_or_else(unknown)?).as_slice() {
        [] => Err(unknown()),
        [only] => sysfs::number_of(only).ok_or_else(unknown),
        several => Err(stack::several_devices(several)),
    }
}

fn is_source(member: &Path, mount: &Mount) -> bool {
    mount.source == Path::new("/dev").join(sysfs::name_of(member))
        || sysfs::attribute::<String>(member, "dm/name")
            .is_some_and(|name| mount.source == Path::new("/dev/mapper").join(name))
}

/// `f_fsid` is the two halves of the UUID and the subvolume's id, all XORed, with the high word first.
fn folded_uuid_of(mount: &Mount) -> Option<u64> {
    Some(rustix::fs::statvfs(&mount.point).ok()?.f_fsid.rotate_left(32) ^ mount.subvolume?)
}

fn fold(uuid: &str) -> Option<u64> {
    let digits = uuid.replace('-', "");
    let (high, low) = digits.split_at_checked(16)?;
    Some(u64::from_str_radix(high, 16).ok()? ^ u64::from_str_radix(low, 16).ok()?)
}
