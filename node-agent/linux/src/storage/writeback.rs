//! Which filesystems tell the kernel whose dirty pages it writes back.
//!
//! The others write back as the root cgroup, which no limit binds. The kernel lists those that do under "Writeback" in
//! `Documentation/admin-guide/cgroup-v2.rst`.

use std::fs;
use std::path::Path;

use crate::mountinfo::Mount;
use crate::{DeviceNumber, sysfs};

/// Why a filesystem's writeback belongs to no cgroup.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnattributedWriteback {
    /// ext4 has `data=journal`, which also turns direct I/O into buffered I/O.
    #[error("with data=journal, ext4 sends writes through its journal, which belongs to no cgroup")]
    JournalledData,
    /// This type of filesystem has no cgroup writeback.
    #[error("the filesystem is of type {0:?}, whose buffered writes belong to no cgroup")]
    Filesystem(String),
}

/// What the mount table tells of one filesystem.
#[derive(Debug)]
pub(super) enum Support {
    Present,
    /// ext4 leaves `data=journal` out of the mount table when it is the default in the superblock.
    AskExt4,
    Lacking(UnattributedWriteback),
}

impl Support {
    pub(super) fn of(mount: &Mount) -> Self {
        match mount.fs_type.as_str() {
            _ if mount.read_only => Self::Present,
            "ext3" | "ext4" if mount.journals_data => Self::Lacking(UnattributedWriteback::JournalledData),
            "ext3" | "ext4" => Self::AskExt4,
            "btrfs" | "ext2" | "f2fs" | "xfs" => Self::Present,
            other => Self::Lacking(UnattributedWriteback::Filesystem(other.to_owned())),
        }
    }

    pub(super) fn lack(&self, sys: &Path, device: DeviceNumber) -> Option<UnattributedWriteback> {
        match self {
            Self::Present => None,
            Self::Lacking(why) => Some(why.clone()),
            Self::AskExt4 => {
                let name = sysfs::name_of(&fs::read_link(sysfs::directory(sys, device)).ok()?);
                let options = fs::read_to_string(format!("/proc/fs/ext4/{name}/options")).ok()?;
                options.lines().any(|option| option == "data=journal").then_some(UnattributedWriteback::JournalledData)
            }
        }
    }
}
