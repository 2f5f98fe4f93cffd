//! Tells a flow that waits from one that thinks, and stops pacing when that goes wrong.

use std::time::Duration;

/// How often a throttle is sampled while it [asks for that](super::Throttle::needs_fast_samples).
pub const FAST_SAMPLE: Duration = Duration::from_millis(4);

/// The part of the longest pause that is left after a sample with several requests.
const PAUSE_DECAY: f64 = 0.8;
/// Overshoot up to this part of the rate is left to the tenant's balance.
const TOLERATED: f64 = 0.15;
/// Pacing is suspended when it has given away this many seconds of the cap beyond that.
const MOST_GIVEN: f64 = 0.25;
/// The first suspension, and the longest. Each that follows soon after another is twice as long.
const SUSPENSIONS: (Duration, Duration) = (Duration::from_millis(600), Duration::from_secs(60));

/// A paced flow that gains this many seconds of its cap between two silences has had its debt forgiven. On a slow disk
/// that takes many samples.
const FORGIVEN: f64 = 0.04;
/// The first pause of eager pacing, and the longest. Each is four times the last.
const EAGER_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));
/// Once eager pacing has worked for this long, it suits the load, and its next pause is a first one again.
const EAGER_PROVEN: Duration = Duration::from_secs(20);

/// How much processor time a throttle may spend on pacing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pacing {
    /// None: the kernel releases a time slice at once.
    Off,
    /// A write after each sample in which the flow was silent, which is about every 8 ms.
    #[default]
    Normal,
    /// A write at each sample, for a flow that always has requests waiting. Its neighbours on a disk gain from that.
    Fine,
}

/// Whether a write may follow the requests that the last one released at once, without a silent sample between.
///
/// That is safe for a flow with a deep queue, which no counter shows. So it is tried, and paused when
/// a write finds nothing waiting. A deep queue can also sit in a full disk and not in the throttle. Each write then gives a
/// little away, so any overshoot stops eager writes until the flow has been silent again.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Eagerness {
    was_silent: bool,
    /// The seconds of the cap that the flow has gained since an eager write, with no silence between.
    gained_time: f64,
    left: Duration,
    last: Duration,
    /// How long it has been paced eagerly since the last pause.
    worked: Duration,
}

impl Eagerness {
    /// Takes the seconds of the cap by which a flow overshot in one sample, and whether it was paced `eagerly`.
    pub fn observe(&mut self, elapsed: Duration, overshoot_time: f64, eagerly: bool, silent: bool) {
        self.left = self.left.saturating_sub(elapsed);
        if eagerly || self.gained_time > 0.0 {
            self.gained_time += overshoot_time;
        }
        if eagerly {
            self.worked = self.worked.saturating_add(elapsed);
        }
        if self.gained_time > FORGIVEN {
            let again = self.worked < EAGER_PROVEN;
            self.last = if again { (self.last * 4).clamp(EAGER_PAUSES.0, EAGER_PAUSES.1) } else { EAGER_PAUSES.0 };
            (self.left, self.gained_time, self.worked) = (self.last, 0.0, Duration::ZERO);
        }
        self.was_silent = silent || (self.was_silent && self.gained_time == 0.0);
        if silent {
            self.gained_time = 0.0;
        }
    }

    pub fn is_on(&self) -> bool {
        self.was_silent && self.left.is_zero()
    }
}

/// How long one direction has been silent, beside the pauses that it makes by itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct Silence {
    pub length: Duration,
    longest_pause: Duration,
}

impl Default for Silence {
    fn default() -> Self {
        Self { length: Duration::MAX, longest_pause: Duration::ZERO }
    }
}

impl Silence {
    /// Takes a sample. A silence that ends with no write, and well within a time slice, was the load's own pause.
    pub fn observe(&mut self, elapsed: Duration, requests: u64, since_write: Duration, slice: Duration) {
        if requests == 0 {
            self.length = self.length.saturating_add(elapsed);
            return;
        }
        let ended = std::mem::take(&mut self.length);
        if requests > 1 {
            self.longest_pause = self.longest_pause.mul_f64(PAUSE_DECAY);
        }
        if ended <= slice / 2 && since_write > ended + elapsed {
            self.longest_pause = self.longest_pause.max(ended);
        }
    }

    pub fn has_pauses(&self) -> bool {
        self.longest_pause >= FAST_SAMPLE / 2
    }

    /// Whether it has lasted longer than the load pauses by itself.
    pub fn is_unusual(&self) -> bool {
        self.length >= self.longest_pause + FAST_SAMPLE / 2
    }
}

/// Suspends pacing for a flow that keeps gaining from it, because the writes find nothing waiting.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Suspension {
    given_time: f64,
    left: Duration,
    last: Duration,
    since_last: Duration,
}

impl Suspension {
    /// Takes the seconds of the cap by which a paced flow overshot in one sample.
    pub fn observe(&mut self, elapsed: Duration, overshoot_time: f64) {
        self.left = self.left.saturating_sub(elapsed);
        self.since_last = self.since_last.saturating_add(elapsed);
        self.given_time = (self.given_time + overshoot_time - TOLERATED * elapsed.as_secs_f64()).max(0.0);
        if self.given_time > MOST_GIVEN {
            let again = self.since_last < 2 * self.last + SUSPENSIONS.0;
            let length = if again { (self.last * 2).clamp(SUSPENSIONS.0, SUSPENSIONS.1) } else { SUSPENSIONS.0 };
            *self = Self { left: length, last: length, ..Self::default() };
        }
    }

    /// How long the present suspension has lasted.
    pub fn age(&self) -> Option<Duration> {
        self.is_active().then_some(self.since_last)
    }

    pub fn is_active(&self) -> bool {
        !self.left.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the silence is unusual after these samples, the first of which follows a write.
    fn is_unusual(requests: &[u64]) -> bool {
        let mut silence = Silence::default();
        for (count, requests) in (1..).zip(requests) {
            silence.observe(FAST_SAMPLE, *requests, FAST_SAMPLE * count, Duration::from_millis(100));
        }
        silence.is_unusual()
    }

    #[test]
    fn a_load_that_thinks_must_be_silent_for_longer() {
        assert!(is_unusual(&[5, 5, 0]));
        assert!(!is_unusual(&[1, 0, 0, 1, 0, 0]));
        assert!(is_unusual(&[1, 0, 0, 1, 0, 0, 0]));
    }

    #[test]
    fn one_pause_of_a_fast_load_is_soon_forgotten() {
        assert!(is_unusual(&[9, 0, 0, 9, 9, 9, 9, 9, 9, 9, 9, 0]));
    }

    #[test]
    fn eager_pacing_pauses_for_longer_each_time_that_a_debt_is_forgiven_unless_it_had_worked_for_long() {
        let mut eagerness = Eagerness::default();
        let pauses = [1, 1, 1, 30].map(|seconds| {
            eagerness.observe(Duration::from_secs(seconds), 0.001, true, true);
            eagerness.observe(FAST_SAMPLE, 0.1, true, true);
            assert!(!eagerness.is_on());
            let pause = eagerness.left;
            eagerness.observe(pause, 0.0, false, true);
            assert!(eagerness.is_on());
            pause.as_secs()
        });
        assert_eq!(pauses, [1, 4, 16, 1]);
    }

    #[test]
    fn a_forgiven_debt_is_noticed_when_a_slow_disk_spreads_it_over_many_samples() {
        let mut eagerness = Eagerness::default();
        eagerness.observe(FAST_SAMPLE, 0.0, false, true);
        (0..12).for_each(|_| eagerness.observe(FAST_SAMPLE, 0.005, eagerness.is_on(), false));
        eagerness.observe(FAST_SAMPLE, 0.0, false, true);
        assert!(!eagerness.is_on());
    }

    #[test]
    fn after_any_overshoot_eager_pacing_waits_for_a_silence() {
        let mut eagerness = Eagerness::default();
        let on = [(0.0, true), (0.0, false), (0.001, false), (0.0, false), (0.0, true)].map(|(overshoot, silent)| {
            eagerness.observe(FAST_SAMPLE, overshoot, true, silent);
            eagerness.is_on()
        });
        assert_eq!(on, [true, true, false, false, true]);
    }

    #[test]
    fn pacing_is_suspended_for_longer_each_time_that_it_gives_too_much_away() {
        let mut suspension = Suspension::default();
        suspension.observe(FAST_SAMPLE, 0.1);
        assert!(!suspension.is_active());
        let lengths = [(); 3].map(|()| {
            suspension.observe(suspension.left, 1.0);
            suspension.left.as_millis()
        });
        assert_eq!(lengths, [600, 1200, 2400]);
    }
}
