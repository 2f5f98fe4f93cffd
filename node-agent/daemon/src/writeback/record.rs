//! `dirty-limits.json` in the state folder: what this agent has written to each disk's bdi, so that it can be put back.
//!
//! A disk is only taken on while it has the kernel's defaults, so those are what is put back. A setting that has any
//! other value than a recorded one is someone else's, and stays.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use iorm_linux::DeviceNumber;
use iorm_linux::bdi::{Bdi, DirtyLimits};

use crate::state_file::StateFile;

/// What a disk had before the last change, and what it was to have after. A crash can leave it with some of each.
type Change = [DirtyLimits; 2];

pub struct Record {
    bdi_root: PathBuf,
    file: StateFile<Vec<(DeviceNumber, Change)>>,
    changes: BTreeMap<DeviceNumber, Change>,
}

impl Record {
    pub fn open(state_dir: &Path, bdi_root: &Path) -> Self {
        let file = StateFile::<Vec<_>>::new(state_dir.join("dirty-limits.json"));
        Self { bdi_root: bdi_root.to_owned(), changes: file.load().unwrap_or_default().into_iter().collect(), file }
    }

    pub fn devices(&self) -> Vec<DeviceNumber> {
        self.changes.keys().copied().collect()
    }

    /// A disk's settings; `None` if someone else has made any of them.
    pub fn present(&self, device: DeviceNumber) -> io::Result<Option<DirtyLimits>> {
        let present = Bdi::of(&self.bdi_root, device).limits()?;
        Ok((self.without_ours(device, present) == DirtyLimits::DEFAULT).then_some(present))
    }

    /// Records the change, and only then makes it.
    pub fn change(&mut self, device: DeviceNumber, present: DirtyLimits, limits: DirtyLimits) -> io::Result<()> {
        let earlier = self.changes.insert(device, [present, limits]);
        self.save();
        if !self.file.is_saved() {
            self.changes.remove(&device);
            self.changes.extend(earlier.map(|earlier| (device, earlier)));
            return Err(io::Error::other("the state folder cannot be written"));
        }
        Bdi::of(&self.bdi_root, device).set_limits(limits, present)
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
        assert_eq!(Record::open(root, root).devices(), []);
    }

    #[test]
    fn what_cannot_be_recorded_is_not_changed() {
        let folder = folder();
        let mut record = Record::open(&folder.path().join("missing"), folder.path());
        assert!(record.change(DISK, DirtyLimits::DEFAULT, BOUND).is_err());
        assert_eq!(Bdi::of(folder.path(), DISK).limits().unwrap(), DirtyLimits::DEFAULT);
    }
}
