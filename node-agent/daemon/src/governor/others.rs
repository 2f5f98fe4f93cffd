//! `other-limits.json` in the state folder: the caps that others have set where iorm sets its own.
//!
//! The kernel holds only the lower of the two, so the other's is recorded before it is overwritten.

use std::collections::BTreeMap;
use std::path::Path;

use iorm_linux::cgroup::Limits;
use serde::{Deserialize, Serialize};

use crate::cgroup_device::CgroupDevice;
use crate::state_file::StateFile;

#[derive(Serialize, Deserialize)]
struct Entry {
    #[serde(flatten)]
    key: CgroupDevice,
    limits: Limits,
}

#[derive(Default)]
pub struct OtherLimits {
    file: Option<StateFile<Vec<Entry>>>,
    limits: BTreeMap<CgroupDevice, Limits>,
}

impl OtherLimits {
    pub fn open(folder: &Path) -> Self {
        let file = StateFile::<Vec<Entry>>::new(folder.join("other-limits.json"));
        let limits = file.load().unwrap_or_default().into_iter().map(|entry| (entry.key, entry.limits)).collect();
        Self { file: Some(file), limits }
    }

    pub fn of(&self, key: &CgroupDevice) -> Limits {
        self.limits.get(key).copied().unwrap_or(Limits::NONE)
    }

    /// They are on the disk when this returns, unless the folder is slow.
    pub fn set(&mut self, key: &CgroupDevice, limits: Limits) {
        if self.of(key) != limits {
            self.limits.insert(key.clone(), limits);
            self.retain(|_| true);
        }
    }

    /// Forgets the caps on cgroups that are not `wanted`.
    pub fn retain(&mut self, wanted: impl Fn(&CgroupDevice) -> bool) {
        if let Some(file) = self.file.as_mut().filter(|_| !self.limits.is_empty()) {
            self.limits.retain(|key, limits| wanted(key) && *limits != Limits::NONE);
            file.store(&self.limits.iter().map(|(key, limits)| Entry { key: key.clone(), limits: *limits }).collect());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read() {
        let folder = tempfile::tempdir().unwrap();
        let text =
            r#"{"version":1,"content":[{"cgroup":"/a","device":{"major":7,"minor":0},"limits":{"readIops":100}}]}"#;
        std::fs::write(folder.path().join("other-limits.json"), text).unwrap();
        let key = CgroupDevice { cgroup: "/a".into(), device: "7:0".parse().unwrap() };
        assert_eq!(OtherLimits::open(folder.path()).of(&key), Limits { read_iops: Some(100), ..Limits::NONE });
    }
}
