//! What a limit belongs to.

use iorm_linux::DeviceNumber;
use serde::{Deserialize, Serialize};

use crate::assignment::Placement;

/// A cgroup and a device. Its fields are part of `limits.json`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CgroupDevice {
    pub cgroup: String,
    pub device: DeviceNumber,
}

impl CgroupDevice {
    pub fn of(placement: &Placement) -> Self {
        let names = placement.cgroup.split('/').filter(|name| !matches!(*name, "" | "."));
        Self { cgroup: names.flat_map(|name| ["/", name]).collect(), device: placement.device }
    }
}
