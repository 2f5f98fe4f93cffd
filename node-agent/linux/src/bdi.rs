//! The limits on a disk's dirty page cache, which the kernel keeps in its backing device info (bdi). They need Linux 6.2.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::cgroup::parse::keyed;
use crate::{DeviceNumber, sysfs};

/// Where the kernel has a folder for each bdi.
pub const ROOT: &str = "/sys/devices/virtual/bdi";
/// Ratios are in these parts of a dirty threshold: the node's, or that of the writer's memory cgroup.
pub const WHOLE: u32 = 1_000_000;

const STRICT: &str = "strict_limit";
const MIN: &str = "min_ratio_fine";
const MAX: &str = "max_ratio_fine";

/// The settings of one bdi. They bind every writer of the disk, and outlive an unmount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DirtyLimits {
    /// Whether the disk's part binds even while the node has little dirty data.
    pub strict: bool,
    /// The part that the disk has however little it has written of late. The sum for all disks must be under [`WHOLE`].
    pub min_ratio: u32,
    /// The largest part that it can have.
    pub max_ratio: u32,
}

impl DirtyLimits {
    /// What a new disk has.
    pub const DEFAULT: Self = Self { strict: false, min_ratio: 0, max_ratio: WHOLE };
}

/// One disk's folder.
#[derive(Clone, Debug)]
pub struct Bdi(PathBuf);

impl Bdi {
    /// The bdi of a whole disk, with the kernel's folder of them mounted at `root`.
    pub fn of(root: &Path, disk: DeviceNumber) -> Self {
        Self(root.join(disk.to_string()))
    }

    /// Tells other agents on this kernel that its bound is in use, for as long as the file is open. `None` if one of
    /// them has said so.
    pub fn claim(&self) -> Option<File> {
        File::open(&self.0).ok().filter(|folder| folder.try_lock().is_ok())
    }

    /// Fails with `NotFound` if the disk is gone, or the kernel is too old.
    pub fn limits(&self) -> io::Result<DirtyLimits> {
        let read = |name| fs::read_to_string(self.0.join(name))?.trim().parse::<u32>().map_err(io::Error::other);
        Ok(DirtyLimits { strict: read(STRICT)? != 0, min_ratio: read(MIN)?, max_ratio: read(MAX)? })
    }

    /// Writes the settings that differ from the `present` ones, in an order that never has the minimum above the maximum,
    /// and no strict limit without both.
    pub fn set_limits(&self, limits: DirtyLimits, present: DirtyLimits) -> io::Result<()> {
        let (min, max) = ((MIN, limits.min_ratio, present.min_ratio), (MAX, limits.max_ratio, present.max_ratio));
        let strict = (STRICT, limits.strict.into(), present.strict.into());
        let order = if limits.min_ratio < present.min_ratio { [strict, min, max] } else { [max, min, strict] };
        let mut changes = order.into_iter().filter(|(_, new, old)| new != old);
        changes.try_for_each(|(name, value, _)| fs::write(self.0.join(name), value.to_string()))
    }
}

/// The disks that have a folder in `root`.
pub fn disks(root: &Path) -> Vec<DeviceNumber> {
    sysfs::entries(root).iter().filter_map(|folder| folder.file_name()?.to_str()?.parse().ok()).collect()
}

/// Whether a disk's own bdi governs its page cache. btrfs makes one of its own.
pub fn governs(disk: DeviceNumber) -> bool {
    let filesystems = sysfs::entries(&Path::new(sysfs::ROOT).join("fs/btrfs"));
    let mut members = filesystems.iter().flat_map(|filesystem| sysfs::entries(&filesystem.join("devices")));
    !members.any(|member| sysfs::number_of(&member) == Some(disk))
}

/// How much dirty data the node allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirtyThreshold {
    /// The bytes at which writers are stopped.
    pub bytes: u64,
    /// The free memory and the page cache, of which that is a part. A memory cgroup may dirty the same part of its own.
    pub available: u64,
}

impl DirtyThreshold {
    /// As it is now.
    pub fn read() -> Option<Self> {
        let text = fs::read_to_string("/proc/vmstat").ok()?;
        let bytes = |name| keyed(&text, name)?.checked_mul(rustix::param::page_size() as u64);
        let available = ["nr_free_pages", "nr_inactive_file", "nr_active_file"].into_iter().map(bytes);
        Some(Self { bytes: bytes("nr_dirty_threshold")?, available: available.sum::<Option<u64>>()? })
    }
}
