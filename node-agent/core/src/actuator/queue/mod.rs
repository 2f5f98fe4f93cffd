//! One direction of a throttle: what it does, whether it waits, and how far its caps can move now.

mod wraps;

use std::time::Duration;

use self::wraps::Wraps;
use super::billing::{self, Bill, Billing, SLOW_REQUEST};
use super::caps::{CapRates, NO_CAPS};
use super::config::Config;
use super::debt::{Debt, Window};
use super::mix::{Load, Mix};
use super::pacing::{FAST_SAMPLE, Silence};
use super::quirks::credit_overflow::CarriedCredit;
use super::quirks::hidden_request;
use super::target::{State, Target, targets};
use crate::cost::{Direction, Traffic};
use crate::divide::{Part, ROOM};
use crate::keyed::{Dimension, PerUnit, UNITS, Unit};
use crate::policy::Rates;
use crate::usage::Gauge;

/// Smoothing of a direction's own rate, which only steers the split between the two.
const ALPHA: f64 = 0.5;
/// A deep cut may leave a flow with this many slices of debt, for which it stalls.
const STALLED_SLICES: f64 = 4.0;
/// A free direction surges when it uses this part of a slice beyond what was expected of it.
const SURGE: f64 = 0.33;
/// A slice must have room for this many of the largest requests, for pacing to spread them or to lower their cap.
const LEAST_PACED_REQUESTS: f64 = 2.5;
/// After this much silence, room that lies within the error of the kernel's clock is taken not to be there. Otherwise a
/// paced flow would wait for the end of its slice, and then get the next one at once.
const LONG_SILENCE: Duration = Duration::from_millis(10);
/// A load that reads and writes waits in one direction at a time, so the other can seem free for about this long.
const LATELY: Duration = Duration::from_millis(400);

/// What both directions of a throttle have in common at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Context<'a> {
    pub config: &'a Config,
    pub slice: Duration,
    pub since_write: Duration,
    /// The present sample may hold requests that passed under the caps before the last write.
    pub write_pending: bool,
    /// Caps can wrap, writes are [late](super::quirks::late_writes), and requests are small enough for either cap to
    /// hold the flow.
    pub late_writes: bool,
    pub may_pace: bool,
    /// A flow that has used its room is taken to wait at once.
    pub eager: bool,
    /// Both directions are throttled, so one may be silent only because the load waits in the other.
    pub mixed: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Queue {
    direction: Direction,
    pub caps: CapRates,
    mix: Mix,
    billing: Billing,
    gauge: Gauge,
    silence: Silence,
    debts: PerUnit<Debt>,
    since_throttled: Duration,
    surging_for: Duration,
    surged: bool,
    credit: CarriedCredit,
    wraps: Wraps,
    /// How much longer the debt of a deep cut may stall it. Requests that pass meanwhile do not show that this debt is
    /// gone, since the kernel may have let them through before the cut.
    stalled_for: Duration,
}

impl Queue {
    pub fn new(direction: Direction, config: &Config) -> Self {
        Self {
            direction,
            caps: NO_CAPS,
            mix: Mix::new(direction, config),
            billing: Billing::default(),
            gauge: Gauge::default(),
            silence: Silence::default(),
            debts: PerUnit::default(),
            since_throttled: Duration::MAX,
            surging_for: Duration::ZERO,
            surged: false,
            credit: CarriedCredit::default(),
            wraps: Wraps::default(),
            stalled_for: Duration::ZERO,
        }
    }

    /// Takes a sample. If it is `sudden`, what is unexpected in it has come just now.
    pub fn observe(&mut self, elapsed: Duration, traffic: Traffic, sudden: bool, context: Context<'_>) -> Bill {
        let (load, seconds) = (Load::of(traffic, context.config), elapsed.as_secs_f64());
        let slice = context.slice.as_secs_f64();
        self.mix.observe(elapsed, load);
        self.silence.observe(elapsed, traffic.requests, context.since_write, context.slice);
        self.observe_debts(elapsed, load, context);
        let later_slice = traffic.requests > 0 && context.since_write >= context.slice + context.config.quirks.jiffy;
        self.credit.observe(elapsed, self.caps.requests, later_slice);

        let expected_time = self.expected_time(seconds);
        let surges = !self.is_throttled() && load.seconds_under(self.caps) > expected_time + SURGE * slice;
        self.surging_for = if surges { context.config.interval } else { self.surging_for.saturating_sub(elapsed) };
        self.surged = surges || (self.surged && !self.surging_for.is_zero());
        let bill = self.billing.observe(billing::Sample {
            load,
            elapsed: seconds,
            payable: if sudden && surges { expected_time.max(FAST_SAMPLE.as_secs_f64()).min(seconds) } else { seconds },
            caps: self.caps,
            slice,
            request_time: self.mix.mean.seconds_under(self.caps),
            counts_queued: context.config.quirks.counts_queued,
            waiting: self.has_progressed() && context.since_write < context.slice / 2 && self.is_out_of_room(context),
        });
        self.since_throttled =
            if self.is_throttled() { Duration::ZERO } else { self.since_throttled.saturating_add(elapsed) };
        self.gauge.record(seconds, bill.usage, self.is_throttled());
        self.gauge.fold(ALPHA, context.config.interval.as_secs_f64());
        bill
    }

    fn observe_debts(&mut self, elapsed: Duration, load: Load, context: Context<'_>) {
        let seconds = elapsed.as_secs_f64();
        self.stalled_for = self.stalled_for.saturating_sub(elapsed);
        let were_waiting = load.requests > 0.0 && !self.may_follow_a_write_by_chance(context);
        for unit in UNITS {
            let (used, window) = (load.amounts()[unit], self.window(unit, context));
            if context.write_pending {
                self.debts[unit].await_write(seconds, used, window);
            }
            let may_wrap = self.look_for_wrap(unit, used, context);
            let binds = !may_wrap && !context.write_pending && self.stalled_for.is_zero();
            self.debts[unit].observe(seconds, used, window, binds);
            if binds && were_waiting && window.rate.is_finite() {
                self.debts[unit].released(window);
            }
        }
        self.look_for_repayment(seconds, load.requests > 0.0, context);
    }

    /// The seconds of its caps that it takes in `seconds`, if it grows no more than a free load may.
    fn expected_time(&self, seconds: f64) -> f64 {
        let requests = self.gauge.rate.charge / self.mix.mean.usage.charge.max(f64::MIN_POSITIVE);
        ROOM * seconds * requests * self.mix.mean.seconds_under(self.caps)
    }

    /// The quanta since the last sample that would be a surge, at whatever time in the next interval.
    pub fn surge_quanta(&self, context: Context<'_>) -> Option<f64> {
        let seconds = self.expected_time(context.config.interval.as_secs_f64()) + SURGE * context.slice.as_secs_f64();
        let quanta = self.caps.requests.min(self.caps.bytes / context.config.model.baseline_block.get() as f64);
        (!self.is_throttled() && quanta.is_finite()).then_some(seconds * quanta)
    }

    fn window(&self, unit: Unit, context: Context<'_>) -> Window {
        Window {
            rate: self.caps[unit],
            slice: context.slice.as_secs_f64(),
            jiffy: context.config.quirks.jiffy.as_secs_f64(),
            since_write: context.since_write.as_secs_f64(),
        }
    }

    pub fn is_throttled(&self) -> bool {
        self.billing.throttled
    }

    pub fn was_throttled_lately(&self) -> bool {
        self.since_throttled <= LATELY
    }

    /// Whether its last samples have shown the start of a burst, and its caps have not been written since.
    pub fn has_surged(&self) -> bool {
        self.surged
    }

    pub fn is_surging(&self) -> bool {
        !self.surging_for.is_zero() && !self.is_throttled()
    }

    /// Whether a request has passed since the last write.
    pub fn has_progressed(&self) -> bool {
        self.debts.iter().any(|debt| debt.used > 0.0)
    }

    /// Whether it waits, or has done I/O in the last two slices.
    pub fn is_busy(&self, context: Context<'_>) -> bool {
        self.is_throttled() || self.silence.length < 2 * context.slice
    }

    /// Whether it is throttled, and one request takes about an interval or more under `rates`.
    pub fn has_slow_requests(&self, rates: Rates) -> bool {
        self.is_throttled() && self.mix.mean.usage.fit(rates).is_some_and(|(_, requests)| requests * SLOW_REQUEST < 1.0)
    }

    /// Whether a slice has room for several requests. If not, they are as evenly spread as they can be.
    pub fn is_divisible(&self, context: Context<'_>) -> bool {
        UNITS
            .into_iter()
            .all(|unit| LEAST_PACED_REQUESTS * self.mix.largest()[unit] <= self.window(unit, context).advance())
    }

    pub fn is_paced(&self, context: Context<'_>) -> bool {
        context.may_pace && self.is_throttled() && self.is_divisible(context) && !self.credit.needs_rest()
    }

    pub fn needs_rest(&self) -> bool {
        self.credit.needs_rest()
    }

    /// Whether its next request may find no room in the slice.
    pub fn is_out_of_room(&self, context: Context<'_>) -> bool {
        if context.since_write >= context.slice {
            return self.is_throttled() && self.silence.length < context.slice;
        }
        (self.is_throttled() || self.has_progressed()) && UNITS.into_iter().any(|unit| self.lacks_room(unit, context))
    }

    fn lacks_room(&self, unit: Unit, context: Context<'_>) -> bool {
        let window = self.window(unit, context);
        let error = if self.silence.length >= LONG_SILENCE { window.error() } else { 0.0 };
        self.debts[unit].room(window) - error < self.mix.largest()[unit]
    }

    pub fn is_silent(&self) -> bool {
        self.silence.is_unusual()
    }

    /// Whether requests are thought to wait: it has no room, and is silent for longer than it pauses by itself.
    pub fn is_waiting(&self, context: Context<'_>) -> bool {
        (self.silence.is_unusual() || (context.eager && self.has_used_its_room(context)))
            && self.is_out_of_room(context)
    }

    /// Whether the requests that the last write released have passed, and they were no more than it should release.
    fn has_used_its_room(&self, context: Context<'_>) -> bool {
        let (debt, window) = (&self.debts.bytes, self.window(Unit::Bytes, context));
        let expected = debt.room(window) > -2.0 * (window.error() + self.mix.largest().bytes);
        debt.used > 0.0 && window.in_first_slice() && expected && !self.silence.has_pauses()
    }

    /// Whether a write of `caps` may release a request.
    pub fn would_release(&self, caps: CapRates, context: Context<'_>) -> bool {
        let ahead = (context.slice + context.config.quirks.jiffy / 2).as_secs_f64();
        caps.bytes * ahead - self.debts.bytes.most >= self.mix.mean.usage.bytes
    }

    /// What it has done of late, in no particular unit of time.
    pub fn recent(&self, dimension: Dimension) -> f64 {
        self.mix.recent.usage.get(dimension)
    }

    /// The lowest value of a cap under which a write still releases a request.
    pub fn lowest_without_stall(&self, unit: Unit, context: Context<'_>) -> f64 {
        let window = self.window(unit, context);
        ((self.debts[unit].most + self.mix.largest()[unit]) / window.slice).ceil().min(window.rate)
    }

    pub fn part(&self, dimension: Dimension) -> Part {
        let (usage, peak) = (self.gauge.rate.get(dimension), self.gauge.peak.get(dimension));
        Part { throttled: self.is_throttled(), surging: self.is_surging(), usage, peak, ceiling: f64::INFINITY }
    }

    /// The caps to aim for. Where retained debt keeps the byte cap up, the IOPS cap does its work.
    pub fn targets(&self, rates: Rates, context: Context<'_>) -> PerUnit<Target> {
        let state = match (self.is_throttled(), context.may_pace && self.is_divisible(context)) {
            (false, _) => State::Free,
            (true, false) => State::Throttled,
            (true, true) => State::Paced,
        };
        let under = |rates| targets(self.direction, self.mix.mean, rates, state, context.config);
        let mut targets = under(rates);
        if state == State::Free && self.direction == Direction::Write && !self.is_surging() {
            let by_limit = under(context.config.limits).bytes.rate;
            targets.bytes.rate = hidden_request::byte_cap(targets.bytes.rate, by_limit, self.gauge.rate.bytes);
        }
        if state == State::Free
            && !targets.bytes.accepts(self.lowest(Unit::Bytes, context).max(targets.bytes.rate), Duration::ZERO)
        {
            let by_bytes = (targets.bytes.rate * self.mix.mean.pieces / self.mix.mean.usage.bytes).ceil();
            targets.requests.rate = targets.requests.rate.min(by_bytes.max(crate::policy::FLOOR_IOPS));
        }
        targets
    }

    /// The lowest value that a cap can take now. It is higher than the present one only if that would wrap.
    pub fn lowest(&self, unit: Unit, context: Context<'_>) -> f64 {
        if context.config.quirks.carryover.may_wrap() {
            self.lowest_where_caps_wrap(unit, context)
        } else {
            self.lowest_with_short_stall(unit, context)
        }
    }

    /// Whether a write now would find a request waiting. Each step of a cut leaves room for one request, and when that
    /// passes, the write is known to have found it.
    fn will_be_found_waiting(&self, context: Context<'_>) -> bool {
        self.is_divisible(context) && self.has_progressed() && self.is_waiting(context)
    }

    /// The plain case: the cap under which the debt is repaid within [`STALLED_SLICES`].
    fn lowest_with_short_stall(&self, unit: Unit, context: Context<'_>) -> f64 {
        let (debt, window) = (&self.debts[unit], self.window(unit, context));
        let owed = if self.will_be_found_waiting(context) {
            debt.at_stake(window) + self.mix.largest()[unit]
        } else {
            debt.at_stake(window).max(debt.retained)
        };
        (owed / STALLED_SLICES / window.slice).ceil().min(window.rate)
    }

    pub fn written(&mut self, caps: CapRates, context: Context<'_>) {
        let (waiting, may_wrap) = (self.is_waiting(context), context.config.quirks.carryover.may_wrap());
        if waiting && may_wrap {
            self.round_up_debt();
        }
        for unit in UNITS {
            let window = self.window(unit, context);
            if waiting && !may_wrap && caps[unit] < self.caps[unit] {
                let slices = self.debts[unit].at_stake(window) / caps[unit] / window.slice;
                self.stalled_for = self.stalled_for.max(context.slice.mul_f64(slices.clamp(1.0, STALLED_SLICES) - 1.0));
            }
            self.debts[unit].written(waiting, window);
        }
        self.wraps = self.wraps_after_write(caps, context);
        (self.caps, self.surged) = (caps, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cost::{CostModel, Pricing};

    const BLOCK: u64 = 8192;

    /// Writes of one block under a byte cap, which is given in requests a second.
    struct Writer {
        queue: Queue,
        config: Config,
        since_write: Duration,
    }

    fn context(config: &Config, since_write: Duration) -> Context<'_> {
        let slice = Duration::from_millis(100);
        let (write_pending, late_writes, eager, mixed) = (false, false, false, false);
        Context { config, slice, since_write, write_pending, late_writes, may_pace: true, eager, mixed }
    }

    impl Writer {
        fn new() -> Self {
            let config = Config::new(CostModel::default(), Pricing::Uniform, Duration::from_millis(200));
            Self { queue: Queue::new(Direction::Write, &config), config, since_write: Duration::ZERO }
        }

        /// Writes the cap, and takes one fast sample for each count of requests.
        fn run(&mut self, cap: f64, samples: &[u64]) {
            let caps = CapRates { requests: f64::INFINITY, bytes: cap * BLOCK as f64 };
            self.queue.written(caps, context(&self.config, std::mem::take(&mut self.since_write)));
            for &requests in samples {
                let quanta = self.config.model.estimate(Direction::Write, requests, requests * BLOCK);
                let traffic = Traffic { requests, pieces: requests, bytes: requests * BLOCK, quanta };
                self.since_write += FAST_SAMPLE;
                self.queue.observe(FAST_SAMPLE, traffic, false, context(&self.config, self.since_write));
            }
        }
    }

    #[test]
    fn requests_that_pass_just_after_a_deep_cut_do_not_invite_another() {
        let mut writer = Writer::new();
        writer.run(4000.0, &[400, 0]);
        writer.run(1000.0, &[3, 0]);
        // The debt is still about 380 requests, which takes 0.4 s to repay at 950 a second.
        let lowest = writer.queue.lowest(Unit::Bytes, context(&writer.config, writer.since_write)) / BLOCK as f64;
        assert!((900.0..=1000.0).contains(&lowest), "{lowest}");
    }

    #[test]
    fn a_flow_that_stays_silent_with_hardly_any_room_is_taken_to_wait() {
        // The second write leaves room for 9 requests, and the clock may be out by 3.
        let waits = [&[7, 0][..], &[7, 0, 0, 0], &[3, 0, 0, 0]].map(|samples| {
            let mut writer = Writer::new();
            writer.run(750.0, &[75, 0, 0, 0]);
            writer.run(750.0, samples);
            writer.queue.is_waiting(context(&writer.config, writer.since_write))
        });
        assert_eq!(waits, [false, true, false]);
    }
}
