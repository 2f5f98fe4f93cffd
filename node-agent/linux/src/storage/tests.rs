//! Resolution against an invented sysfs and mount table. The kernel tests repeat these on real devices.

use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;

struct Machine {
    top: TempDir,
    table: String,
}

impl Machine {
    fn new() -> Self {
        let machine = Self { top: TempDir::new().unwrap(), table: "1 0 254:0 / / rw - ext4 /dev/vda rw\n".to_owned() };
        fs::create_dir_all(machine.path("sys/dev/block")).unwrap();
        machine.device("vda", "254:0");
        machine
    }

    fn path(&self, below: &str) -> PathBuf {
        self.top.path().canonicalize().unwrap().join(below)
    }

    fn device(&self, name: &str, number: &str) -> PathBuf {
        let directory = self.path("sys/devices").join(name);
        fs::create_dir_all(directory.join("holders")).unwrap();
        fs::write(directory.join("dev"), format!("{number}\n")).unwrap();
        if name.contains('/') {
            fs::write(directory.join("partition"), "1\n").unwrap();
        }
        symlink(&directory, self.path("sys/dev/block").join(number)).unwrap();
        directory
    }

    fn mount(&mut self, number: &str, root: &str, point: &str, type_and_source: &str) {
        let (id, point) = (self.table.lines().count() + 1, self.path(point));
        let parent = self.table.lines().position(|line| point.parent().unwrap() == line.split(' ').nth(4).unwrap());
        let parent = parent.unwrap_or(0) + 1;
        self.table += &format!("{id} {parent} {number} {root} {} rw - {type_and_source} rw\n", point.display());
    }

    fn resolver(&self) -> Resolver {
        Resolver::new(MountTable::parse(self.table.as_bytes()), &self.path("sys"), &[Path::new("/")])
    }

    fn resolve(&self, below: &str) -> Result<Storage, StorageError> {
        self.resolver().resolve(&self.path(below))
    }
}

#[test]
fn a_partition_resolves_to_its_disk() {
    let mut machine = Machine::new();
    machine.device("sda", "8:0");
    machine.device("sda/sda2", "8:2");
    machine.mount("8:2", "/", "data", "xfs /dev/sda2");
    let storage = machine.resolve("data").unwrap();
    assert_eq!((storage.disk.name.as_str(), storage.disk.number), ("sda", "8:0".parse().unwrap()));
    assert_eq!((storage.device, storage.shared), ("8:2".parse().unwrap(), false));
}

#[test]
fn folders_bind_mounts_and_the_hosts_filesystem_are_shared() {
    let mut machine = Machine::new();
    machine.device("sda", "8:0");
    machine.mount("8:0", "/", "disk", "ext4 /dev/sda");
    machine.mount("8:0", "/one", "bound", "ext4 /dev/sda");
    machine.mount("254:0", "/", "host", "ext4 /dev/vda");
    for folder in ["disk/one", "bound"] {
        fs::create_dir_all(machine.path(folder)).unwrap();
        let storage = machine.resolve(folder).unwrap();
        assert_eq!((storage.shared, storage.folder), (true, Some("/one".into())), "{folder}");
    }
    assert!(machine.resolve("host").unwrap().shared);
    assert!(!machine.resolve("disk/one/..").unwrap().shared);
}

/// None of these paths exists, so a single `stat` of one would give `Missing`.
#[test]
fn remote_filesystems_are_named_without_being_touched() {
    for (number, fs_type) in [("0:60", "nfs4"), ("0:60", "ceph"), ("0:60", "fuse.s3fs"), ("8:0", "fuseblk")] {
        let mut machine = Machine::new();
        machine.mount(number, "/", "remote", &format!("{fs_type} server:/export"));
        symlink(machine.path("remote/deep/down"), machine.path("link")).unwrap();
        for path in ["remote/deep/down", "link"] {
            let error = machine.resolve(path).unwrap_err();
            assert!(matches!(&error, StorageError::NoBlockDevice(found) if found == fs_type), "{path}: {error}");
        }
    }
}

#[test]
fn a_disk_mounted_beneath_a_remote_filesystem_is_found() {
    let mut machine = Machine::new();
    machine.device("sda", "8:0");
    machine.mount("0:60", "/", "remote", "nfs server:/export");
    machine.mount("8:0", "/", "remote/scratch", "ext4 /dev/sda");
    assert_eq!(machine.resolve("remote/scratch").unwrap().disk.name, "sda");
}

#[test]
fn zfs_and_tmpfs_have_no_device() {
    for fs_type in ["zfs", "tmpfs"] {
        let mut machine = Machine::new();
        machine.mount("0:61", "/", "data", &format!("{fs_type} pool"));
        assert!(matches!(machine.resolve("data"), Err(StorageError::NoBlockDevice(found)) if found == fs_type));
    }
}

#[test]
fn btrfs_resolves_only_while_it_has_one_device() {
    let mut machine = Machine::new();
    let (mapped, members) = (machine.device("dm-0", "253:0"), machine.path("sys/fs/btrfs/some-uuid/devices"));
    fs::create_dir_all(&members).unwrap();
    fs::create_dir(mapped.join("dm")).unwrap();
    fs::write(mapped.join("dm/name"), "vg-data\n").unwrap();
    symlink(mapped, members.join("dm-0")).unwrap();
    machine.mount("0:62", "/", "data", "btrfs /dev/mapper/vg-data");
    assert_eq!(machine.resolve("data").unwrap().disk.name, "dm-0");

    symlink(machine.device("sdb", "8:16"), members.join("sdb")).unwrap();
    assert!(matches!(machine.resolve("data"), Err(StorageError::SeveralDevices(names)) if names == ["dm-0", "sdb"]));
}

#[test]
fn a_stack_is_climbed_until_it_forks() {
    let machine = Machine::new();
    let (disk, volume) = (machine.device("sda", "8:0"), machine.device("dm-0", "253:0"));
    symlink(&volume, disk.join("holders/dm-0")).unwrap();
    symlink(machine.device("dm-1", "253:1"), volume.join("holders/dm-1")).unwrap();
    let resolver = machine.resolver();
    let top = || resolver.top_of_stack(resolver.raw("8:0".parse().unwrap()).unwrap());
    assert_eq!(top().unwrap().disk.name, "dm-1");

    symlink(machine.device("dm-2", "253:2"), disk.join("holders/dm-2")).unwrap();
    assert!(matches!(top(), Err(StorageError::SeveralDevices(_))));
}

#[test]
fn a_reused_number_is_another_disk() {
    let machine = Machine::new();
    let sequence = machine.device("sda", "8:0").join("diskseq");
    fs::write(&sequence, "7\n").unwrap();
    let resolver = machine.resolver();
    let disk = resolver.raw("8:0".parse().unwrap()).unwrap().disk;
    assert!(resolver.is_attached(&disk));
    fs::write(&sequence, "8\n").unwrap();
    assert!(!resolver.is_attached(&disk));
}

#[test]
fn filesystems_whose_writeback_has_no_cgroup_are_known_from_the_mount_table() {
    let lack = |fs_type: &str, options: &str| {
        let mut machine = Machine::new();
        machine.device("invented", "8:0");
        // The options that follow these are passed over.
        machine.mount("8:0", "/", "data", &format!("{fs_type} /dev/invented {options}"));
        machine.resolver().unattributed_writeback(&machine.resolve("data").unwrap())
    };
    assert_eq!(lack("ext4", "rw,data=journal"), Some(UnattributedWriteback::JournalledData));
    for fs_type in ["exfat", "vfat", "gfs2", "ocfs2", "ntfs3"] {
        assert_eq!(lack(fs_type, "rw"), Some(UnattributedWriteback::Filesystem(fs_type.to_owned())));
    }
    for (fs_type, options) in [("ext4", "rw,data=ordered"), ("xfs", "rw"), ("f2fs", "rw"), ("exfat", "ro")] {
        assert_eq!(lack(fs_type, options), None, "{fs_type} {options}");
    }
}

#[test]
fn wrong_paths_say_what_is_wrong() {
    let machine = Machine::new();
    fs::write(machine.path("file"), "").unwrap();
    symlink("circle", machine.path("circle")).unwrap();
    assert!(matches!(machine.resolve("no/such"), Err(StorageError::Missing(path)) if path == machine.path("no")));
    assert!(matches!(machine.resolve("file"), Err(StorageError::WrongType(_))));
    assert!(matches!(machine.resolve("circle"), Err(StorageError::Io(..))));
}

#[test]
fn a_container_places_the_hosts_folders_by_the_hosts_table() {
    let machine = Machine::new();
    machine.device("sda", "8:0");
    machine.device("sdb", "8:16");
    let own = b"1 0 0:70 / / rw - overlay overlay rw,lowerdir=/a:/b,upperdir=/var/lib/containerd/7/fs,workdir=/w";
    let host = b"1 0 254:0 / / rw - ext4 /dev/vda rw
2 1 8:0 / /var rw - xfs /dev/sda rw
3 1 0:50 / /net rw - nfs server:/ rw";
    let alone = || Resolver::new(MountTable::parse(own), &machine.path("sys"), &[]);
    assert_eq!(alone().resolve_container_root(), None);
    assert_eq!(machine.resolver().resolve_container_root(), None);

    let resolver = alone().with_host_mounts(MountTable::parse(host));
    assert_eq!(resolver.resolve_container_root().unwrap().disk.name, "sda");
    for (path, disk) in [("/opt/local-path-provisioner/pvc", "vda"), ("/var/lib/rancher/k3s/storage/pvc", "sda")] {
        let storage = resolver.resolve_on_host(Path::new(path)).unwrap();
        assert_eq!((&*storage.disk.name, storage.shared), (disk, true));
    }
    assert!(matches!(resolver.resolve_on_host(Path::new("/net/pvc")), Err(StorageError::NoBlockDevice(_))));
    let mounted = |disk: &str| resolver.filesystem_on(disk.parse().unwrap()).map(|storage| storage.disk.name);
    assert_eq!((mounted("8:0"), mounted("8:16")), (Some("sda".to_owned()), None));
}
