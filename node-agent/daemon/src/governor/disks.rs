//! The physical disks beneath the tenants' volumes: finds them, and reads what they do in all.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;
use std::time::Duration;

use iorm_core::capacity::Capacity;
use iorm_core::cost::{CostModel, Datasheet, Traffic};
use iorm_core::{DiskId, PerDirection, TenantId};
use iorm_crds::DiskProfile;
use iorm_linux::DeviceNumber;
use iorm_linux::disk::{Activity, DiskStats, Operations, PhysicalDisk, physical_disks};

use super::plan::Plan;

/// What lies beneath a device is looked up again after this long, since a logical volume can grow or move.
const STACK_EXPIRES: Duration = Duration::from_secs(30);
/// A disk that nothing can contend for is only shown, and is read this seldom.
const SHOWN_EVERY: Duration = Duration::from_secs(2);
/// The most disks that are read in one interval.
const MOST_READ: usize = 32;

pub fn disk_id(device: DeviceNumber) -> DiskId {
    DiskId(u64::from(device.major) << 32 | u64::from(device.minor))
}

pub struct Disk {
    pub name: String,
    /// How many subtrees lie on it.
    pub subtrees: usize,
    /// Its counters, with their last reading.
    stats: Option<(DiskStats, Activity)>,
    read_at: Duration,
    read_every: Duration,
}

#[derive(Default)]
pub struct Disks {
    /// What lies beneath each volume's device, and when that was looked up.
    stacks: BTreeMap<DeviceNumber, (Vec<PhysicalDisk>, Duration)>,
    disks: BTreeMap<DiskId, Disk>,
}

impl Disks {
    pub fn beneath(&mut self, now: Duration, device: DeviceNumber) -> Vec<DeviceNumber> {
        if self.stacks.get(&device).is_none_or(|(_, at)| now > *at + STACK_EXPIRES) {
            self.stacks.insert(device, (physical_disks(device), now));
        }
        self.stacks.get(&device).into_iter().flat_map(|(disks, _)| disks).map(|disk| disk.device).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (DiskId, &Disk)> {
        self.disks.iter().map(|(id, disk)| (*id, disk))
    }

    pub fn get(&self, id: DiskId) -> Option<&Disk> {
        self.disks.get(&id)
    }

    /// Keeps the disks that `plan` uses, and tells `capacity` their datasheets and tenants.
    pub fn follow(
        &mut self,
        now: Duration,
        plan: &Plan,
        profiles: &[DiskProfile],
        model: CostModel,
        capacity: &mut Capacity,
    ) {
        let devices: BTreeSet<_> = plan.values().flat_map(BTreeMap::keys).map(|key| key.device).collect();
        self.stacks.retain(|device, _| devices.contains(device));
        let mut used = BTreeMap::<DiskId, (&PhysicalDisk, Vec<TenantId>, bool)>::new();
        for (tenant, subtrees) in plan {
            for (key, spec) in subtrees {
                for disk in self.stacks.get(&key.device).into_iter().flat_map(|(disks, _)| disks) {
                    let (_, tenants, timed) = used.entry(disk_id(disk.device)).or_insert((disk, Vec::new(), false));
                    tenants.push(*tenant);
                    *timed |= spec.measures_latency;
                }
            }
        }
        self.disks.extract_if(.., |id, _| !used.contains_key(id)).for_each(|(id, _)| capacity.remove_disk(id));
        for (id, (found, tenants, timed)) in used {
            let profile =
                profiles.iter().find(|profile| profile.matches(&found.name, found.model.as_deref().unwrap_or("")));
            let datasheet = profile.and_then(datasheet);
            capacity.set_disk(id, model, datasheet, &tenants);
            let disk = self.disks.entry(id).or_insert_with(|| Disk {
                name: String::new(),
                subtrees: 0,
                stats: None,
                read_at: now,
                read_every: SHOWN_EVERY,
            });
            if disk.stats.is_none() {
                let stats = DiskStats::open(found.device).and_then(|stats| Ok((stats.read()?, stats)));
                (disk.stats, disk.read_at) = (stats.ok().map(|(activity, stats)| (stats, activity)), now);
            }
            let contended = timed || datasheet.is_some() || model.datasheet.is_some();
            (disk.name, disk.subtrees) = (found.name.clone(), tenants.len());
            disk.read_every = if contended { Duration::ZERO } else { SHOWN_EVERY };
        }
    }

    /// Reads the disks that are most overdue. The tenants' counters must just have been read.
    pub fn sample(&mut self, now: Duration, capacity: &mut Capacity) {
        let mut due: Vec<_> = self.disks.iter_mut().filter(|(_, disk)| disk.read_at + disk.read_every <= now).collect();
        due.sort_by_key(|(_, disk)| disk.read_at + disk.read_every);
        for (id, disk) in due.into_iter().take(MOST_READ) {
            let elapsed = now.saturating_sub(std::mem::replace(&mut disk.read_at, now));
            let done = disk.stats.as_mut().and_then(|(stats, last)| {
                let activity = stats.read().ok()?;
                Some(activity.since(&std::mem::replace(last, activity)))
            });
            if done.is_none() {
                disk.stats = None;
            }
            let Activity { reads, writes, .. } = done.unwrap_or_default();
            let traffic =
                |done: Operations| Traffic { requests: done.submitted(), bytes: done.bytes, ..Traffic::default() };
            capacity.record_disk(*id, elapsed, PerDirection { read: reads, write: writes }.map(traffic));
        }
    }
}

fn datasheet(profile: &DiskProfile) -> Option<Datasheet> {
    Some(Datasheet {
        small_read_iops: NonZeroU64::new(profile.small_read_iops)?,
        small_write_iops: NonZeroU64::new(profile.small_write_iops)?,
        throughput: NonZeroU64::new(profile.throughput)?,
    })
}
