//! Keeps a buffered writer with little memory from being OOM-killed, where its dirty data has no bound.
//!
//! The kernel pauses a writer by its cgroup's count of dirty pages. Newer kernels update that count only every 2 s, in
//! which a writer can dirty all of its memory. With writeback throttled, none of it can be freed, and the writer is
//! killed. Reading `memory.stat` updates the count, so this reads it as often as each cgroup's room demands.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy};

use super::open_pod;

/// Bytes a second: more than a writer puts into the page cache.
const FILL_RATE: f64 = 4e9;
/// The least time between two reads of one cgroup. An idle one gets no slack, since its first burst can be its last.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// The most time between two reads.
const LONGEST_INTERVAL: Duration = Duration::from_secs(2);
/// The least time between any two reads. It bounds the cost on a full node.
const SPACING: Duration = Duration::from_millis(4);

/// The cgroups that have a memory limit, by their ids.
#[derive(Default)]
pub struct Poller(BTreeMap<u64, Schedule>);

impl Poller {
    /// Replaces the pods that are looked after, and looks for new containers and limits in them.
    pub fn follow(&mut self, now: Instant, hierarchy: &Hierarchy, pods: BTreeSet<&str>) {
        let earlier = std::mem::take(&mut self.0);
        let with_limit = |cgroup: Cgroup| Some((cgroup.memory_limit()?, cgroup));
        for (pod, containers) in pods.into_iter().filter_map(|name| open_pod(hierarchy, name)) {
            let containers: Vec<_> = containers.into_iter().filter_map(with_limit).collect();
            // A pod with one container has that container's limit.
            let pod = with_limit(pod).filter(|(limit, _)| containers.iter().all(|(own, _)| own != limit));
            for (limit, cgroup) in containers.into_iter().chain(pod) {
                let last = earlier.get(&cgroup.id());
                let (read_at, interval) = last.map_or((now, SHORTEST_INTERVAL), |last| (last.read_at, last.interval));
                self.0.insert(cgroup.id(), Schedule { cgroup, limit, read_at, interval });
            }
        }
    }

    /// Reads the cgroup that is most overdue, and returns the time until the next read.
    pub fn poll(&mut self, now: Instant) -> Option<Duration> {
        let due = self.0.values_mut().filter(|schedule| schedule.due() <= now);
        if let Some(schedule) = due.max_by(|one, other| one.urgency(now).total_cmp(&other.urgency(now))) {
            schedule.read(now);
        }
        Some(self.0.values().map(Schedule::due).min()?.saturating_duration_since(now).max(SPACING))
    }
}

struct Schedule {
    cgroup: Cgroup,
    limit: u64,
    read_at: Instant,
    interval: Duration,
}

impl Schedule {
    fn due(&self) -> Instant {
        self.read_at + self.interval
    }

    /// When there are too many to keep up with, each is late in proportion to its interval.
    fn urgency(&self, now: Instant) -> f64 {
        now.saturating_duration_since(self.read_at).div_duration_f64(self.interval)
    }

    fn read(&mut self, now: Instant) {
        let room = self.cgroup.memory().map(|memory| self.limit.saturating_sub(memory.anonymous + memory.dirty));
        let time_to_fill = room.map_or(LONGEST_INTERVAL, |room| Duration::from_secs_f64(room as f64 / FILL_RATE));
        (self.read_at, self.interval) = (now, time_to_fill.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writeback::testing::tree;

    /// The milliseconds between the reads of each cgroup that is read at all.
    fn intervals(cgroups: &[(&str, &str, u64, u64)]) -> BTreeSet<u128> {
        let ((_root, hierarchy), mut poller, now) = (tree(cgroups), Poller::default(), Instant::now());
        poller.follow(now, &hierarchy, ["/pod"].into());
        cgroups.iter().for_each(|_| _ = poller.poll(now + SHORTEST_INTERVAL));
        poller.0.values().map(|schedule| schedule.interval.as_millis()).collect()
    }

    #[test]
    fn the_less_room_a_writer_has_the_sooner_it_is_read() {
        assert_eq!(intervals(&[("pod", "max", 0, 1), ("pod/app", "max", 0, 1)]), [].into());
        assert_eq!(intervals(&[("pod", "64000000000", 0, 1)]), [2000].into());
        assert_eq!(intervals(&[("pod", "24000000", 0, 0)]), [20].into());
    }

    #[test]
    fn each_container_is_compared_with_its_own_usage() {
        let app = ("pod/app", "4000000000", 1_500_000_000, 500_000_000);
        let sidecar = ("pod/log", "1000000000", 0, 0);
        assert_eq!(intervals(&[("pod", "max", 1_500_000_000, 500_000_000), app, sidecar]), [250, 500].into());
    }
}
