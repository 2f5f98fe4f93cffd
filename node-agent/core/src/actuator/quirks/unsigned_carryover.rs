//! Linux 6.1 to 6.5 keep the carryover unsigned.
//!
//! If a cap's debt is more than a time slice of it, the sum wraps, and the cap does not bind for a slice. What passes
//! then is more debt, so the next write wraps too. Four rules prevent that:
//!
//! 1. A cap always covers its debt. One that has wrapped all the same is raised to cover it, and falls from there. No
//!    other cap falls in that write, since it may have wrapped unseen.
//! 2. A cap does not fall when a new slice may be about to begin, since that would come with a whole slice of debt.
//! 3. A direction's caps fall one at a time, so that the other holds the flow if one wraps.
//! 4. A wrap that the other cap hides shows only as overshoot. Writes then stop until the kernel has cleared it.

use std::time::Duration;

use crate::actuator::caps::CapRates;
use crate::actuator::debt::{Debt, Window};
use crate::actuator::time_slice;

/// A write may land this late, as a part of the slice.
const LATENESS: f64 = 0.25;
/// A cap that has let this many times its grants through does not bind.
pub const PROOF: f64 = 1.3;
/// A slice, to clear the carryover, and then the time to repay the overshoot that suspends pacing.
const SETTLING: Duration = Duration::from_millis(550);

/// The most seconds of the cap that one wrap counts for, towards suspending pacing. A cap that was raised to cover a
/// wrap comes down fastest under pacing, so only wraps that keep coming suspend it.
pub const ONE_WRAP: f64 = 0.1;

/// Whether a cap has let more through than it can grant.
pub fn has_wrapped(debt: &Debt, used: f64, window: Window, largest_request: f64, proof: f64) -> bool {
    // A slice that is longer than was thought must not pass for a wrap, since raising the cap would feed that.
    let slice = time_slice::LONG.as_secs_f64();
    let slices = (window.since_write / slice).floor() + 1.0;
    used > 0.0 && debt.used - debt.early + used > proof * slices * slice * window.rate + largest_request
}

/// The least debt of a cap that has wrapped: more than a slice at the last write, and all that has passed since.
pub fn least_debt(debt: &Debt, window: Window) -> f64 {
    window.advance() + debt.used - window.rate * window.since_write
}

/// The lowest cap that does not wrap with this much debt.
pub fn cover(debt: f64, window: Window) -> f64 {
    (debt / window.slice).ceil()
}

/// Whether a throttled flow's slice may end before a write lands.
pub fn slice_may_end(window: Window) -> bool {
    window.since_write > (1.0 - LATENESS) * window.slice
}

/// Whether pacing was `suspended` so recently that a hidden wrap may not be repaid yet.
pub fn is_settling(suspended: Option<Duration>) -> bool {
    suspended.is_some_and(|age| age < SETTLING)
}

/// `next`, with the IOPS cap left as it is while the byte cap falls by much.
pub fn one_fall_at_a_time(present: CapRates, next: CapRates) -> CapRates {
    let falls = next.bytes < present.bytes / PROOF && present.requests.is_finite();
    CapRates { requests: if falls { next.requests.max(present.requests) } else { next.requests }, ..next }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Window = Window { rate: 1000.0, slice: 0.1, jiffy: 0.004, since_write: 0.004 };

    #[test]
    fn more_than_a_slice_is_a_wrap_unless_one_large_request_explains_it() {
        let wrapped = |used, largest| has_wrapped(&Debt::default(), used, WINDOW, largest, PROOF);
        assert_eq!([wrapped(100.0, 1.0), wrapped(400.0, 1.0), wrapped(400.0, 400.0)], [false, true, false]);
    }

    #[test]
    fn the_iops_cap_holds_while_the_byte_cap_falls() {
        assert_eq!(one_fall_at_a_time([1000.0, 8e6].into(), [100.0, 8e5].into()), [1000.0, 8e5].into());
        assert_eq!(one_fall_at_a_time([1000.0, 8e5].into(), [100.0, 8e5].into()), [100.0, 8e5].into());
    }
}
