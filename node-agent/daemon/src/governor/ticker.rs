//! When the throttles get their turns: once a tick, in the middle of a jiffy, and only while some want one.

use std::time::Duration;

use iorm_core::actuator::{Turn, Turns};
use rustix::time::{ClockId, Timespec, clock_gettime};

pub struct Ticker {
    tick: Duration,
    turns: Turns,
    /// The earliest time for the next round, and the earliest at which one is wanted.
    next: Duration,
    wished: Option<Duration>,
    /// The kernel's coarse clock at the last round. It moves with the jiffies.
    jiffy: Timespec,
    /// The agent's processor time, and when that was read.
    used: (Duration, Duration),
}

impl Ticker {
    pub fn new(tick: Duration) -> Self {
        let (turns, jiffy, used) = Default::default();
        Self { tick, turns, next: Duration::ZERO, wished: None, jiffy, used }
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

    /// Two rounds in one jiffy would be released together. That happens only near a jiffy's edge, so the second is
    /// put off by half a tick, and later ones keep to that.
    pub fn is_due(&mut self, now: Duration) -> bool {
        if now >= self.deadline() && clock_gettime(ClockId::MonotonicCoarse) == self.jiffy {
            self.next = now + self.tick / 2;
        }
        now >= self.deadline()
    }

    /// Whether each throttle has its turn in this round. The wishes for the next must be made again.
    pub fn take(&mut self, now: Duration, turns: &[Turn]) -> Vec<bool> {
        self.next = self.first_tick_from(now + self.tick / 4);
        (self.wished, self.jiffy) = (None, clock_gettime(ClockId::MonotonicCoarse));
        self.turns.take(now, self.tick, turns)
    }

    pub fn measure_cost(&mut self, now: Duration) {
        let used = clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default();
        let (before, then) = std::mem::replace(&mut self.used, (used, now));
        self.turns.set_cost(used.saturating_sub(before).div_duration_f64(now - then));
    }
}
