//! What one direction is billed for a sample, and whether it counts as throttled.
//!
//! The kernel lets a time slice or a large request through at once and then stalls. Billing that at the rate of the
//! cap keeps the sawtooth out of the tenant's balance, and shows the stall as throttling and not as idleness.
//! Variables that end in `_time` are seconds of the cap.

use super::caps::{CapRates, NO_CAPS};
use super::mix::Load;
use crate::usage::Usage;

/// Using this part of a cap counts as being held by it.
const FULL: f64 = 0.9;
/// A throttled direction is free again once it has left this many seconds of its cap unused.
const MOST_UNUSED: f64 = 0.025;
/// A free direction is throttled once it has used this many seconds beyond the part [`FULL`].
const LEAST_PRESSURE: f64 = 0.015;
/// A request that takes more seconds of the cap than this is billed over several intervals.
pub(super) const SLOW_REQUEST: f64 = 0.15;
/// The most requests that are taken to be waiting, where the counters include those.
const DEEPEST_QUEUE: f64 = 256.0;

/// One sample, with times in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub load: Load,
    pub elapsed: f64,
    /// The part of `elapsed` in which the cap can have paid for it: less if it is known to have come just now.
    pub payable: f64,
    pub caps: CapRates,
    pub slice: f64,
    /// What a mean request takes of the cap.
    pub request_time: f64,
    pub counts_queued: bool,
    /// Requests are known to wait, although little passes.
    pub waiting: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Bill {
    pub usage: Usage,
    /// The seconds of the cap that passed beyond what the kernel can grant in advance.
    pub overshoot_time: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Billing {
    /// Counted, and not yet billed because the cap's time for it has not passed.
    owed: Load,
    /// The caps during the last sample.
    caps: CapRates,
    unused_time: f64,
    pressure_time: f64,
    was_idle: bool,
    pub throttled: bool,
}

impl Default for Billing {
    fn default() -> Self {
        Self {
            owed: Load::default(),
            caps: NO_CAPS,
            unused_time: 0.0,
            pressure_time: 0.0,
            was_idle: true,
            throttled: false,
        }
    }
}

impl Billing {
    pub fn observe(&mut self, sample: Sample) -> Bill {
        let Sample { load, elapsed, payable, caps, slice, request_time, .. } = sample;
        let earlier = std::mem::replace(&mut self.caps, caps);
        let slow = request_time > SLOW_REQUEST;
        let most_owed_time = slice + request_time * if sample.counts_queued && slow { DEEPEST_QUEUE } else { 1.0 };
        // A lower cap does not stretch what was granted under the last one: a load that has stopped must show soon.
        let stretch =
            if slow { 0.0 } else { (self.owed.seconds_under(caps) - self.owed.seconds_under(earlier)).max(0.0) };
        self.owed = self.owed.plus(load);
        let owed_time = self.owed.seconds_under(caps);
        let overshoot_time = (owed_time - most_owed_time - elapsed - stretch).max(0.0);
        let paid_time = owed_time.min((payable + stretch).max(owed_time - most_owed_time));
        let paid = if owed_time > 0.0 { paid_time / owed_time } else { 1.0 };
        let usage = self.owed.usage * paid;
        self.owed = self.owed.scaled(1.0 - paid);

        if self.throttled {
            let unused_time = if sample.waiting { 0.0 } else { FULL * elapsed - (paid_time - stretch).max(0.0) };
            (self.unused_time, self.pressure_time) = ((self.unused_time + unused_time).max(0.0), 0.0);
            self.throttled = self.unused_time <= MOST_UNUSED + 1.5 * request_time && caps != NO_CAPS;
        } else {
            // A load that woke late in the sample has had only one slice to fill.
            let span = if self.was_idle { slice } else { elapsed.max(slice) };
            // A slow device spreads each slice over several short samples, so that none of them looks full.
            self.pressure_time = (self.pressure_time + paid_time.min(elapsed) - FULL * elapsed).max(0.0);
            self.unused_time = 0.0;
            let full = owed_time + request_time.min(slice / 2.0) >= FULL * span;
            self.throttled = owed_time > 0.0 && (full || self.pressure_time >= LEAST_PRESSURE);
        }
        self.was_idle = load.requests == 0.0;
        Bill { usage, overshoot_time }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyed::PerUnit;

    /// What is billed, and whether it is throttled, for samples of 25 ms under a cap of 1,000 requests a second.
    fn bills(requests: &[f64]) -> Vec<(f64, bool)> {
        let mut billing = Billing::default();
        let bill = |requests: &f64| {
            let bill = billing.observe(Sample {
                load: Load {
                    usage: Usage { charge: *requests, ..Usage::default() },
                    requests: *requests,
                    pieces: *requests,
                },
                elapsed: 0.025,
                payable: 0.025,
                caps: PerUnit { requests: 1000.0, ..NO_CAPS },
                slice: 0.1,
                request_time: 0.001,
                counts_queued: false,
                waiting: false,
            });
            (bill.usage.charge.round(), billing.throttled)
        };
        requests.iter().map(bill).collect()
    }

    #[test]
    fn a_slice_is_billed_evenly_and_the_stall_after_it_is_throttling() {
        let held = (25.0, true);
        assert_eq!(bills(&[100.0, 0.0, 0.0, 0.0, 0.0, 0.0]), [held, held, held, held, (0.0, true), (0.0, false)]);
    }

    #[test]
    fn a_load_under_its_cap_is_billed_at_once_and_is_not_throttled() {
        assert!(bills(&[20.0; 40]).iter().all(|bill| *bill == (20.0, false)));
    }

    #[test]
    fn a_load_that_just_keeps_up_with_its_cap_is_throttled() {
        assert_eq!(bills(&[25.0; 10]).last(), Some(&(25.0, true)));
    }

    #[test]
    fn what_no_slice_explains_is_billed_at_once() {
        assert_eq!(bills(&[1000.0]), [(899.0, true)]);
    }
}
