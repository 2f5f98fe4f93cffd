//! From a path to the disk that can carry its limit.

mod btrfs;
mod stack;
#[cfg(test)]
mod tests;
mod walk;
mod writeback;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};

use self::walk::Found;
pub use self::writeback::UnattributedWriteback;
use crate::mountinfo::{Mount, MountTable};
use crate::{DeviceNumber, sysfs};

/// A whole disk. Limits and counters exist for these only, never for partitions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    /// Its number.
    pub number: DeviceNumber,
    /// The kernel's name for it, such as `sda` or `dm-3`.
    pub name: String,
    /// Differs between two disks that have had the same number. Kernels before 5.15 have none.
    pub sequence: Option<u64>,
}

/// What a path is stored on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Storage {
    /// The disk that carries the limit.
    pub disk: Disk,
    /// The device that holds the data: the disk, or one of its partitions.
    pub device: DeviceNumber,
    /// The path within the filesystem; absent for a raw block device.
    pub folder: Option<PathBuf>,
    /// Whether the host or other volumes may use the same filesystem, and so the same journal.
    pub shared: bool,
}

/// Why a path has no disk that can carry a limit.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// The path does not exist yet.
    #[error("{0:?} does not exist")]
    Missing(PathBuf),
    /// A device node or a mount names a disk that the kernel does not have.
    #[error("no disk is attached as device {0}")]
    Detached(DeviceNumber),
    /// The path is a regular file, a character device or the like.
    #[error("{0:?} is neither a block device nor a directory")]
    WrongType(PathBuf),
    /// The filesystem is remote, in memory or in user space, or it does its I/O in threads of its own.
    #[error("the filesystem is of type {0:?}, whose I/O the kernel cannot limit by cgroup")]
    NoBlockDevice(String),
    /// The filesystem spans disks, or several devices are stacked on this one.
    #[error("the data is spread over several devices ({})", .0.join(", "))]
    SeveralDevices(Vec<String>),
    /// A system call failed.
    #[error("cannot read {0:?}: {1}")]
    Io(PathBuf, io::Error),
}

/// Resolves paths against one mount table and sysfs. It needs neither `/dev` nor a capability.
#[derive(Debug)]
pub struct Resolver {
    mounts: MountTable,
    /// The host's own table, for a process in a container.
    host_mounts: Option<MountTable>,
    sys: PathBuf,
    host_filesystems: Vec<DeviceNumber>,
    writeback: HashMap<DeviceNumber, writeback::Support>,
}

impl Resolver {
    /// `sys` is where sysfs is mounted. The filesystems that hold `host_paths` always count as shared.
    pub fn new(mounts: MountTable, sys: &Path, host_paths: &[&Path]) -> Self {
        let host_filesystems = host_paths.iter().filter_map(|path| Some(mounts.containing(path)?.device)).collect();
        let writeback = mounts.all().map(|mount| (mount.device, writeback::Support::of(mount))).collect();
        Self { mounts, host_mounts: None, sys: sys.to_owned(), host_filesystems, writeback }
    }

    /// Adds the host's mount table, so that a process in a container can place folders that it cannot open.
    pub fn with_host_mounts(mut self, table: MountTable) -> Self {
        for mount in table.all() {
            self.writeback.entry(mount.device).or_insert_with(|| writeback::Support::of(mount));
        }
        Self { host_mounts: Some(table), ..self }
    }

    /// The mount table in use.
    pub fn mounts(&self) -> &MountTable {
        &self.mounts
    }

    /// Resolves a block device or a directory. It makes no call on a network or FUSE filesystem, where a dead server
    /// would block it for ever.
    pub fn resolve(&self, path: &Path) -> Result<Storage, StorageError> {
        match walk::walk(&self.mounts, path)? {
            Found::Device(device) => self.raw(device),
            Found::Directory(mount, below) => self.filesystem(mount, &below),
        }
    }

    /// Resolves a path of the host. From a container it is looked up in the host's table, which knows nothing of
    /// symbolic links.
    pub fn resolve_on_host(&self, path: &Path) -> Result<Storage, StorageError> {
        let Some(table) = &self.host_mounts else { return self.resolve(path) };
        let mount = table.containing(path).ok_or_else(|| StorageError::Missing(path.to_owned()))?;
        self.filesystem(mount, path.strip_prefix(&mount.point).unwrap_or(path))
    }

    /// A filesystem that the host has mounted from this disk or one of its partitions. Swap devices have none, and nor
    /// have the paths of a multipath device.
    pub fn filesystem_on(&self, disk: DeviceNumber) -> Option<Storage> {
        let mounts = self.host_mounts.as_ref().unwrap_or(&self.mounts).all();
        let filesystems: BTreeMap<_, _> = mounts.map(|mount| (mount.device, mount)).collect();
        let mut storage = filesystems.into_values().filter_map(|mount| self.resolve_mount(mount).ok());
        storage.find(|it| it.disk.number == disk).map(|it| Storage { shared: true, ..it })
    }

    /// The whole disks that `disk` is built directly on, or that hold a loop device's file.
    pub fn disks_beneath(&self, disk: DeviceNumber) -> Vec<DeviceNumber> {
        let directory = sysfs::directory(&self.sys, disk);
        let lower = sysfs::entries(&directory.join("slaves"));
        let lower = lower.iter().filter_map(|it| stack::whole_disk(&self.sys, sysfs::number_of(it)?).ok());
        let file = sysfs::attribute::<PathBuf>(&directory, "loop/backing_file");
        let holder = file.and_then(|file| self.resolve_on_host(file.parent()?).ok()).map(|storage| storage.disk);
        let disks: BTreeSet<_> = lower.chain(holder).map(|it| it.number).filter(|it| *it != disk).collect();
        disks.into_iter().collect()
    }

    /// Where the runtime keeps this container's own filesystem, and so the others' too. `None` unless that is a folder
    /// on one disk.
    pub fn resolve_container_root(&self) -> Option<Storage> {
        let root = self.mounts.containing(Path::new("/"))?;
        let storage = root.upper_dir.as_ref().map_or_else(|| self.resolve_mount(root), |dir| self.resolve_on_host(dir));
        storage.ok().filter(|storage| storage.folder.as_ref().is_some_and(|folder| folder != Path::new("/")))
    }

    /// Resolves the directory that `mount` shows.
    pub fn resolve_mount(&self, mount: &Mount) -> Result<Storage, StorageError> {
        self.filesystem(mount, Path::new(""))
    }

    /// Moves from a raw device to the one at the top of the dm or md devices that are built on it.
    pub fn top_of_stack(&self, storage: Storage) -> Result<Storage, StorageError> {
        if storage.folder.is_some() {
            return Ok(storage);
        }
        match stack::top_holder(&self.sys, storage.device)? {
            top if top == storage.device => Ok(storage),
            top => self.raw(top),
        }
    }

    /// Why buffered writes to this storage escape every cgroup's limit, even on cgroup v2, if they are known to.
    pub fn unattributed_writeback(&self, storage: &Storage) -> Option<UnattributedWriteback> {
        storage.folder.as_ref()?;
        self.writeback.get(&storage.device)?.lack(&self.sys, storage.device)
    }

    /// Whether the number of `disk` still means that disk.
    pub fn is_attached(&self, disk: &Disk) -> bool {
        stack::whole_disk(&self.sys, disk.number).is_ok_and(|now| now == *disk)
    }

    fn raw(&self, device: DeviceNumber) -> Result<Storage, StorageError> {
        Ok(Storage { disk: stack::whole_disk(&self.sys, device)?, device, folder: None, shared: false })
    }

    fn filesystem(&self, mount: &Mount, below: &Path) -> Result<Storage, StorageError> {
        let device = match mount.fs_type.as_str() {
            "btrfs" => btrfs::device(&self.sys, mount)?,
            _ if is_on_block_device(mount) => mount.device,
            other => return Err(StorageError::NoBlockDevice(other.to_owned())),
        };
        let folder: PathBuf = mount.root.components().chain(below.components()).collect();
        let shared = folder != Path::new("/") || self.host_filesystems.contains(&mount.device);
        Ok(Storage { disk: stack::whole_disk(&self.sys, device)?, device, folder: Some(folder), shared })
    }
}

/// `fuseblk` has a device, but its server does the I/O, in a cgroup of its own. `bcachefs` names only its first.
fn is_on_block_device(mount: &Mount) -> bool {
    mount.device.major != 0 && !mount.fs_type.starts_with("fuse") && mount.fs_type != "bcachefs"
}
