//! Runs a [`LeakCheck`] for each device that a volume has to itself.

use std::collections::BTreeMap;
use std::time::Duration;

use iorm_core::PerDirection;
use iorm_core::cost::Traffic;
use iorm_linux::DeviceNumber;
use iorm_probe::Probe;

use crate::assignment::{Assignment, Unenforced};
use crate::leaks::{Bytes, LeakCheck};

#[derive(Default)]
pub struct Leaks(BTreeMap<DeviceNumber, LeakCheck>);

impl Leaks {
    pub fn follow(&mut self, now: Duration, assignment: &Assignment, cgroup_v1: bool, mut probe: Option<&mut Probe>) {
        let volumes = assignment.tenants.values().flat_map(|tenant| &tenant.volumes);
        let placements = volumes.filter_map(|volume| volume.placement.as_ref().ok());
        let wanted: BTreeMap<_, _> =
            placements.filter_map(|placement| Some((placement.device, placement.exclusive?))).collect();
        self.0
            .extract_if(.., |device, _| !wanted.contains_key(device))
            .for_each(|(_, check)| check.close(probe.as_deref_mut()));
        for (device, access) in wanted {
            if !self.0.contains_key(&device) {
                // A device that cannot be read is gone, which the volume's status says already.
                let check = LeakCheck::open(device, access, cgroup_v1, probe.as_deref_mut(), now);
                self.0.extend(check.ok().map(|check| (device, check)));
            }
        }
    }

    pub fn bill(&mut self, device: DeviceNumber, traffic: PerDirection<Traffic>) {
        if let Some(check) = self.0.get_mut(&device) {
            check.bill(Bytes { read: traffic.read.bytes, write: traffic.write.bytes });
        }
    }

    pub fn update(&mut self, now: Duration, probe: Option<&Probe>) {
        self.0.values_mut().for_each(|check| check.update(probe, now));
    }

    pub fn of(&self, device: DeviceNumber) -> Option<Unenforced> {
        self.0.get(&device)?.leak()
    }
}
