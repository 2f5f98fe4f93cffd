//! Bounds the dirty data on each disk that a volume has to itself, to a few seconds of that volume's share.
//!
//! The kernel then pauses the writer, so there is never much to wait for, and a writer cannot fill its memory.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use iorm_linux::DeviceNumber;
use iorm_linux::bdi::{self, DirtyLimits, DirtyThreshold, WHOLE};
use iorm_linux::cgroup::{Cgroup, Hierarchy};
use tracing::warn;

use super::record::Record;
use super::{BufferedWriter, open_pod};

/// The seconds of its share that a volume may have dirty.
const SECONDS: f64 = 2.0;
/// A bound is written anew when it is off by this factor.
const TOLERANCE: f64 = 1.4;
/// The part of the node's threshold that all bounded disks together are sure of. Without that, the kernel starts a disk
/// that has been idle with next to nothing, and slows a writer that is far under its limit.
const GUARANTEED: f64 = 0.4;
/// How often the bound of an idle disk is looked at.
const REVIEW: Duration = Duration::from_secs(10);

/// The last look at one disk.
struct Review {
    at: Instant,
    flush_rate: f64,
    bounded: bool,
    fault: Option<String>,
}

pub struct Bounds {
    record: Record,
    reviews: BTreeMap<DeviceNumber, Review>,
}

impl Bounds {
    pub fn new(record: Record) -> Self {
        Self { record, reviews: BTreeMap::new() }
    }

    pub fn holds(&self, device: DeviceNumber) -> bool {
        self.reviews.get(&device).is_some_and(|review| review.bounded)
    }

    /// Brings every disk's bound up to date, and takes it off those that are no longer listed.
    pub fn follow(&mut self, now: Instant, hierarchy: &Hierarchy, writers: &[BufferedWriter]) {
        let mut devices = BTreeMap::<DeviceNumber, Vec<&BufferedWriter>>::new();
        writers.iter().for_each(|writer| devices.entry(writer.key.device).or_default().push(writer));
        devices.retain(|_, writers| writers.iter().all(|writer| writer.own_device && writer.flush_rate.is_some()));
        self.reviews.retain(|device, _| devices.contains_key(device));
        for device in self.record.devices().into_iter().filter(|device| !devices.contains_key(device)) {
            if let Err(error) = self.record.restore(device) {
                warn!(%device, %error, "a bound on dirty data could not be removed; trying again");
            }
        }
        let guaranteed = GUARANTEED / devices.len().max(1) as f64;
        for (device, writers) in devices {
            let flush_rate = writers.iter().filter_map(|writer| writer.flush_rate).fold(0.0, f64::max);
            let last = self.reviews.get(&device);
            let is_current = |last: &Review| now < last.at + REVIEW && last.flush_rate == flush_rate;
            if last.is_some_and(is_current) && !writers.iter().any(|writer| writer.busy) {
                continue;
            }
            let wanted = || {
                let rooms = writers.iter().map(|writer| memory_for_cache(hierarchy, &writer.key.cgroup));
                let room = rooms.map(|room| room.unwrap_or(u64::MAX)).max().unwrap_or(u64::MAX);
                limits(flush_rate * SECONDS, DirtyThreshold::read()?, room, guaranteed).filter(|_| bdi::governs(device))
            };
            let outcome = set(&mut self.record, device, wanted);
            let fault = outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::NotFound);
            let fault = fault.map(ToString::to_string);
            if let Some(error) = fault.as_ref().filter(|_| last.is_none_or(|last| last.fault != fault)) {
                warn!(%device, error, "the disk's dirty data is not bounded; is --bdi-root the host's, and writable?");
            }
            self.reviews.insert(device, Review { at: now, flush_rate, bounded: outcome.unwrap_or(false), fault });
        }
    }
}

/// Returns whether the disk has our bound now.
fn set(record: &mut Record, device: DeviceNumber, wanted: impl FnOnce() -> Option<DirtyLimits>) -> io::Result<bool> {
    let Some(present) = record.present(device)? else { return Ok(false) };
    let Some(wanted) = wanted() else { return record.restore(device).map(|()| false) };
    let near = |one: u32, other: u32| f64::from(one.max(other)) <= TOLERANCE * f64::from(one.min(other));
    if !(present.strict && near(present.max_ratio, wanted.max_ratio) && near(present.min_ratio, wanted.min_ratio)) {
        record.change(device, present, wanted)?;
    }
    Ok(true)
}

/// The settings that let a writer with `room` for page cache have `bytes` dirty; `None` if the node allows no more anyway.
///
/// The kernel applies the ratios to the threshold of the writer's memory cgroup, so a small pod needs a large one.
fn limits(bytes: f64, node: DirtyThreshold, room: u64, guaranteed: f64) -> Option<DirtyLimits> {
    let threshold = node.bytes as f64 * (room as f64 / node.available as f64).min(1.0);
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
    let ratio = |part: f64| ((part * f64::from(WHOLE)) as u32).clamp(1, WHOLE);
    let part = bytes / threshold;
    let limits = DirtyLimits { strict: true, min_ratio: ratio(part.min(guaranteed)), max_ratio: ratio(part) };
    (part < 1.0 || room < node.available).then_some(limits)
}

/// The memory that a pod's busiest writer has for page cache, or while none writes, the most that any has. `None` if no
/// limit applies.
fn memory_for_cache(hierarchy: &Hierarchy, cgroup: &str) -> Option<u64> {
    let room = |cgroup: &Cgroup| Some(cgroup.memory_limit()?.saturating_sub(cgroup.memory()?.anonymous));
    let (pod, containers) = open_pod(hierarchy, cgroup)?;
    let rooms: Vec<_> = containers.iter().map(room).collect();
    let rank = |(container, room): &(&Cgroup, &Option<u64>)| {
        (container.memory().map_or(0, |memory| memory.dirty), room.unwrap_or(u64::MAX))
    };
    let writer = rooms.iter().any(Option::is_some).then(|| containers.iter().zip(&rooms).max_by_key(rank)).flatten();
    room(&pod).into_iter().chain(writer.and_then(|(_, room)| *room)).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writeback::testing::tree;

    #[test]
    fn a_pod_with_little_memory_gets_a_larger_part_of_its_smaller_threshold() {
        let node = DirtyThreshold { bytes: 2000, available: 10_000 };
        let ratios = |bytes, room| limits(bytes, node, room, 0.25).map(|limits| (limits.min_ratio, limits.max_ratio));
        assert_eq!(ratios(250.0, u64::MAX), Some((125_000, 125_000)));
        assert_eq!(ratios(250.0, 2500), Some((250_000, 500_000)));
        assert_eq!(ratios(250.0, 0), Some((250_000, WHOLE)));
        assert_eq!(ratios(2500.0, u64::MAX), None);
    }

    #[test]
    fn the_container_that_writes_decides_how_much_memory_there_is() {
        let room = |sidecar_dirty| {
            let cgroups = [("pod", "1100", 300, 0), ("pod/app", "1000", 280, 0), ("pod/log", "100", 20, sidecar_dirty)];
            let (_root, hierarchy) = tree(&cgroups);
            memory_for_cache(&hierarchy, "/pod")
        };
        assert_eq!([room(0), room(5)], [Some(720), Some(80)]);
    }
}
