//! Limits a pod's page cache while its tenant has debt for flushes that were let through.
//!
//! A pod that fills the page cache and exits makes no request that a cap could hold. But the kernel pauses a writer when
//! about a fifth of its room for page cache is dirty, and `memory.high` sets that room. It never kills. It would also
//! slow a pod whose other memory outgrows it, so it is raised as that grows.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy, Memory};
use tracing::{info, warn};

const MIB: u64 = 1 << 20;
/// Every pod keeps this much room for page cache, and half of it beyond its dirty data.
const LEAST_ROOM: u64 = 8 * MIB;
/// The write of a value under what the pod uses waits for reclaim, so it takes no more than this at a time.
const MOST_RECLAIMED: u64 = 64 * MIB;
/// Each value that iorm writes is this far above a whole MiB, which tells it from kubelet's and from an administrator's.
const MARK: u64 = 192 << 10;
/// How often a pod is looked at, and the least time between any two looks. That bounds the cost on a full node.
const INTERVAL: Duration = Duration::from_millis(20);
const SPACING: Duration = Duration::from_millis(4);

struct Limited {
    cgroup: Cgroup,
    /// Its page cache when the limit began. It gives up a byte of that for each byte of debt.
    cache: u64,
    debt: u64,
    adjusted_at: Instant,
}

/// Every governed pod, by its cgroup.
#[derive(Default)]
pub struct CacheLimits(BTreeMap<String, Option<Limited>>);

impl CacheLimits {
    /// Replaces the pods. Each comes with its tenant's debt in bytes, if its cache is to be limited.
    pub fn follow(&mut self, now: Instant, hierarchy: &Hierarchy, pods: &BTreeMap<&str, Option<u64>>) {
        let mut earlier = std::mem::take(&mut self.0);
        for (name, debt) in pods {
            let known = earlier.remove(*name);
            // A pod that is new to this agent may have its predecessor's limit.
            if debt.is_none() && !matches!(known, Some(None)) {
                release(hierarchy, name);
            }
            let limited = debt.and_then(|debt| {
                let cgroup = hierarchy.open(name).ok()?;
                let same = known.flatten().filter(|known| known.cgroup.id() == cgroup.id());
                Some(Limited { debt, ..same.or_else(|| Limited::start(now, cgroup, debt))? })
            });
            self.0.insert((*name).to_owned(), limited);
        }
        earlier.iter().filter(|(_, limited)| limited.is_some()).for_each(|(name, _)| _ = release(hierarchy, name));
    }

    /// Adjusts the pod that is most overdue, and returns the time until the next is due.
    pub fn adjust(&mut self, now: Instant) -> Option<Duration> {
        let limited = self.0.values_mut().flatten().min_by_key(|limited| limited.adjusted_at)?;
        if limited.adjusted_at + INTERVAL <= now {
            limited.adjust(now);
        }
        let next = self.0.values().flatten().map(|limited| limited.adjusted_at + INTERVAL).min()?;
        Some(next.saturating_duration_since(now).max(SPACING))
    }
}

impl Limited {
    fn start(now: Instant, cgroup: Cgroup, debt: u64) -> Option<Self> {
        info!(cgroup = ?cgroup.path(), "the tenant has debt for flushes; this pod's page cache is limited meanwhile");
        let mut limited = Self { cache: cgroup.memory()?.cache, cgroup, debt, adjusted_at: now };
        limited.adjust(now);
        Some(limited)
    }

    fn adjust(&mut self, now: Instant) {
        self.adjusted_at = now;
        let Some((used, memory)) = self.cgroup.memory_used().zip(self.cgroup.memory()) else { return };
        let wanted = memory_high(used, memory, self.cache.saturating_sub(self.debt));
        if self.cgroup.memory_high().is_none_or(|present| is_ours(present) && present != wanted) {
            // A write fails when the pod has just gone. Any other failure leaves it as it was.
            let _ = self.cgroup.set_memory_high(Some(wanted));
        }
    }
}

fn memory_high(used: u64, memory: Memory, kept_cache: u64) -> u64 {
    let room = kept_cache.max(LEAST_ROOM).max(memory.dirty.min(memory.cache) + LEAST_ROOM / 2);
    (used.saturating_sub(memory.cache) + room).max(used.saturating_sub(MOST_RECLAIMED)).next_multiple_of(MIB) + MARK
}

fn is_ours(high: u64) -> bool {
    high % MIB == MARK
}

/// Takes iorm's `memory.high` off a cgroup, and says whether none is left.
pub fn release(hierarchy: &Hierarchy, name: &str) -> bool {
    let remove = |pod: Cgroup| if pod.memory_high().is_some_and(is_ours) { pod.set_memory_high(None) } else { Ok(()) };
    let fault = hierarchy.open(name).and_then(remove).err().filter(|error| !error.is_gone());
    fault.inspect(|error| warn!(error = ?error.to_string(), "a pod's memory.high could not be removed")).is_none()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::writeback::testing::tree;

    /// The MiB of `memory.high` for so many MiB of other memory, of page cache, of dirty data and of cache that is kept.
    fn high([other, cache, dirty, kept]: [u64; 4]) -> u64 {
        let memory = Memory { anonymous: 0, dirty: dirty * MIB, cache: cache * MIB };
        memory_high((other + cache) * MIB, memory, kept * MIB) / MIB
    }

    #[test]
    fn it_follows_other_memory_and_is_never_under_the_dirty_data() {
        assert_eq!([[4, 0, 0, 0], [4, 8, 1, 0], [400, 0, 0, 0], [4, 20, 20, 0]].map(high), [12, 12, 408, 28]);
    }

    #[test]
    fn a_large_cache_is_kept_or_else_taken_a_little_at_a_time() {
        assert_eq!([[100, 8000, 0, 7990], [100, 8000, 0, 0]].map(high), [8090, 8036]);
    }

    /// A pod's `memory.high` after each of these debts, when it starts with `high` and each time has a new agent.
    fn values<const N: usize>(high: &str, debts: [Option<u64>; N]) -> [String; N] {
        let (root, hierarchy) = tree(&[("job", "max", 0, 0)]);
        fs::write(root.path().join("job/memory.current"), "0").unwrap();
        fs::write(root.path().join("job/memory.high"), high).unwrap();
        debts.map(|debt| {
            CacheLimits::default().follow(Instant::now(), &hierarchy, &[("/job", debt)].into());
            fs::read_to_string(root.path().join("job/memory.high")).unwrap()
        })
    }

    #[test]
    fn the_next_agent_removes_our_value_and_never_someone_elses() {
        assert_eq!(values("max", [Some(1), None]), ["8585216", "max"]);
        assert_eq!(values("1048576", [Some(1), None]), ["1048576", "1048576"]);
    }
}
