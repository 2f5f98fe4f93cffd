//! Lets a cgroup's dirty data through when someone outside its tenant waits for it.
//!
//! That may be the node's `sync`, a snapshot's freeze, the unmount of another container, or a journal commit that every
//! `fsync` on a shared filesystem needs. The limit is lifted for about one control interval, which releases all that the
//! throttle holds, and the tenant repays that later. A waiter that meets more throttled data is counted again.

use std::time::Duration;

use iorm_linux::DeviceNumber;
use iorm_probe::{WaitWatch, Waits};

use super::kernel::Kernel;

/// The seconds for which an outsider is left to wait on a volume's own device, where only a sync or a freeze does so.
/// Dirty data within its bound drains sooner.
const PATIENCE: f64 = 4.0;
/// The same on a shared device, where other workloads wait.
const SHARED_PATIENCE: f64 = 0.5;
/// The limit stays lifted for at least this long after the last wait.
const LIFT: Duration = Duration::from_millis(100);
/// For this long after an outsider's wait, the kernel's flusher is taken to work for that outsider.
const SYNC_LASTS: Duration = Duration::from_secs(10);

/// Who waits for one cgroup's writeback to one device.
pub struct Waiters {
    pub cgroup_id: u64,
    watch: WaitWatch,
}

impl Waiters {
    /// `None` on cgroup v1, where no limit holds writeback, and without the probe.
    pub fn open(cgroup_id: u64, device: DeviceNumber, tenant: u64, kernel: &mut Kernel) -> Option<Self> {
        Some(Self { cgroup_id, watch: kernel.watch_waits(cgroup_id, device, tenant)? })
    }

    pub fn close(self, kernel: &mut Kernel) {
        if let Ok(probe) = &mut kernel.probe {
            probe.unwatch_waits(self.watch);
        }
    }

    pub fn read(&self, kernel: &Kernel) -> Waits {
        kernel.probe.as_ref().map(|probe| probe.read_waits(&self.watch)).unwrap_or_default()
    }
}

/// Whether one subtree's limit is lifted for a flush.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flush {
    counted: Waits,
    sync_until: Duration,
    /// From when, and until when.
    lift: Option<(Duration, Duration)>,
    /// In seconds, when it was last looked at.
    backlog: f64,
}

impl Flush {
    /// Takes the waits so far. `backlog` gives the seconds that the dirty data would take under the limit.
    pub fn observe(&mut self, now: Duration, waits: Waits, own_device: bool, backlog: impl FnOnce() -> f64) {
        let earlier = std::mem::replace(&mut self.counted, waits);
        if waits.outsiders > earlier.outsiders {
            self.sync_until = now + SYNC_LASTS;
        }
        let for_sync = waits != earlier && now < self.sync_until;
        // Nobody else needs the journal of a volume's own filesystem.
        let for_journal = waits.journals > earlier.journals && !own_device;
        let awaited = for_sync || for_journal;
        if awaited || self.lift.is_some() {
            let earlier = std::mem::replace(&mut self.backlog, backlog());
            // Data that was released and is still on its way would otherwise not be billed as a flush.
            let draining = self.backlog < earlier;
            if (awaited || draining) && self.backlog > if own_device { PATIENCE } else { SHARED_PATIENCE } {
                self.lift = Some((self.lift.map_or(now, |(from, _)| from), now + LIFT));
            }
        }
        self.lift = self.lift.filter(|(_, until)| now < *until);
    }

    /// For how long the limit is lifted, if it is.
    pub fn lifted_for(&self) -> Option<Duration> {
        self.lift.map(|(from, until)| until - from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the limit is lifted after each of these totals of outsiders, journals and flushers, 200 ms apart.
    fn lifted<const N: usize>(own_device: bool, backlog: f64, totals: [(u64, u64, u64); N]) -> [bool; N] {
        let (mut flush, mut now, mut waits) = (Flush::default(), Duration::ZERO, Waits::default());
        totals.map(|total| {
            (waits.outsiders, waits.journals, waits.flushers) = total;
            now += Duration::from_millis(200);
            flush.observe(now, waits, own_device, || backlog);
            flush.lifted_for().is_some()
        })
    }

    #[test]
    fn a_long_backlog_is_let_through_only_while_an_outsider_waits() {
        assert_eq!(lifted(true, 50.0, [(0, 0, 0), (1, 0, 0), (2, 0, 0), (2, 0, 0)]), [false, true, true, false]);
        assert_eq!(lifted(true, 3.0, [(1, 0, 0)]), [false]);
        assert_eq!(lifted(false, 3.0, [(1, 0, 0)]), [true]);
    }

    #[test]
    fn a_lift_lasts_while_the_backlog_falls() {
        let (mut flush, mut waits) = (Flush::default(), Waits::default());
        waits.outsiders = 1;
        let lifted = [(1, 50.0), (2, 30.0), (3, 31.0), (4, 20.0)].map(|(step, backlog)| {
            flush.observe(Duration::from_millis(200) * step, waits, true, || backlog);
            flush.lifted_for().is_some()
        });
        assert_eq!(lifted, [true, true, false, false]);
    }

    #[test]
    fn a_kernel_thread_counts_after_an_outsider_and_a_shared_journal_always() {
        assert_eq!(lifted(true, 50.0, [(0, 1, 1), (1, 1, 1), (1, 1, 1), (1, 1, 2)]), [false, true, false, true]);
        assert_eq!(lifted(false, 50.0, [(0, 0, 1), (0, 1, 1)]), [false, true]);
    }
}
