//! The kernel's own state of one throttle, as the probe or the simulator reads it.

use std::time::Duration;

use crate::keyed::PerDirection;

/// One cgroup's throttle on one disk, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Look {
    /// Each direction.
    pub queues: PerDirection<Queue>,
    /// While requests wait: when the kernel next releases some by itself.
    pub release_in: Duration,
    /// The length of a time slice.
    pub slice: Duration,
    /// Whether a write carries over what is owed, and how long requests have waited. Linux does from 6.1.
    pub carries: bool,
}

/// One direction of a [`Look`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queue {
    /// The requests that wait.
    pub waiting: u32,
    /// The size of the first of them.
    pub first_bytes: u64,
    /// The time since the slice began, in whole jiffies.
    pub age: Duration,
    /// Against the cap on requests.
    pub requests: Count,
    /// Against the cap on bytes.
    pub bytes: Count,
}

/// What the kernel has counted against one cap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    /// What has passed in this slice. From Linux 6.15 the carryover is part of it.
    pub passed: i64,
    /// The credit, or if negative the debt, that writes have carried over. A write that finds nothing waiting
    /// retains it.
    pub carried: i64,
}

impl Count {
    /// What has passed beyond what `cap` has earned in `age`. It is negative if less has.
    pub(super) fn owed(self, cap: f64, age: Duration) -> f64 {
        let unearned = if cap.is_finite() { self.passed as f64 - (cap * age.as_secs_f64()).floor() } else { 0.0 };
        unearned - self.carried as f64
    }
}
