//! When the throttles get their turns: once a tick, early in a jiffy, and only while some want one.

use std::time::{Duration, Instant};

use iorm_core::actuator::{Turn, Turns};
use rustix::time::{ClockId, clock_gettime};

/// A round is due this long after a jiffy has begun, and timers add about a millisecond. By then
/// the kernel has released what the last round earned, and
/// the round's own writes still land in that jiffy.
const PHASE: Duration = Duration::from_micros(500);

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// The start of the present jiffy, from which the governor counts its time. The kernel aligns those to this clock.
pub fn epoch() -> Instant {
    let (now, into_jiffy) =
        (Instant::now(), read(ClockId::Monotonic).as_nanos().checked_rem(iorm_probe::jiffy().as_nanos()));
    now - Duration::from_nanos_u128(into_jiffy.unwrap_or(0))
}

pub struct Ticker {
    tick: Duration,
    turns: Turns,
    /// The earliest time for the next round, and the earliest at which one is wanted.
    next: Duration,
    wished: Option<Duration>,
    /// The agent's processor time, and when that was read.
    used: (Duration, Duration),
}

impl Ticker {
    pub fn new(tick: Duration) -> Self {
        Self { tick, turns: Turns::default(), next: PHASE, wished: None, used: Default::default() }
    }

    pub fn wish(&mut self, due: Option<Duration>) {
        self.wished = self.wished.into_iter().chain(due).min();
    }

    pub fn deadline(&self) -> Duration {
        self.wished.map_or(Duration::MAX, |wished| self.first_tick_from(wished))
    }

    fn first_tick_from(&self, time: Duration) -> Duration {
        let ticks = time.saturating_sub(self.next).as_nanos().div_ceil(self.tick.as_nanos());
        self.next + Duration::from_nanos_u128(ticks * self.tick.as_nanos())
    }

    /// Whether each throttle has its turn in this round. The wishes for the next must be made again.
    pub fn take(&mut self, now: Duration, turns: &[Turn]) -> Vec<bool> {
        // The next round lies in a later jiffy, or both would be released together.
        (self.next, self.wished) = (self.first_tick_from(now + self.tick / 4), None);
        self.turns.take(now, self.tick, turns)
    }

    pub fn measure_cost(&mut self, now: Duration) {
        let (before, then) = std::mem::replace(&mut self.used, (read(ClockId::ProcessCPUTime), now));
        self.turns.set_cost(self.used.0.saturating_sub(before).div_duration_f64(now - then));
    }
}
