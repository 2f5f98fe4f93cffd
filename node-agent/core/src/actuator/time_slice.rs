//! Finds the length of the kernel's time slice, from the rhythm in which a throttled flow is let through.
//!
//! It is 100 ms, or on some kernels 20 ms for disks that do not rotate. Pacing shows no rhythm, but with too long a slice
//! in mind it does not last, because the flow never seems to run out of room. A load can have such a rhythm by itself,
//! so the short slice is given up as soon as the flow gets further ahead than that allows.

use std::time::Duration;

pub(super) const LONG: Duration = Duration::from_millis(100);
const SHORT: Duration = Duration::from_millis(20);
/// This many periods in a row must agree.
const PERIODS: u8 = 3;
/// Fewer requests than this have the rhythm of the load, or of the cap.
const LEAST_BURST: u64 = 4;
/// A shorter silence may be no more than two samples in a row, and a longer sample does not show when a burst began.
const RESOLUTION: Duration = Duration::from_millis(6);

#[derive(Clone, Copy, Debug)]
pub(super) struct TimeSlice {
    pub length: Duration,
    /// Since the present burst began, and its requests; `None` if a write has come between.
    burst: Option<(Duration, u64)>,
    silence: Duration,
    /// How many periods in a row were short.
    short_periods: u8,
}

impl Default for TimeSlice {
    fn default() -> Self {
        Self { length: LONG, burst: None, silence: Duration::ZERO, short_periods: 0 }
    }
}

impl TimeSlice {
    /// Takes a sample of a throttled flow.
    pub fn observe(&mut self, elapsed: Duration, requests: u64) {
        let begins = requests > 0 && self.silence >= RESOLUTION;
        self.silence = if requests == 0 { self.silence.saturating_add(elapsed) } else { Duration::ZERO };
        self.burst = self.burst.map(|(age, count)| (age + elapsed, if begins { count } else { count + requests }));
        if !begins {
            return;
        }
        let period = self.burst.replace((Duration::ZERO, requests)).filter(|(_, count)| *count >= LEAST_BURST);
        let short = elapsed <= RESOLUTION && period.is_some_and(|(period, _)| period.abs_diff(SHORT) <= SHORT / 4);
        self.short_periods = if short { self.short_periods.saturating_add(1) } else { 0 };
        if self.short_periods >= PERIODS {
            self.length = SHORT;
        }
    }

    /// Takes note that more has passed than a slice of the present length allows.
    pub fn exceeded(&mut self) {
        (self.length, self.short_periods) = (LONG, 0);
    }

    /// Takes note of a write, which starts a slice out of turn.
    pub fn written(&mut self) {
        (self.burst, self.short_periods) = (None, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The length, after `requests` have passed in every `period`th sample of 4 ms.
    fn watch(slice: &mut TimeSlice, period: u32, requests: u64) -> u128 {
        for sample in 0..200 {
            slice.observe(Duration::from_millis(4), if sample % period == 0 { requests } else { 0 });
        }
        slice.length.as_millis()
    }

    #[test]
    fn it_follows_the_rhythm_of_bursts_and_not_that_of_single_requests() {
        let slice = &mut TimeSlice::default();
        assert_eq!([watch(slice, 5, 1), watch(slice, 25, 100), watch(slice, 5, 20)], [100, 100, 20]);
        slice.exceeded();
        assert_eq!(slice.length, LONG);
    }

    #[test]
    fn an_empty_sample_just_after_a_long_one_is_no_rhythm() {
        let slice = &mut TimeSlice::default();
        for _ in 0..10 {
            slice.observe(Duration::from_millis(24), 100);
            slice.observe(Duration::from_micros(50), 0);
        }
        assert_eq!(slice.length, LONG);
    }
}
