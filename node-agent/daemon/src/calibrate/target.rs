//! Opens what is to be measured. Every rule that protects data is here: the rest of the command can write only if
//! it is handed a descriptor that allows it.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use iorm_linux::DeviceNumber;
use rustix::fs::OFlags;

use super::{in_use, signatures};

const MEBIBYTE: u64 = 1 << 20;
pub const MIN_SIZE: u64 = 16 * MEBIBYTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A file without a name, which the kernel frees however the process ends.
    ScratchFile,
    ReadOnlyDevice,
    ExpendableDevice,
}

#[derive(Debug)]
pub struct Target {
    pub file: File,
    /// How much of it to use: a whole number of mebibytes.
    pub size: u64,
    pub kind: Kind,
}

impl Target {
    pub fn open(path: &Path, scratch_size: u64, destroy_data_on: Option<&Path>) -> anyhow::Result<Self> {
        let metadata = fs::metadata(path).with_context(|| format!("cannot open {path:?}"))?;
        if metadata.file_type().is_block_device() {
            return Self::device(path, destroy_data_on);
        }
        ensure!(metadata.is_dir(), "{path:?} is not a block device or a folder; name a folder on the disk");
        ensure!(destroy_data_on.is_none(), "--destroy-data-on is for block devices; a folder needs no flag");
        Self::folder(path, scratch_size)
    }

    fn folder(path: &Path, size: u64) -> anyhow::Result<Self> {
        const IN_MEMORY: [i128; 2] = [0x0102_1994, 0x8584_58f6]; // tmpfs and ramfs
        let filesystem = rustix::fs::statfs(path).with_context(|| format!("cannot examine {path:?}"))?;
        ensure!(!IN_MEMORY.contains(&filesystem.f_type.into()), "{path:?} is in memory; name a folder on the disk");

        // Filling the filesystem would make its other users' writes fail.
        let space = rustix::fs::statvfs(path).with_context(|| format!("cannot examine {path:?}"))?;
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        let size = size.min(free / 2) / MEBIBYTE * MEBIBYTE;
        ensure!(size >= MIN_SIZE, "{path:?} has {} MiB free; make room for {}", free >> 20, (2 * MIN_SIZE) >> 20);

        let file = tempfile::tempfile_in(path).with_context(|| format!("cannot make a scratch file in {path:?}"))?;
        rustix::fs::fcntl_setfl(&file, OFlags::DIRECT)
            .with_context(|| format!("the filesystem of {path:?} has no direct I/O; measure its device instead"))?;
        file.set_len(size).with_context(|| format!("cannot grow the scratch file in {path:?}"))?;
        Ok(Self { file, size, kind: Kind::ScratchFile })
    }

    fn device(path: &Path, destroy_data_on: Option<&Path>) -> anyhow::Result<Self> {
        let flags = libc::O_DIRECT | if destroy_data_on.is_some() { libc::O_EXCL } else { 0 };
        let in_use = |user: &str| format!("{path:?} is in use: {user}. Without --destroy-data-on it is only read");
        let mut file =
            match OpenOptions::new().read(true).write(destroy_data_on.is_some()).custom_flags(flags).open(path) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    bail!(in_use("it or a part of it is mounted, is swap, or lies beneath another device"))
                }
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    bail!("cannot open {path:?}: {error}; run as root, or name a folder on the disk")
                }
                opened => opened.with_context(|| format!("cannot open {path:?}"))?,
            };

        let mut kind = Kind::ReadOnlyDevice;
        if let Some(named) = destroy_data_on {
            let device = file.metadata()?.rdev();
            ensure!(
                fs::metadata(named).is_ok_and(|named| named.file_type().is_block_device() && named.rdev() == device),
                "--destroy-data-on names {named:?}, which is not {path:?}; name the same device twice",
            );
            if let Some(user) = in_use::find_user(DeviceNumber::from_raw(device))? {
                bail!(in_use(&user));
            }
            signatures::ensure_none(path)?;
            kind = Kind::ExpendableDevice;
        }
        let size = file.seek(SeekFrom::End(0))? / MEBIBYTE * MEBIBYTE;
        ensure!(size >= MIN_SIZE, "{path:?} has {} MiB; at least {} are needed", size >> 20, MIN_SIZE >> 20);
        Ok(Self { file, size, kind })
    }
}
