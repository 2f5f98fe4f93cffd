//! Runs a [`LeakCheck`] for each device that a volume has to itself, and keeps the verdicts in `leaks.json`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use iorm_core::PerDirection;
use iorm_core::cost::Traffic;
use iorm_linux::DeviceNumber;
use iorm_probe::Probe;
use serde::{Deserialize, Serialize};

use crate::assignment::{Assignment, Unenforced};
use crate::leaks::{Bytes, Judge, LeakCheck};
use crate::state_file::StateFile;

/// A volume that leaks. Its name is kept since a device's number is reused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Verdict {
    volume: String,
    device: DeviceNumber,
    message: String,
}

#[derive(Default)]
pub struct Leaks {
    /// Each with the name of its volume.
    checks: BTreeMap<DeviceNumber, (String, LeakCheck)>,
    file: Option<StateFile<Vec<Verdict>>>,
    saved: Vec<Verdict>,
}

impl Leaks {
    pub fn open(state_dir: &Path) -> Self {
        let file = StateFile::new(state_dir.join("leaks.json"));
        Self { checks: BTreeMap::new(), saved: file.load().unwrap_or_default(), file: Some(file) }
    }

    /// Saves the verdicts, if they have changed in more than their figures.
    pub fn save(&mut self) {
        let verdict = |(device, (volume, check)): (&DeviceNumber, &(String, LeakCheck))| {
            Some(Verdict { volume: volume.clone(), device: *device, message: check.leak()?.message })
        };
        let verdicts: Vec<_> = self.checks.iter().filter_map(verdict).collect();
        if !verdicts.iter().map(|new| &new.volume).eq(self.saved.iter().map(|old| &old.volume)) {
            self.file.iter_mut().for_each(|file| file.offer(&verdicts));
            self.saved = verdicts;
        }
    }

    pub fn follow(&mut self, now: Duration, assignment: &Assignment, cgroup_v1: bool, mut probe: Option<&mut Probe>) {
        let volumes = assignment.tenants.values().flat_map(|tenant| &tenant.volumes);
        let placements = volumes.filter_map(|volume| Some((volume.placement.as_ref().ok()?, &volume.volume)));
        let wanted: BTreeMap<_, _> = placements
            .filter_map(|(placement, volume)| Some((placement.device, (placement.exclusive?, volume))))
            .collect();
        self.checks
            .extract_if(.., |device, _| !wanted.contains_key(device))
            .for_each(|(_, (_, check))| check.close(probe.as_deref_mut()));
        for (device, (access, volume)) in wanted {
            if !self.checks.contains_key(&device) {
                // A device that cannot be read is gone, which the volume's status says already.
                let earlier = self.saved.iter().find(|saved| (saved.device, &saved.volume) == (device, volume));
                let leak = earlier.map(|verdict| verdict.message.clone());
                let check = LeakCheck::open(device, Judge::new(access, cgroup_v1, leak), probe.as_deref_mut(), now);
                self.checks.extend(check.ok().map(|check| (device, (volume.clone(), check))));
            }
        }
    }

    pub fn bill(&mut self, device: DeviceNumber, traffic: PerDirection<Traffic>) {
        if let Some((_, check)) = self.checks.get_mut(&device) {
            check.bill(Bytes { read: traffic.read.bytes, write: traffic.write.bytes });
        }
    }

    pub fn update(&mut self, now: Duration, probe: Option<&Probe>) {
        self.checks.values_mut().for_each(|(_, check)| check.update(probe, now));
    }

    pub fn of(&self, device: DeviceNumber) -> Option<Unenforced> {
        self.checks.get(&device)?.1.leak()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must open these bytes.
    const VERSION_1: &str =
        r#"{"version":1,"content":[{"volume":"pv-1","device":{"major":7,"minor":3},"message":"why"}]}"#;

    #[test]
    fn version_1_is_read_whole() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("leaks.json"), VERSION_1).unwrap();
        let verdict = Verdict { volume: "pv-1".into(), device: "7:3".parse().unwrap(), message: "why".into() };
        assert_eq!(Leaks::open(folder.path()).saved, [verdict]);
    }
}
