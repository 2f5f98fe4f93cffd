//! The kernel's own state of one throttle, as the probe or the simulator reads it.

use std::time::Duration;

use super::caps::{CapRates, Caps};
use crate::keyed::{PerDirection, PerUnit};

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

impl Look {
    /// `caps`, with none falling from `present` further than it can now.
    ///
    /// **A cap always covers what is owed:** one slice of it is at least that much. Under a lower cap a flow would
    /// stall for many slices, and on Linux 6.1 to 6.5, whose carryover is unsigned, it would not be limited at all.
    /// What is owed jumps with each slice, so a write that may be late applies this to a look of its own.
    pub fn cover(&self, caps: Caps, present: Caps) -> Caps {
        let (caps, present) = (caps.rates(), present.rates());
        Caps::of(PerDirection::from_fn(|direction| {
            let (least, present) = (self.queues[direction].at_stake(present[direction]), present[direction]);
            let least = least.map(|owed| if self.carries { cover(owed, self.slice.as_secs_f64()) } else { 0.0 });
            PerUnit::from_fn(|unit| caps[direction][unit].max(least[unit].min(present[unit])))
        }))
    }
}

/// The lowest cap of which one `slice` is `owed`.
pub(super) fn cover(owed: f64, slice: f64) -> f64 {
    (owed / slice - 1e-6).ceil()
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
    /// What writes have carried over: unused, or if negative owed. A write that finds nothing waiting
    /// retains it.
    pub carried: i64,
}

impl Queue {
    /// What has passed beyond what `caps` have earned. It is negative if less has.
    pub(super) fn owed(&self, caps: CapRates) -> CapRates {
        let counts = PerUnit { requests: self.requests, bytes: self.bytes };
        PerUnit::from_fn(|unit| {
            let unearned = counts[unit].passed as f64 - (caps[unit] * self.age.as_secs_f64()).floor();
            (if caps[unit].is_finite() { unearned } else { 0.0 }) - counts[unit].carried as f64
        })
    }

    /// What a write would carry into the next slice.
    pub(super) fn at_stake(&self, caps: CapRates) -> CapRates {
        let retained = PerUnit { requests: self.requests, bytes: self.bytes }.map(|count| -count.carried as f64);
        if self.waiting > 0 { self.owed(caps) } else { retained }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::actuator::Cap;

    #[test]
    fn a_cap_falls_as_far_as_time_has_paid_for_its_slice_or_at_once_if_nothing_waits() {
        let caps = |iops| Caps { read: Cap { iops: Some(iops), bytes: None }, ..Caps::default() };
        let lowest = |waiting, millis, carried| {
            let (age, requests) = (Duration::from_millis(millis), Count { passed: 100, carried });
            let read = Queue { waiting, age, requests, ..Queue::default() };
            let queues = PerDirection { read, write: Queue::default() };
            let look = Look { queues, release_in: Duration::ZERO, slice: Duration::from_millis(100), carries: true };
            look.cover(caps(10), caps(1000)).read.iops
        };
        assert_eq!(
            [lowest(1, 0, 0), lowest(1, 60, 0), lowest(0, 0, 0), lowest(0, 0, -30)],
            [1000, 400, 10, 300].map(Some)
        );
    }
}
