//! Keeps a buffered writer with little memory from being OOM-killed under its limit.
//!
//! The kernel pauses a writer by its cgroup's count of dirty pages. Newer kernels update that count only every 2 s, in
//! which a writer can dirty all of its memory. With writeback throttled, none of it can be freed, and the writer is
//! killed. Reading `memory.stat` updates the count, so this reads it as often as each cgroup's room demands. It has a
//! thread of its own, because the read can wait for a lock that all cgroups share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy, Version};
use tracing::warn;

/// Bytes a second: more than a writer puts into the page cache.
const FILL_RATE: f64 = 4e9;
/// The least time between two reads of one cgroup. An idle one gets no slack, since its first burst can be its last.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);
/// The most time between two reads, and how long a memory limit is trusted not to have changed.
const LONGEST_INTERVAL: Duration = Duration::from_secs(2);
/// The least time between any two reads. It bounds the cost on a full node.
const SPACING: Duration = Duration::from_millis(4);

/// The thread ends when this is dropped.
pub struct DirtyStatsPoller(Sender<BTreeSet<String>>);

impl DirtyStatsPoller {
    /// `None` on v1, where no limit binds writeback.
    pub fn start(hierarchy: &Hierarchy) -> Option<Self> {
        let hierarchy = (hierarchy.version() == Version::V2).then(|| hierarchy.clone())?;
        let (sender, receiver) = mpsc::channel();
        let thread = std::thread::Builder::new().name("dirty-stats".into()).spawn(move || run(&hierarchy, &receiver));
        thread.inspect_err(|error| warn!(%error, "buffered writers with little memory may be OOM-killed")).ok()?;
        Some(Self(sender))
    }

    /// Replaces the cgroups that are looked after.
    pub fn follow(&self, cgroups: BTreeSet<String>) {
        // The thread outlives the sender.
        let _ = self.0.send(cgroups);
    }
}

fn run(hierarchy: &Hierarchy, updates: &Receiver<BTreeSet<String>>) {
    let mut schedules = BTreeMap::<String, Schedule>::new();
    loop {
        let now = Instant::now();
        let due = schedules.iter_mut().filter(|(_, schedule)| schedule.due() <= now);
        if let Some((name, schedule)) = due.max_by(|a, b| a.1.urgency(now).total_cmp(&b.1.urgency(now))) {
            schedule.read(now, hierarchy.open(name).ok().as_ref());
        }
        let next = schedules.values().map(Schedule::due).min();
        let wait = next.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()).max(SPACING));
        match updates.recv_timeout(wait) {
            Ok(cgroups) => {
                schedules.retain(|name, _| cgroups.contains(name));
                for name in cgroups {
                    schedules.entry(name).or_insert_with(|| Schedule::new(Instant::now()));
                }
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

/// One cgroup's schedule.
struct Schedule {
    read_at: Instant,
    interval: Duration,
    /// The lowest memory limit of the cgroup and its children, until `limit_expires`.
    limit: Option<u64>,
    limit_expires: Instant,
}

impl Schedule {
    fn new(now: Instant) -> Self {
        Self { read_at: now, interval: SHORTEST_INTERVAL, limit: None, limit_expires: now }
    }

    fn due(&self) -> Instant {
        self.read_at + self.interval
    }

    /// When there are too many to keep up with, each is late in proportion to its interval.
    fn urgency(&self, now: Instant) -> f64 {
        now.saturating_duration_since(self.read_at).div_duration_f64(self.interval)
    }

    fn read(&mut self, now: Instant, cgroup: Option<&Cgroup>) {
        if now >= self.limit_expires {
            (self.limit, self.limit_expires) = (cgroup.and_then(Cgroup::lowest_memory_limit), now + LONGEST_INTERVAL);
        }
        (self.read_at, self.interval) = (now, LONGEST_INTERVAL);
        let Some(limit) = self.limit else { return };
        let Some(memory) = cgroup.and_then(Cgroup::memory) else { return };
        let room = limit.saturating_sub(memory.anonymous).saturating_sub(memory.dirty);
        self.interval = Duration::from_secs_f64(room as f64 / FILL_RATE).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// The interval after one read of a pod with one container.
    fn interval(pod_limit: &str, container_limit: &str, anonymous: u64, dirty: u64) -> Duration {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("pod/app")).unwrap();
        let statistics = format!("anon {anonymous}\nfile_dirty 0\nfile_writeback {dirty}\n");
        for (name, text) in [
            ("cgroup.controllers", "io memory\n"),
            ("pod/memory.max", pod_limit),
            ("pod/app/memory.max", container_limit),
            ("pod/memory.stat", &statistics),
        ] {
            fs::write(root.path().join(name), text).unwrap();
        }
        let now = Instant::now();
        let mut schedule = Schedule::new(now);
        schedule.read(now, Hierarchy::detect(root.path()).unwrap().open("/pod").ok().as_ref());
        schedule.interval
    }

    #[test]
    fn the_less_room_a_writer_has_the_sooner_it_is_read_at() {
        assert_eq!(interval("max\n", "max\n", 0, 1), LONGEST_INTERVAL);
        assert_eq!(interval("64000000000\n", "max\n", 0, 1), LONGEST_INTERVAL);
        assert_eq!(interval("max\n", "4000000000\n", 1_500_000_000, 500_000_000), Duration::from_millis(500));
        assert_eq!(interval("64000000000\n", "24000000\n", 0, 1), SHORTEST_INTERVAL);
        assert_eq!(interval("24000000\n", "max\n", 0, 0), SHORTEST_INTERVAL);
    }
}
