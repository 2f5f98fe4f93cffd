//! When a pod's limit is lifted, so that neither the pod nor its volume is held hostage by its last writes.
//!
//! Dirty data is flushed under the pod's limit, and once the cgroup is gone that limit can no longer be changed. So
//! it is lifted when the pod has ended and has no process left, which lets nothing new out. A process that waits in `fsync` cannot
//! die, so it is also lifted when the pod's grace period is over, and put back if far more than the dirty data follows.

/// What a killed pod may write beyond twice its dirty data: room for requests in flight, and for the journal.
const SLACK: u64 = 64 << 20;

/// What is known of a pod's cgroup.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signs {
    /// `None` on v1, where background writeback escapes the limit and so holds nothing up.
    pub populated: Option<bool>,
    /// The pod will start no other container. Under CRI-O its cgroup is also empty between two containers.
    pub ending: bool,
    pub killed: bool,
    pub dirty_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Drain {
    was_populated: bool,
    empty: bool,
    /// The bytes that a killed pod may still move unlimited; `None` before it is killed.
    allowance: Option<u64>,
}

impl Drain {
    pub fn is_lifted(&self) -> bool {
        self.empty || self.allowance.is_some_and(|bytes| bytes > 0)
    }

    pub fn observe(&mut self, signs: Signs) {
        self.was_populated |= signs.populated == Some(true);
        // A cgroup that is empty because its pod has not started keeps its limit for the first I/O.
        self.empty = signs.ending
            && signs.populated == Some(false)
            && (self.empty || self.was_populated || signs.dirty_bytes > 0);
        if signs.killed && self.allowance.is_none() {
            self.allowance = Some(signs.dirty_bytes.saturating_mul(2).saturating_add(SLACK));
        }
    }

    /// Counts bytes that moved while the limit was lifted.
    pub fn spend(&mut self, bytes: u64) {
        self.allowance = self.allowance.map(|allowance| allowance.saturating_sub(bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lifted(history: &[Signs]) -> bool {
        let mut drain = Drain::default();
        history.iter().for_each(|signs| drain.observe(*signs));
        drain.is_lifted()
    }

    const RUNNING: Signs = Signs { populated: Some(true), ending: true, killed: false, dirty_bytes: 1 << 20 };
    const EMPTY: Signs = Signs { populated: Some(false), ending: true, killed: false, dirty_bytes: 0 };

    #[test]
    fn only_a_pod_that_has_run_and_ended_is_lifted() {
        assert!(!lifted(&[EMPTY]));
        assert!(!lifted(&[EMPTY, RUNNING]));
        assert!(lifted(&[RUNNING, EMPTY]));
        assert!(!lifted(&[RUNNING, EMPTY, RUNNING]));
        assert!(lifted(&[Signs { dirty_bytes: 1, ..EMPTY }]), "it ended while the agent was away");
    }

    #[test]
    fn a_pod_that_is_empty_between_two_containers_stays_limited_until_it_ends() {
        let between = Signs { ending: false, dirty_bytes: 1 << 20, ..EMPTY };
        assert!(!lifted(&[RUNNING, between]));
        assert!(lifted(&[RUNNING, between, EMPTY]));
    }

    #[test]
    fn a_killed_pod_that_keeps_writing_is_limited_again() {
        let mut drain = Drain::default();
        drain.observe(Signs { killed: true, ..RUNNING });
        drain.spend(2 << 20);
        assert!(drain.is_lifted());
        drain.spend(SLACK);
        drain.observe(Signs { killed: true, ..RUNNING });
        assert!(!drain.is_lifted());
        drain.observe(Signs { killed: true, ..EMPTY });
        assert!(drain.is_lifted());
    }
}
