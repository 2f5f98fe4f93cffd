//! When a cgroup's limit is lifted, so that it holds up nobody but its own tenant.
//!
//! A lift is a pass for so many bytes. It releases all that the throttle holds, and ends when the pass is spent, so it
//! gives little to writes that nobody waits for. What passes is billed, and the tenant repays it.

use std::time::Duration;

/// The seconds for which an outsider is left to wait on a volume's own device, where only a sync or a freeze does so.
/// Dirty data within its bound drains sooner.
const PATIENCE: f64 = 4.0;
/// The same on a shared device, where other workloads wait.
const SHARED_PATIENCE: f64 = 0.5;
/// For this long after an outsider's wait, the kernel's flusher is taken to work for that outsider.
const SYNC_LASTS: Duration = Duration::from_secs(10);
/// For this long after a cgroup has begun to checkpoint a journal, its writes are taken to hold that journal's lock.
const CHECKPOINT_LASTS: Duration = Duration::from_secs(1);
/// What a flush may write beyond the dirty data.
const SLACK: u64 = 256 << 10;
/// What a killed pod may move beyond twice its dirty data: room for requests in flight, and for the journal.
const KILLED_SLACK: u64 = 64 << 20;

/// Why a limit is lifted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Someone outside the tenant waits for the cgroup's writes. Its reads stay limited.
    Flush,
    /// The pod has ended, and would hold its volume until its last I/O is through.
    Drain,
}

/// How often others have begun to wait for a cgroup's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Waits {
    /// Processes outside the cgroups of its tenant.
    pub outsiders: u64,
    /// Kernel threads that commit a filesystem's journal.
    pub journals: u64,
    /// Kernel threads that write files back. They may work for anybody.
    pub flushers: u64,
    /// The cgroup's own tasks have begun to make room in a full journal, which all of its other writers need.
    pub checkpoints: u64,
}

/// What is known of a cgroup's writes to one device.
#[derive(Clone, Copy, Debug)]
pub struct Writes {
    /// The volume has the device to itself.
    pub own_device: bool,
    /// Its requests wait for the limit.
    pub throttled: bool,
    /// An outsider's `fsync` cannot even begin, as when writes that wait hold all the room in the journal.
    pub holds_up_fsync: bool,
    /// The bytes a second that the limit gives to its writeback.
    pub rate: f64,
}

/// What is known of a pod.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pod {
    /// Whether its cgroup has a process. Cgroup v1 cannot tell.
    pub populated: Option<bool>,
    /// It will start no other container. Under CRI-O its cgroup is also empty between two containers.
    pub ending: bool,
    /// Its grace period is over.
    pub killed: bool,
    /// Its dirty data.
    pub dirty_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Pass {
    cause: Cause,
    bytes: u64,
    since: Duration,
    /// The bytes that have passed since the waits were last looked at, and when that was.
    recent: (u64, Duration),
}

/// The lift of one cgroup's limit on one device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lift {
    pass: Option<Pass>,
    counted: Waits,
    sync_until: Duration,
    checkpoint_until: Duration,
    was_populated: bool,
    was_killed: bool,
    empty: bool,
}

impl Lift {
    /// Why the limit is lifted, if it is.
    pub fn cause(&self) -> Option<Cause> {
        self.pass.map(|pass| pass.cause)
    }

    /// The bytes that a flush may still write.
    pub fn flush_bytes(&self) -> Option<u64> {
        self.pass.filter(|pass| pass.cause == Cause::Flush).map(|pass| pass.bytes)
    }

    /// For how long the limit has been lifted.
    pub fn age(&self) -> Duration {
        self.pass.map_or(Duration::ZERO, |pass| pass.recent.1 - pass.since)
    }

    /// Says that waits are counted from zero again.
    pub fn forget_waits(&mut self) {
        self.counted = Waits::default();
    }

    fn open(&mut self, now: Duration, cause: Cause, bytes: u64) {
        self.pass = Some(Pass { cause, bytes, since: now, recent: (0, now) });
    }

    /// Counts bytes that have passed.
    pub fn spend(&mut self, bytes: u64) {
        self.pass = self.pass.filter(|pass| pass.bytes > bytes).map(|pass| Pass {
            bytes: pass.bytes - bytes,
            recent: (pass.recent.0.saturating_add(bytes), pass.recent.1),
            ..pass
        });
    }

    /// Once a pod's cgroup is gone, its limit can no longer be changed. So that is lifted as soon as the pod has no
    /// process left, which lets nothing new out. A process that waits in `fsync` cannot die, so a killed pod gets one
    /// pass too.
    pub fn follow_pod(&mut self, now: Duration, pod: Pod) {
        self.was_populated |= pod.populated == Some(true);
        // A cgroup that is empty because its pod has not started keeps its limit for the first I/O.
        let has_run = self.empty || self.was_populated || pod.dirty_bytes > 0;
        let empty = pod.ending && pod.populated == Some(false) && has_run;
        if std::mem::replace(&mut self.empty, empty) && !empty {
            self.pass = None;
        }
        if empty {
            self.open(now, Cause::Drain, u64::MAX);
        } else if pod.killed && !std::mem::replace(&mut self.was_killed, true) {
            self.open(now, Cause::Drain, pod.dirty_bytes.saturating_mul(2).saturating_add(KILLED_SLACK));
        }
    }

    /// Takes the waits so far. `backlog` gives the bytes that wait to be written, and is asked only when someone waits.
    pub fn follow_waits(&mut self, now: Duration, waits: Waits, writes: Writes, backlog: impl FnOnce() -> u64) {
        let earlier = std::mem::replace(&mut self.counted, waits);
        if waits.outsiders > earlier.outsiders {
            self.sync_until = now + SYNC_LASTS;
        }
        // Nobody else needs the journal of a volume's own filesystem.
        let shared = !writes.own_device;
        if shared && waits.checkpoints > earlier.checkpoints {
            self.checkpoint_until = now + CHECKPOINT_LASTS;
        }
        let is_checkpointing = now < self.checkpoint_until;
        let for_journal = waits.journals > earlier.journals || writes.holds_up_fsync || is_checkpointing;
        let awaited = (waits != earlier && now < self.sync_until) || (shared && for_journal);

        let patience = if shared { SHARED_PATIENCE } else { PATIENCE };
        if let Some(pass) = self.pass.as_mut() {
            // A flush is over when little has passed for a while, whatever is left of its pass.
            let (bytes, from) = pass.recent;
            if pass.cause == Cause::Flush && now.saturating_sub(from).as_secs_f64() >= SHARED_PATIENCE / 4.0 {
                pass.recent = (0, now);
                self.pass.take_if(|_| bytes as f64 <= writes.rate * (now - from).as_secs_f64());
            }
        } else if awaited {
            let bytes = backlog();
            // The blocks of a checkpoint need not be the cgroup's own dirty data.
            if (is_checkpointing && writes.throttled) || bytes as f64 > patience * writes.rate {
                self.open(now, Cause::Flush, bytes.saturating_add(SLACK));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const STEP: Duration = Duration::from_millis(200);
    const OWN: Writes = Writes { own_device: true, throttled: true, holds_up_fsync: false, rate: MIB as f64 };
    const SHARED: Writes = Writes { own_device: false, ..OWN };
    const RUNNING: Pod = Pod { populated: Some(true), ending: true, killed: false, dirty_bytes: MIB };
    const EMPTY: Pod = Pod { populated: Some(false), ending: true, killed: false, dirty_bytes: 0 };

    /// Whether the limit is lifted after each of these totals of outsiders, journals, flushers and checkpoints, if
    /// each lift's data passes at once.
    fn lifted<const N: usize>(writes: Writes, dirty_mib: u64, totals: [[u64; 4]; N]) -> [bool; N] {
        let (mut lift, mut now) = (Lift::default(), Duration::ZERO);
        totals.map(|[outsiders, journals, flushers, checkpoints]| {
            now += STEP;
            lift.spend(u64::MAX);
            let waits = Waits { outsiders, journals, flushers, checkpoints };
            lift.follow_waits(now, waits, writes, || dirty_mib * MIB);
            lift.cause() == Some(Cause::Flush)
        })
    }

    fn drains(history: &[Pod]) -> bool {
        let mut lift = Lift::default();
        history.iter().for_each(|pod| lift.follow_pod(STEP, *pod));
        lift.cause() == Some(Cause::Drain)
    }

    #[test]
    fn a_long_backlog_is_let_through_only_while_an_outsider_waits() {
        let totals = [[0; 4], [1, 0, 0, 0], [2, 0, 0, 0], [2, 0, 0, 0]];
        assert_eq!(lifted(OWN, 50, totals), [false, true, true, false]);
        assert_eq!([OWN, SHARED].map(|writes| lifted(writes, 3, [[1, 0, 0, 0]])), [[false], [true]]);
    }

    #[test]
    fn a_kernel_thread_counts_after_an_outsider_and_a_shared_journal_always() {
        let totals = [[0, 1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 0], [1, 1, 2, 0]];
        assert_eq!(lifted(OWN, 50, totals), [false, true, false, true]);
        assert_eq!(lifted(SHARED, 50, [[0, 0, 1, 0], [0, 1, 1, 0]]), [false, true]);
    }

    #[test]
    fn a_throttled_checkpoint_of_a_shared_journal_is_let_through_however_little_is_dirty() {
        assert_eq!(lifted(SHARED, 0, [[0, 0, 0, 1]; 6]), [true, true, true, true, true, false]);
        let free = Writes { throttled: false, ..SHARED };
        assert_eq!([OWN, free].map(|writes| lifted(writes, 0, [[0, 0, 0, 1]])), [[false], [false]]);
    }

    #[test]
    fn a_flush_ends_when_its_dirty_data_has_passed_or_nothing_more_comes() {
        let after = |mibs: &[u64]| {
            let (mut lift, waits) = (Lift::default(), Waits { outsiders: 1, ..Waits::default() });
            for (step, mib) in (1..).zip([0].iter().chain(mibs)) {
                lift.spend(mib * MIB);
                lift.follow_waits(STEP * step, waits, OWN, || 50 * MIB);
            }
            lift.flush_bytes().map(|bytes| bytes / MIB)
        };
        assert_eq!([after(&[20, 20]), after(&[20, 20, 11]), after(&[20, 0])], [Some(10), None, None]);
    }

    #[test]
    fn only_a_pod_that_has_run_and_ended_drains() {
        assert!(!drains(&[EMPTY]));
        assert!(!drains(&[EMPTY, RUNNING]));
        assert!(drains(&[RUNNING, EMPTY]));
        assert!(!drains(&[RUNNING, EMPTY, RUNNING]));
        assert!(drains(&[Pod { dirty_bytes: 1, ..EMPTY }]), "it ended while the agent was away");
    }

    #[test]
    fn a_pod_that_is_empty_between_two_containers_stays_limited_until_it_ends() {
        let between = Pod { ending: false, dirty_bytes: MIB, ..EMPTY };
        assert!(!drains(&[RUNNING, between]));
        assert!(drains(&[RUNNING, between, EMPTY]));
    }

    #[test]
    fn a_killed_pod_that_keeps_writing_is_limited_again() {
        let mut lift = Lift::default();
        lift.follow_pod(STEP, Pod { killed: true, ..RUNNING });
        lift.spend(2 * MIB);
        assert_eq!(lift.cause(), Some(Cause::Drain));
        lift.spend(KILLED_SLACK);
        lift.follow_pod(STEP, Pod { killed: true, ..RUNNING });
        assert_eq!(lift.cause(), None);
        lift.follow_pod(STEP, Pod { killed: true, ..EMPTY });
        assert_eq!(lift.cause(), Some(Cause::Drain));
    }
}
