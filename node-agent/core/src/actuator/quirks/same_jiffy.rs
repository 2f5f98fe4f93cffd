//! On Linux 6.18 a second write within one jiffy erases the carryover.
//!
//! That gives a time slice away, or restarts the wait of a large request. So writes keep their distance. On cgroup v1
//! each cap has a file of its own, and so only one cap changes at a time.

use std::time::Duration;

use crate::actuator::caps::CapRates;
use crate::cost::Direction;
use crate::keyed::{DIRECTIONS, PerDirection, UNITS, Unit};

/// The least time between two writes. It also lets the requests that one write releases show in a sample.
pub fn spacing(jiffy: Duration) -> Duration {
    (jiffy + Duration::from_millis(1)).max(Duration::from_micros(6500))
}

/// `present`, with the one cap of `next` that differs and has the highest `priority`.
pub fn one_cap<P: Ord>(
    present: PerDirection<CapRates>,
    next: PerDirection<CapRates>,
    priority: impl Fn(Direction, Unit) -> P,
) -> PerDirection<CapRates> {
    let caps = DIRECTIONS.into_iter().flat_map(|direction| UNITS.map(|unit| (direction, unit)));
    let changes = caps.filter(|(direction, unit)| present[*direction][*unit] != next[*direction][*unit]);
    let mut caps = present;
    if let Some((direction, unit)) = changes.max_by_key(|(direction, unit)| priority(*direction, *unit)) {
        caps[direction][unit] = next[direction][unit];
    }
    caps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_cap_that_differs_is_changed() {
        let caps = |read: [f64; 2], write: [f64; 2]| PerDirection { read: read.into(), write: write.into() };
        let (present, next) = (caps([10.0, 10.0], [10.0, 10.0]), caps([50.0, 10.0], [20.0, 30.0]));
        assert_eq!(
            one_cap(present, next, |direction, _| direction == Direction::Read),
            caps([50.0, 10.0], [10.0, 10.0])
        );
    }

    #[test]
    fn two_writes_never_share_a_jiffy() {
        assert!([1, 4, 10].map(Duration::from_millis).into_iter().all(|jiffy| spacing(jiffy) > jiffy));
    }
}
