//! `dirty-limits.json` in the state folder: what this agent has written to each disk's bdi, so that it can be put back.
//!
//! A disk is only taken on while it has the kernel's defaults, so those are what is put back. A setting that has any
//! other value than a recorded one is someone else's, and stays. In case the file is lost, each bound also has a mark.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use iorm_linux::DeviceNumber;
use iorm_linux::bdi::{self, Bdi, DirtyLimits};

use crate::state_file::StateFile;

/// What a disk had before the last change, and what it was to have after. A crash can leave it with some of each.
type Change = [DirtyLimits; 2];

/// The two ratios of a bound differ by one more than a multiple of this. People set whole percentages, and a small
/// ratio has no digits to spare for any other mark.
const MARK: u32 = 1000;

/// The nearest bound that has the mark.
pub fn marked(min_ratio: u32, max_ratio: u32) -> DirtyLimits {
    let max_ratio = max_ratio.max(2);
    let gap = (max_ratio - 1).saturating_sub(min_ratio.max(1)) / MARK * MARK + 1;
    DirtyLimits { strict: true, min_ratio: max_ratio - gap, max_ratio }
}

fn is_marked(limits: &DirtyLimits) -> bool {
    limits.strict && limits.min_ratio > 0 && limits.max_ratio.saturating_sub(limits.min_ratio) % MARK == 1
}

pub struct Record {
    bdi_root: PathBuf,
    file: StateFile<Vec<(DeviceNumber, Change)>>,
    changes: BTreeMap<DeviceNumber, Change>,
    claims: BTreeMap<DeviceNumber, File>,
}

impl Record {
    /// Without the file, it takes every bound that has the mark for its own, unless an agent that runs has claimed it.
    pub fn open(state_dir: &Path, bdi_root: &Path) -> Self {
        let file = StateFile::<Vec<_>>::new(state_dir.join("dirty-limits.json"));
        let saved = file.load();
        let mut record =
            Self { bdi_root: bdi_root.to_owned(), file, changes: BTreeMap::new(), claims: BTreeMap::new() };
        if let Some(saved) = saved {
            saved.into_iter().for_each(|(device, change)| record.take(device, change));
        } else {
            let unclaimed = |disk: &DeviceNumber| Bdi::of(bdi_root, *disk).claim().is_some();
            bdi::disks(bdi_root).into_iter().filter(unclaimed).for_each(|disk| _ = record.present(disk));
            record.save();
        }
        record
    }

    fn take(&mut self, device: DeviceNumber, change: Change) {
        self.changes.insert(device, change);
        self.claims.extend(Bdi::of(&self.bdi_root, device).claim().map(|claim| (device, claim)));
    }

    pub fn devices(&self) -> Vec<DeviceNumber> {
        self.changes.keys().copied().collect()
    }

    /// A disk's settings; `None` if someone else has made any of them.
    pub fn present(&mut self, device: DeviceNumber) -> io::Result<Option<DirtyLimits>> {
        let present = Bdi::of(&self.bdi_root, device).limits()?;
        if is_marked(&present) && self.without_ours(device, present) != DirtyLimits::DEFAULT {
            self.take(device, [present; 2]);
            self.save();
        }
        Ok((self.without_ours(device, present) == DirtyLimits::DEFAULT).then_some(present))
    }

    /// Records the change, and then makes it. If a part of it fails, the disk is left with no bound at all.
    pub fn change(&mut self, device: DeviceNumber, present: DirtyLimits, limits: DirtyLimits) -> io::Result<()> {
        self.take(device, [present, limits]);
        self.save();
        Bdi::of(&self.bdi_root, device)
            .set_limits(limits, present)
            .or_else(|error| self.restore(device).and(Err(error)))
    }

    /// Takes this agent's settings off a disk, if it has any.
    pub fn restore(&mut self, device: DeviceNumber) -> io::Result<()> {
        if self.changes.contains_key(&device) {
            let bdi = Bdi::of(&self.bdi_root, device);
            match bdi.limits().and_then(|present| bdi.set_limits(self.without_ours(device, present), present)) {
                // The disk is gone, unless the whole folder is missing.
                Err(error) if error.kind() == ErrorKind::NotFound && self.bdi_root.is_dir() => {}
                outcome => outcome?,
            }
            self.changes.remove(&device);
            self.claims.remove(&device);
            self.save();
        }
        Ok(())
    }

    fn without_ours(&self, device: DeviceNumber, mut limits: DirtyLimits) -> DirtyLimits {
        for ours in self.changes.get(&device).into_iter().flatten() {
            limits.strict &= !ours.strict;
            if limits.min_ratio == ours.min_ratio {
                limits.min_ratio = DirtyLimits::DEFAULT.min_ratio;
            }
            if limits.max_ratio == ours.max_ratio {
                limits.max_ratio = DirtyLimits::DEFAULT.max_ratio;
            }
        }
        limits
    }

    fn save(&mut self) {
        self.file.store(&self.changes.iter().map(|(device, change)| (*device, *change)).collect());
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// Every later release must open these bytes.
    const VERSION_1: &str = r#"{"version":1,"content":[[{"major":7,"minor":3},[{"strict":false,"minRatio":0,"maxRatio":1000000},{"strict":true,"minRatio":50,"maxRatio":50}]]]}"#;
    const DISK: DeviceNumber = DeviceNumber { major: 7, minor: 3 };
    const BOUND: DirtyLimits = DirtyLimits { strict: true, min_ratio: 50, max_ratio: 50 };

    /// A folder that serves as the state folder and as the root of the bdis.
    fn folder() -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("7:3")).unwrap();
        Bdi::of(folder.path(), DISK).set_limits(DirtyLimits::DEFAULT, BOUND).unwrap();
        folder
    }

    #[test]
    fn the_next_agent_puts_back_what_is_ours_and_leaves_what_someone_else_changed() {
        let folder = folder();
        let root = folder.path();
        Record::open(root, root).change(DISK, DirtyLimits::DEFAULT, BOUND).unwrap();
        assert_eq!(fs::read_to_string(root.join("dirty-limits.json")).unwrap(), VERSION_1);
        let mut record = Record::open(root, root);
        assert_eq!(record.present(DISK).unwrap(), Some(BOUND));

        fs::write(root.join("7:3/max_ratio_fine"), "7000").unwrap();
        assert_eq!(record.present(DISK).unwrap(), None);
        record.restore(DISK).unwrap();
        assert_eq!(Bdi::of(root, DISK).limits().unwrap(), DirtyLimits { max_ratio: 7000, ..DirtyLimits::DEFAULT });
        drop(record);
        assert_eq!(Record::open(root, root).devices(), []);
    }

    #[test]
    fn without_the_file_a_bound_is_known_by_its_mark() {
        let owned = [marked(0, 0), marked(50, 50), marked(400_000, 1_000_000), DirtyLimits { min_ratio: 0, ..BOUND }]
            .map(|limits| {
                let folder = folder();
                Bdi::of(folder.path(), DISK).set_limits(limits, DirtyLimits::DEFAULT).unwrap();
                Record::open(folder.path(), folder.path()).devices() == [DISK]
            });
        assert_eq!(owned, [true, true, true, false]);
    }
}
