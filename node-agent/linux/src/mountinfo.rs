//! The mount table, as `/proc/self/mountinfo` gives it.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use procfs_core::process::MountInfo;

use crate::DeviceNumber;

/// One line of the mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    id: i32,
    parent: i32,
    /// The filesystem's device. Its major is 0 when there is no single block device.
    pub device: DeviceNumber,
    /// The folder of the filesystem that is mounted: `/`, except for bind mounts and subvolumes.
    pub root: PathBuf,
    /// Where it is mounted.
    pub point: PathBuf,
    /// The filesystem's type, such as `ext4` or `fuse.sshfs`.
    pub fs_type: String,
    /// What was mounted, such as a device's path, or `none`.
    pub source: PathBuf,
    /// The `subvolid` option of btrfs.
    pub subvolume: Option<u64>,
    /// Whether the filesystem is read-only, and not just this mount of it.
    pub(crate) read_only: bool,
    /// Whether it has ext4's option `data=journal`.
    pub(crate) journals_data: bool,
    /// The folder that an overlay writes to, as the process that mounted it named it.
    pub(crate) upper_dir: Option<PathBuf>,
}

/// The mounts of one namespace at one moment. No lookup touches a filesystem.
#[derive(Clone, Debug, Default)]
pub struct MountTable {
    by_point: HashMap<PathBuf, Vec<Mount>>,
}

impl MountTable {
    /// The table of the calling process. `poll` reports `POLLPRI` on this file after each change.
    pub const PATH: &str = "/proc/self/mountinfo";

    /// Reads the table of the calling process.
    pub fn read() -> io::Result<Self> {
        fs::read(Self::PATH).map(|text| Self::parse(&text))
    }

    /// Parses a table, and skips the lines that make no sense.
    pub fn parse(text: &[u8]) -> Self {
        let mut table = Self::default();
        for mount in text.split(|&byte| byte == b'\n').filter_map(parse_line) {
            table.by_point.entry(mount.point.clone()).or_default().push(mount);
        }
        table
    }

    /// The mount that holds `path`, which must be absolute and free of symbolic links.
    ///
    /// The longest matching mount point is not always right: a later mount higher up hides it. So this walks down
    /// as the kernel does, from each mount to the one that is attached to it.
    pub fn containing(&self, path: &Path) -> Option<&Mount> {
        let mut prefixes: Vec<&Path> = path.ancestors().collect();
        prefixes.reverse();
        let mut current: Option<&Mount> = None;
        for stack in prefixes.into_iter().filter_map(|prefix| self.by_point.get(prefix)) {
            // Bounded, since a table that changed while it was read may hold a cycle.
            for _ in stack {
                let attached = |mount: &&Mount| match current {
                    Some(below) => mount.parent == below.id && mount.id != below.id,
                    None => true,
                };
                let Some(next) = stack.iter().find(attached) else { break };
                current = Some(next);
            }
        }
        current
    }

    /// The visible mount whose mount point is `path`.
    pub fn at(&self, path: &Path) -> Option<&Mount> {
        self.containing(path).filter(|mount| mount.point == path)
    }

    /// Every mount, hidden ones included, in no order.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Mount> {
        self.by_point.values().flatten()
    }

    /// Every mount point, hidden ones included, in no order.
    pub fn points(&self) -> impl Iterator<Item = &Path> {
        self.by_point.keys().map(PathBuf::as_path)
    }
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let info = MountInfo::from_line(&as_text(line)).ok()?;
    let option = |name| info.super_options.get(name).and_then(Option::as_deref);
    Some(Mount {
        id: info.mnt_id,
        parent: info.pid,
        device: info.majmin.parse().ok()?,
        root: unescape(info.root.as_bytes()),
        point: unescape(info.mount_point.as_os_str().as_bytes()),
        fs_type: unescape(info.fs_type.as_bytes()).to_string_lossy().into_owned(),
        source: unescape(info.mount_source.as_deref().unwrap_or("none").as_bytes()),
        subvolume: option("subvolid").and_then(|id| id.parse().ok()),
        read_only: info.super_options.contains_key("ro"),
        journals_data: option("data") == Some("journal"),
        upper_dir: option("upperdir").map(|folder| unescape(folder.as_bytes())),
    })
}

/// procfs-core takes only UTF-8, and a path may be any bytes. So the others are escaped as the kernel escapes a space.
fn as_text(line: &[u8]) -> String {
    let mut text = String::with_capacity(line.len());
    for chunk in line.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("\\{byte:03o}")));
    }
    text
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
/// procfs-core leaves those as they are.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const TABLE: &[u8] = b"\
22 28 0:21 / /proc rw - proc proc rw
28 1 254:0 / / rw shared:1 master:2 - ext4 /dev/vda rw
30 28 7:0 / /mnt/a/hidden rw - ext4 /dev/loop0 rw
31 28 7:1 / /mnt/a rw - xfs /dev/loop1 rw
33 32 7:3 / /mnt/stack rw - ext4 /dev/loop3 rw
32 28 7:2 / /mnt/stack rw - ext4 /dev/loop2 rw
nonsense
34 28 0:50 /sub /mnt/my\\040disk\\134 rw - btrfs /dev/loop4 rw,subvolid=256,subvol=/sub
35 28 0:51 / /mnt/unnamed rw - tmpfs  rw
";

    fn device_of(path: &str) -> String {
        MountTable::parse(TABLE).containing(Path::new(path)).unwrap().device.to_string()
    }

    #[test]
    fn matches_whole_components_only() {
        assert_eq!(device_of("/mnt/a/data"), "7:1");
        assert_eq!(device_of("/mnt/ab"), "254:0");
    }

    #[test]
    fn a_later_mount_hides_those_beneath_it() {
        assert_eq!(device_of("/mnt/a/hidden"), "7:1");
        assert_eq!(device_of("/mnt/stack"), "7:3");
        assert_eq!(MountTable::parse(TABLE).at(Path::new("/mnt/a/hidden")), None);
    }

    #[test]
    fn reads_escapes_options_and_an_empty_source() {
        let table = MountTable::parse(TABLE);
        let mount = table.at(Path::new("/mnt/my disk\\")).unwrap();
        assert_eq!((mount.root.to_str(), mount.subvolume), (Some("/sub"), Some(256)));
        assert_eq!(table.at(Path::new("/mnt/unnamed")).unwrap().fs_type, "tmpfs");
    }

    #[test]
    fn keeps_a_path_that_is_not_utf8() {
        let table = MountTable::parse(b"1 0 7:0 / /caf\xe9/caf\xc3\xa9 rw - ext4 /dev/loop0 rw");
        let points: Vec<_> = table.points().map(|point| point.as_os_str().as_bytes()).collect();
        assert_eq!(points, [b"/caf\xe9/caf\xc3\xa9"]);
    }

    #[test]
    fn finds_proc_in_the_real_table() {
        assert_eq!(MountTable::read().unwrap().containing(Path::new("/proc/1")).unwrap().fs_type, "proc");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_damaged_table_gives_only_mounts_above_the_path(
            edits in prop::collection::vec((0..TABLE.len(), any::<u8>()), 0..20),
        ) {
            let mut text = TABLE.to_vec();
            for (at, byte) in edits {
                text[at] = byte;
            }
            let path = Path::new("/mnt/stack/file");
            prop_assert!(MountTable::parse(&text).containing(path).is_none_or(|mount| path.starts_with(&mount.point)));
        }
    }
}
