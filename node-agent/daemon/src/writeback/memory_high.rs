//! Slows a Job whose tenant still owes for earlier flushes, where its disk cannot have a bound on dirty data.
//!
//! Such a Job makes no request that a limit could hold: it fills the page cache and exits. But the kernel pauses a writer
//! when about a fifth of its room for page cache is dirty, and `memory.high` sets that room. It also slows a pod whose
//! other memory outgrows it, so it is raised as that grows. Nothing does that after a crash, and so this is off by default.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy};
use tracing::{info, warn};

use crate::state_file::StateFile;

const MIB: u64 = 1 << 20;
/// The room for page cache is this many bytes, or a quarter of the pod's other memory if that is more.
const LEAST_ROOM: u64 = 16 * MIB;
/// Each value that iorm writes is this far above a whole MiB, which tells it from kubelet's and from an administrator's.
const SIGNATURE: u64 = 192 << 10;
/// How often the room is looked at.
const INTERVAL: Duration = Duration::from_millis(50);

/// The pods that have iorm's `memory.high`. Their names are in `memory-high.json` before it is written.
pub struct MemoryHigh {
    file: StateFile<BTreeSet<String>>,
    pods: BTreeMap<String, Cgroup>,
    adjusted_at: Option<Instant>,
}

impl MemoryHigh {
    /// Takes over the pods that an earlier agent left.
    pub fn open(hierarchy: &Hierarchy, state_dir: &Path) -> Self {
        let file = StateFile::<BTreeSet<String>>::new(state_dir.join("memory-high.json"));
        let pods = open_all(hierarchy, file.load().unwrap_or_default().iter().map(String::as_str));
        Self { file, pods, adjusted_at: None }
    }

    /// Replaces the pods. Those that are no longer named get their memory back.
    pub fn follow(&mut self, hierarchy: &Hierarchy, names: &BTreeSet<&str>) {
        let earlier = self.names();
        self.pods.retain(|name, pod| names.contains(name.as_str()) || !restore(pod));
        self.pods.extend(open_all(hierarchy, names.iter().copied()));
        if self.names() == earlier {
            self.file.retry();
        } else {
            self.file.store(&self.names());
        }
    }

    /// Gives each pod room for what it holds now, and returns the time until that is due again.
    pub fn adjust(&mut self, now: Instant) -> Option<Duration> {
        if self.pods.is_empty() {
            return None;
        }
        let due = self.adjusted_at.map_or(now, |at| at + INTERVAL);
        if now < due {
            return Some(due - now);
        }
        self.adjusted_at = Some(now);
        for (name, pod) in &self.pods {
            let Some((present, wanted)) = change(pod) else { continue };
            // A write fails when the pod has just gone. Any other failure leaves it as it was.
            if (present.is_some() || self.file.is_saved())
                && pod.set_memory_high(Some(wanted)).is_ok()
                && present.is_none()
            {
                info!(cgroup = ?name, "the tenant owes for earlier flushes; this Job gets little page cache meanwhile");
            }
        }
        Some(INTERVAL)
    }

    /// Gives every pod its memory back, and says whether that worked.
    pub fn release(mut self, hierarchy: &Hierarchy) -> bool {
        self.follow(hierarchy, &BTreeSet::new());
        self.pods.is_empty()
    }

    fn names(&self) -> BTreeSet<String> {
        self.pods.keys().cloned().collect()
    }
}

fn open_all<'a>(hierarchy: &Hierarchy, names: impl Iterator<Item = &'a str>) -> BTreeMap<String, Cgroup> {
    names.filter_map(|name| Some((name.to_owned(), hierarchy.open(name).ok()?))).collect()
}

fn is_ours(high: u64) -> bool {
    high % MIB == SIGNATURE
}

/// The present value and a better one. It is never under what the pod uses, since that write would wait for reclaim.
fn change(pod: &Cgroup) -> Option<(Option<u64>, u64)> {
    let present = pod.memory_high();
    let (used, cache) = pod.memory_and_cache()?;
    let other = used.saturating_sub(cache);
    let wanted = (other + LEAST_ROOM.max(other / 4)).max(present.map_or(used, |_| 0)).next_multiple_of(MIB) + SIGNATURE;
    present.is_none_or(|present| is_ours(present) && wanted > present).then_some((present, wanted))
}

/// Returns whether nothing of ours is left on the pod.
fn restore(pod: &Cgroup) -> bool {
    let outcome = if pod.memory_high().is_some_and(is_ours) { pod.set_memory_high(None) } else { Ok(()) };
    let fault = outcome.err().filter(|error| !error.is_gone());
    fault.inspect(|error| warn!(error = ?error.to_string(), "a Job's memory.high could not be removed")).is_none()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::writeback::testing::tree;

    /// Every later release must open these bytes.
    const VERSION_1: &str = r#"{"version":1,"content":["/job"]}"#;

    /// The pod's `memory.high` after one adjustment, when it holds this many MiB of other memory and of page cache.
    fn adjusted(root: &Path, jobs: &mut MemoryHigh, other: u64, cache: u64) -> String {
        let statistics = format!("active_file 0\ninactive_file {}\nfile_mapped 0\n", cache * MIB);
        fs::write(root.join("job/memory.stat"), statistics).unwrap();
        fs::write(root.join("job/memory.current"), ((other + cache) * MIB).to_string()).unwrap();
        jobs.adjusted_at = None;
        jobs.adjust(Instant::now());
        fs::read_to_string(root.join("job/memory.high")).unwrap()
    }

    fn start(high: &str, state_dir: &str) -> (tempfile::TempDir, Hierarchy, MemoryHigh) {
        let (root, hierarchy) = tree(&[("job", "max", 0, 0)]);
        fs::write(root.path().join("job/memory.high"), high).unwrap();
        let mut jobs = MemoryHigh::open(&hierarchy, &root.path().join(state_dir));
        jobs.follow(&hierarchy, &["/job"].into());
        (root, hierarchy, jobs)
    }

    #[test]
    fn it_rises_with_other_memory_and_not_with_page_cache_and_the_next_agent_removes_it() {
        let (root, hierarchy, mut jobs) = start("max", ".");
        let values = [(4, 0), (4, 17), (400, 0), (4, 0)].map(|(other, cache)| {
            (adjusted(root.path(), &mut jobs, other, cache).parse::<u64>().unwrap() - SIGNATURE) / MIB
        });
        assert_eq!(values, [20, 20, 500, 500]);
        assert_eq!(fs::read_to_string(root.path().join("memory-high.json")).unwrap(), VERSION_1);
        assert!(MemoryHigh::open(&hierarchy, root.path()).release(&hierarchy));
        assert_eq!(fs::read_to_string(root.path().join("job/memory.high")).unwrap(), "max");
    }

    #[test]
    fn someone_elses_value_stays() {
        let (root, hierarchy, mut jobs) = start("1048576", ".");
        assert_eq!(adjusted(root.path(), &mut jobs, 4, 0), "1048576");
        jobs.release(&hierarchy);
        assert_eq!(fs::read_to_string(root.path().join("job/memory.high")).unwrap(), "1048576");
    }

    #[test]
    fn what_cannot_be_recorded_is_not_written() {
        let (root, _, mut jobs) = start("max", "missing");
        assert_eq!(adjusted(root.path(), &mut jobs, 4, 0), "max");
    }
}
