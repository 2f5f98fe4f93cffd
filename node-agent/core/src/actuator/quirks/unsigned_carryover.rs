//! Linux 6.1 to 6.5 keep the carryover unsigned.
//!
//! If a cap's debt is more than a time slice of it, the sum wraps, and the cap does not bind for a slice. What passes
//! then is more debt, so the next write wraps too. Four rules prevent that:
//!
//! 1. A cap always covers its debt. One that has wrapped all the same is raised to cover it, and falls from there. No
//!    other cap falls in that write, since it may have wrapped unseen.
//! 2. A new slice comes with a whole slice of debt. So a cap does not fall when one may be about to begin, and just after
//!    a write it falls only as far as if the flow had taken all of that write's slice.
//! 3. The IOPS cap falls one step behind the byte cap, so that it holds the flow if that one wraps.
//! 4. A wrap that the other cap hides shows only as overshoot. Writes then stop until the kernel has cleared it.

use std::time::Duration;

use crate::actuator::caps::{CapRates, DEEP_CUT};
use crate::actuator::debt::{Debt, Window};
use crate::actuator::time_slice;

/// A write may land this late, as a part of the slice.
const LATENESS: f64 = 0.25;
/// On a busy virtual machine the kernel's clock ticks late, so a write finds less earned. This part of a slice is allowed
/// for that. It is no fixed time, since that would leave a short slice no room for any cut.
const LATE_TICKS: f64 = 0.08;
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
    let granted = proof * slices * slice * window.rate + debt.credit;
    used > 0.0 && debt.used - debt.early + used > granted + largest_request
}

/// The least debt of a cap that has wrapped: more than a slice at the last write, and all that has passed since.
pub fn least_debt(debt: &Debt, window: Window) -> f64 {
    window.advance() + debt.used - window.rate * window.since_write
}

/// The lowest cap that does not wrap with this much debt.
pub fn cover(debt: f64, window: Window) -> f64 {
    (debt / window.slice).ceil()
}

/// `debt`, and for a deep cut what [`LATE_TICKS`] would add to it. The small cuts of pacing have no room for that.
pub fn with_late_ticks(debt: f64, window: Window) -> f64 {
    if debt > 0.0 && debt < DEEP_CUT * window.advance() { debt + LATE_TICKS * window.advance() } else { debt }
}

/// Whether a throttled flow's slice may end before a write lands.
pub fn slice_may_end(window: Window) -> bool {
    window.since_write > (1.0 - LATENESS) * window.slice
}

/// What a throttled flow may owe, whatever has been counted, while it may still be taking what the last write released.
pub fn uncounted_debt(window: Window) -> f64 {
    let left = window.slice - window.since_write;
    if window.since_write < LATENESS * window.slice { window.rate * left + window.error() } else { 0.0 }
}

/// Whether pacing was `suspended` so recently that a hidden wrap may not be repaid yet.
pub fn is_settling(suspended: Option<Duration>) -> bool {
    suspended.is_some_and(|age| age < SETTLING)
}

/// The IOPS cap of `next`. While the byte cap falls by much, it falls no lower than `least`.
pub fn iops_cap_behind(present: CapRates, next: CapRates, least: f64) -> f64 {
    let falls = next.bytes < present.bytes / PROOF && present.requests.is_finite();
    if falls { next.requests.max(least.ceil().min(present.requests)) } else { next.requests }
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
    fn credit_that_is_spent_is_no_wrap() {
        let mut debt = Debt::default();
        debt.credit = 300.0;
        assert_eq!([400.0, 500.0].map(|used| has_wrapped(&debt, used, WINDOW, 1.0, PROOF)), [false, true]);
    }

    #[test]
    fn the_iops_cap_stays_behind_a_byte_cap_that_falls() {
        let next = |bytes, least| iops_cap_behind([1000.0, bytes].into(), [100.0, 8e5].into(), least);
        assert_eq!([next(8e6, 2000.0), next(8e6, 600.0), next(8e5, 600.0)], [1000.0, 600.0, 100.0]);
    }

    #[test]
    fn a_deep_cut_allows_for_a_clock_that_is_behind() {
        assert_eq!([0.0, 50.0, 90.0].map(|debt| with_late_ticks(debt, WINDOW)), [0.0, 58.0, 90.0]);
    }
}
