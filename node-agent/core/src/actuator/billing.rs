//! What one direction is billed for a sample, and how much of its caps it uses.
//!
//! The kernel lets a time slice or a large request through at once and then stalls. Billing that at the rate of the
//! cap keeps the sawtooth out of the tenant's balance. Variables that end in `_time` are seconds of the cap.

use crate::usage::Usage;

/// Using this part of a cap counts as filling it.
const FULL: f64 = 0.9;
/// It takes this many seconds of use beyond that part to fill a cap, or under it to leave one unused.
const MARGIN: f64 = 0.02;

/// One sample, with times in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub usage: Usage,
    /// What it takes of the tighter cap.
    pub time: f64,
    pub elapsed: f64,
    /// The part of `elapsed` in which the cap can have paid for it: less if it is known to have come just now.
    pub payable: f64,
    pub slice: f64,
    /// What a mean request takes of the tighter cap.
    pub request_time: f64,
    /// The most requests that the counters can be ahead of the cap by, beyond a slice.
    pub most_ahead: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Billing {
    /// Counted, and not yet billed because the cap's time for it has not passed.
    unpaid: Usage,
    unpaid_time: f64,
    unused_time: f64,
    pressure_time: f64,
    was_busy: bool,
    /// It uses so much of its caps that requests probably wait.
    pub is_full: bool,
    /// It has left its caps unused for longer than its requests can explain.
    pub is_slack: bool,
}

impl Billing {
    /// Takes a sample, at whose end requests were seen `waiting` or not, and returns what to bill.
    pub fn observe(&mut self, sample: Sample, waiting: bool) -> Usage {
        let Sample { elapsed, slice, request_time, .. } = sample;
        let (usage, time) = (self.unpaid + sample.usage, self.unpaid_time + sample.time);
        let paid_time = time.min(sample.payable.max(time - slice - request_time * sample.most_ahead));
        let paid = if time > 0.0 { paid_time / time } else { 1.0 };
        (self.unpaid, self.unpaid_time) = (usage * (1.0 - paid), time - paid_time);

        // A load that woke late in the sample has had only one slice to fill.
        let span = if self.was_busy { elapsed.max(slice) } else { slice };
        // A slow device spreads each slice over several short samples, so that none of them looks full.
        self.pressure_time = (self.pressure_time + paid_time.min(elapsed) - FULL * elapsed).clamp(0.0, MARGIN);
        self.is_full =
            time > 0.0 && (time + request_time.min(slice / 2.0) >= FULL * span || self.pressure_time >= MARGIN);
        self.unused_time =
            if waiting || self.is_full { 0.0 } else { (self.unused_time + FULL * elapsed - paid_time).max(0.0) };
        self.is_slack = self.unused_time > MARGIN + 1.5 * request_time;
        self.was_busy = sample.time > 0.0;
        usage * paid
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is billed, and whether the cap is full or slack, for samples of 25 ms under 1,000 requests a second.
    fn bills(requests: &[f64]) -> Vec<(f64, bool, bool)> {
        let mut billing = Billing::default();
        let bill = |requests: &f64| {
            let sample = Sample {
                usage: Usage { charge: *requests, ..Usage::default() },
                time: requests / 1000.0,
                elapsed: 0.025,
                payable: 0.025,
                slice: 0.1,
                request_time: 0.001,
                most_ahead: 1.0,
            };
            (billing.observe(sample, false).charge.round(), billing.is_full, billing.is_slack)
        };
        requests.iter().map(bill).collect()
    }

    #[test]
    fn a_slice_is_billed_evenly_and_the_stall_after_it_is_no_slack() {
        let held = (25.0, false, false);
        assert_eq!(bills(&[100.0, 0.0, 0.0, 0.0, 0.0]), [(25.0, true, false), held, held, held, (0.0, false, true)]);
    }

    #[test]
    fn a_load_under_its_cap_is_billed_at_once_and_does_not_fill_it() {
        assert!(bills(&[20.0; 40]).iter().all(|(charge, is_full, _)| *charge == 20.0 && !is_full));
    }

    #[test]
    fn a_load_that_just_keeps_up_with_its_cap_fills_it() {
        assert_eq!(bills(&[25.0; 10]).last(), Some(&(25.0, true, false)));
    }

    #[test]
    fn what_no_slice_explains_is_billed_at_once() {
        assert_eq!(bills(&[1000.0]), [(899.0, true, false)]);
    }
}
