//! On a busy node a write lands late, and on Linux 6.1 to 6.5 that defeats the rules against a
//! [wrap](super::unsigned_carryover).
//!
//! Those rules choose the moment of a cut, and raise a cap that has wrapped. If writes are late, each cut may wrap again
//! from a higher cap, without end. But the kernel mends a wrap by itself, if the other cap holds the flow and nobody
//! writes. So while writes are late, a throttle does not pace, lowers one cap of a direction at a time, and then waits
//! until any debt has been repaid. It raises caps only if both have wrapped. This suits small requests alone, since
//! the IOPS cap is far too loose to hold large ones.

use std::time::Duration;

use crate::actuator::caps::CapRates;
use crate::actuator::debt::{Debt, Window};
use crate::keyed::PerUnit;

/// Writes are late from when their smoothed delay is over the first of these seconds, until it is under the second.
const LATE: (f64, f64) = (0.010, 0.004);
/// The weight of the last write in that delay, and the most seconds that it counts for. It takes four late writes,
/// because these rules lower caps slowly, and a moment of overload is over sooner without them.
const WEIGHT: f64 = 0.125;
const LONGEST: f64 = 0.03;
/// Without writes, the delay falls to about a third in this many seconds.
const MEMORY: f64 = 10.0;
/// A busy cap falls by at most this factor at once, which bounds the stall after a wrap.
pub const DEEPEST_CUT: f64 = 3.0;
/// A flow that has been silent for less than this may be in that stall.
pub const LONGEST_STALL: Duration = Duration::from_secs(1);
/// A late write leaves credit too, so a cap has wrapped only if it lets this many times its grants through.
pub const PROOF: f64 = 4.0;
/// A wrap is over after the first of these many slices. One that has let too much through can last until the second.
const WRAP_ENDS: (f64, f64) = (1.5, 3.5);

/// How late the writes have been.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lateness {
    delay: f64,
    pub is_late: bool,
}

impl Lateness {
    pub fn observe(&mut self, elapsed: Duration) {
        self.delay *= (-elapsed.as_secs_f64() / MEMORY).exp();
        self.is_late = self.delay > if self.is_late { LATE.1 } else { LATE.0 };
    }

    pub fn landed_after(&mut self, delay: Duration) {
        self.delay += WEIGHT * (delay.as_secs_f64().min(LONGEST) - self.delay);
    }
}

/// Whether a sample of `elapsed` seconds shows that no cap owes more than a slice: a request has passed after any wrap
/// has ended, or the time has paid for all that passed.
pub fn is_repaid(debts: &PerUnit<Debt>, windows: PerUnit<Window>, elapsed: f64, any_passed: bool) -> bool {
    let Window { since_write, slice, .. } = windows.bytes;
    let exceeds = |(debt, window): (&Debt, &Window)| debt.used - debt.early > window.rate * (since_write + slice);
    let wrap_ends = slice * if debts.iter().zip(windows.iter()).any(exceeds) { WRAP_ENDS.1 } else { WRAP_ENDS.0 };
    let paid_for = debts.iter().all(|debt| debt.most == 0.0);
    since_write >= wrap_ends && (paid_for || (any_passed && since_write - elapsed >= wrap_ends))
}

/// `next`, with only the deeper of its falls. The kernel rounds what an IOPS cap earns down, so that one needs room for a
/// further request if it is to hold the flow.
pub fn one_fall_at_a_time(present: CapRates, next: CapRates, slice: Duration) -> CapRates {
    if next.bytes >= present.bytes || present.requests.is_infinite() {
        next
    } else if next.requests / present.requests < next.bytes / present.bytes {
        CapRates { bytes: present.bytes, ..next }
    } else {
        CapRates { requests: next.requests.max(present.requests + (1.0 / slice.as_secs_f64()).round()), ..next }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_late_writes_begin_it_and_nine_prompt_ones_end_it() {
        let mut lateness = Lateness::default();
        let late = [(3, 250), (1, 250), (8, 0), (1, 0)].map(|(writes, millis)| {
            for _ in 0..writes {
                lateness.landed_after(Duration::from_millis(millis));
                lateness.observe(Duration::ZERO);
            }
            lateness.is_late
        });
        assert_eq!(late, [false, true, true, false]);
    }

    #[test]
    fn only_the_deeper_fall_is_made() {
        let next = |caps: [f64; 2]| one_fall_at_a_time([60.0, 6e5].into(), caps.into(), Duration::from_millis(100));
        assert_eq!([next([20.0, 3e5]), next([30.0, 2e5])], [[20.0, 6e5].into(), [70.0, 2e5].into()]);
    }
}
