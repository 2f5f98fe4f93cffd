//! Follows a path as the kernel would, but never touches a filesystem that could hang.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::{StorageError, is_on_block_device};
use crate::DeviceNumber;
use crate::mountinfo::{Mount, MountTable};

/// The kernel's own limit.
const MAX_LINKS: u32 = 40;

/// Filesystems with no block device of their own that answer from this machine. Unknown ones are not trusted.
const LOCAL: &[&str] = &["bcachefs", "btrfs", "devtmpfs", "overlay", "proc", "ramfs", "rootfs", "tmpfs", "zfs"];

pub(super) enum Found<'a> {
    Device(DeviceNumber),
    /// A mount, and the path below its mount point. On a filesystem that may hang, it might not exist.
    Directory(&'a Mount, PathBuf),
}

pub(super) fn walk<'a>(mounts: &'a MountTable, path: &Path) -> Result<Found<'a>, StorageError> {
    let mut here = PathBuf::from("/");
    let mut ahead = reversed(path);
    let mut links = 0;
    while let Some(name) = ahead.pop() {
        if name == ".." {
            here.pop();
            continue;
        }
        here.push(name);
        if mounts.containing(&here).is_some_and(may_hang) {
            // A local filesystem may still be mounted further down.
            continue;
        }
        // A tenant can lock the agent out of its volume, but the table is enough to know a mounted directory.
        if mounts.at(&here).is_some_and(|mount| mount.root == Path::new("/")) {
            continue;
        }
        let metadata = fs::symlink_metadata(&here).map_err(|error| failure(&here, error))?;
        if metadata.is_symlink() {
            links += 1;
            if links > MAX_LINKS {
                return Err(StorageError::Io(path.to_owned(), rustix::io::Errno::LOOP.into()));
            }
            ahead.extend(reversed(&fs::read_link(&here).map_err(|error| failure(&here, error))?));
            here.pop();
        } else if metadata.file_type().is_block_device() && ahead.is_empty() {
            return Ok(Found::Device(DeviceNumber::from_raw(metadata.rdev())));
        } else if !metadata.is_dir() {
            return Err(StorageError::WrongType(here));
        }
    }
    let mount = mounts.containing(&here).ok_or_else(|| StorageError::NoBlockDevice("unknown".to_owned()))?;
    Ok(Found::Directory(mount, here.components().skip(mount.point.components().count()).collect()))
}

/// The components, last first. A leading `/` is one of them, and pushing it on a path starts that path again.
fn reversed(path: &Path) -> Vec<OsString> {
    path.iter().rev().filter(|name| *name != ".").map(ToOwned::to_owned).collect()
}

fn may_hang(mount: &Mount) -> bool {
    !is_on_block_device(mount) && !LOCAL.contains(&mount.fs_type.as_str())
}

fn failure(path: &Path, error: io::Error) -> StorageError {
    match error.kind() {
        ErrorKind::NotFound => StorageError::Missing(path.to_owned()),
        _ => StorageError::Io(path.to_owned(), error),
    }
}
