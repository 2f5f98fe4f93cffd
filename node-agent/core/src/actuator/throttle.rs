//! Both directions of one cgroup on one disk: divides an allowance between them, and decides when to write.

use std::time::Duration;

use super::caps::{CapRates, Caps};
use super::config::Config;
use super::moves::{Move, Moves, Targets};
use super::pacing::{Eagerness, FAST_SAMPLE, Pacing, Suspension};
use super::queue::{Context, Queue};
use super::quirks::late_writes::Lateness;
use super::quirks::restarted_wait::Backoff;
use super::quirks::{same_jiffy, unsigned_carryover};

use super::time_slice::TimeSlice;
use crate::cost::{Direction, Traffic};
use crate::divide::{Part, divide};
use crate::flow::{Allowance, Flow};
use crate::ids::DiskId;
use crate::keyed::{DIMENSIONS, DIRECTIONS, PerDirection, UNITS, Unit};
use crate::policy::Rates;
use crate::usage::Usage;

/// An idle direction keeps half of this part of the allowance, so that the mix can change.
const IDLE_DIRECTIONS: f64 = 0.2;
/// Each direction counts as having used this part of the allowance. Otherwise one stray read would take all that is
/// spare from a large write, which shows in no counter while it waits.
const ASSUMED_PEAK: f64 = 0.1;
/// When both directions are throttled, this part of the allowance follows their use, and the rest is split evenly.
const BY_USE: f64 = 0.8;

/// The state of one cgroup's throttle on one disk.
///
/// A driver calls [`observe`](Self::observe) and then [`plan`](Self::plan) at each step of the tenant, and every
/// [`FAST_SAMPLE`](super::FAST_SAMPLE) while it [needs that](Self::needs_fast_samples).
#[derive(Clone, Debug)]
pub struct Throttle {
    config: Config,
    queues: PerDirection<Queue>,
    has_caps: bool,
    since_write: Duration,
    write_delay: Duration,
    /// The next sample may hold requests that passed before the last write took effect.
    write_pending: bool,
    frozen_until: Duration,
    /// The next write is made however little it changes.
    forced: bool,
    /// Writes have no cap until the next plan.
    lifted: bool,
    /// Some cap has not reached its target, and waits for its moment.
    unfinished: bool,
    sudden: bool,
    pacing: Pacing,
    eagerness: Eagerness,
    suspension: Suspension,
    slice: TimeSlice,
    backoff: Backoff,
    lateness: Lateness,
    has_written: bool,
}

impl Throttle {
    /// A throttle whose first [`plan`](Self::plan) writes at once.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            queues: PerDirection::from_fn(|direction| Queue::new(direction, &config)),
            has_caps: false,
            since_write: Duration::from_secs(3600),
            write_delay: Duration::ZERO,
            write_pending: false,
            frozen_until: Duration::ZERO,
            forced: false,
            lifted: false,
            unfinished: false,
            sudden: false,
            pacing: Pacing::default(),
            eagerness: Eagerness::default(),
            suspension: Suspension::default(),
            slice: TimeSlice::default(),
            backoff: Backoff::default(),
            lateness: Lateness::default(),
            has_written: false,
        }
    }

    /// A throttle for caps that an earlier agent left. They stay until it has seen the load and heard its peers.
    pub fn adopt(config: Config, now: Duration, caps: Caps) -> Self {
        let mut throttle = Self { has_caps: true, frozen_until: now + config.interval * 3 / 2, ..Self::new(config) };
        DIRECTIONS.into_iter().for_each(|direction| throttle.queues[direction].caps = caps.rates()[direction]);
        throttle
    }

    /// The caps that it last asked for, or adopted.
    pub fn caps(&self) -> Option<Caps> {
        self.has_caps.then(|| Caps::of(self.present()))
    }

    /// Takes a new policy or hardware: the next plan is written however little it differs.
    pub fn reconfigure(&mut self, config: Config) {
        (self.config, self.forced) = (config, true);
    }

    /// Takes the caps off writes, and returns the caps to write for that. The next plan puts them back at once.
    pub fn lift_writes(&mut self) -> Caps {
        self.queues.write = Queue::new(Direction::Write, &self.config);
        (self.lifted, self.frozen_until) = (true, Duration::ZERO);
        if self.has_caps {
            self.written(self.present());
        }
        Caps::of(self.present())
    }

    /// Says how much processor time pacing is worth.
    pub fn set_pacing(&mut self, pacing: Pacing) {
        self.pacing = pacing;
    }

    /// Whether throttled requests are being released evenly.
    pub fn is_paced(&self) -> bool {
        self.queues.iter().any(|queue| queue.is_paced(self.context()))
    }

    /// Whether it is paced, is on its way to lower caps, or has started on a burst.
    pub fn needs_fast_samples(&self) -> bool {
        self.unfinished || self.is_paced() || self.queues.iter().any(Queue::is_surging)
    }

    /// The quanta after which a direction should be sampled at once, if the driver can tell. It then has a chance to
    /// get a higher cap before it meets the present one.
    pub fn alarms(&self) -> PerDirection<Option<u64>> {
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "positive, and the cast saturates")]
        PerDirection::from_fn(|direction| {
            self.queues[direction].surge_quanta(self.context()).map(|quanta| quanta as u64 + 2)
        })
    }

    /// Says that the next sample is taken because of one of the [`alarms`](Self::alarms).
    pub fn alarm_rang(&mut self) {
        self.sudden = true;
    }

    /// Says when the last write took effect: how long after the sample that it was planned from.
    pub fn written_after(&mut self, delay: Duration) {
        (self.write_delay, self.write_pending) = (delay, delay > self.config.quirks.jiffy);
        // The first limit on a device is slow for reasons of its own.
        if std::mem::replace(&mut self.has_written, true) {
            self.lateness.landed_after(delay);
        }
    }

    /// Says, before a sample, that the last write has not taken effect yet.
    pub fn write_is_pending(&mut self) {
        self.write_pending = true;
    }

    /// Takes the reads and writes of the last `elapsed`, and records them in `flow`.
    pub fn observe(&mut self, elapsed: Duration, traffic: PerDirection<Traffic>, flow: &mut Flow) {
        let (was_paced, was_eager) = (self.is_paced(), self.context().eager);
        self.since_write = (self.since_write + elapsed).saturating_sub(std::mem::take(&mut self.write_delay));
        let (config, sudden) = (self.config, std::mem::take(&mut self.sudden));
        let context = self.context_of(&config);
        let bills = PerDirection::from_fn(|direction| {
            self.queues[direction].observe(elapsed, traffic[direction], sudden, context)
        });

        self.write_pending = false;
        self.lateness.observe(elapsed);

        let throttled = self.queues.iter().filter(|queue| queue.is_throttled()).count();
        if throttled > 0 {
            self.slice.observe(elapsed, traffic.read.requests.saturating_add(traffic.write.requests));
        }
        let overshoot = bills.iter().map(|bill| bill.overshoot_time).sum::<f64>() / throttled.max(1) as f64;
        if overshoot > self.config.quirks.jiffy.as_secs_f64() {
            self.slice.exceeded();
        }
        let silent = self.queues.iter().all(Queue::is_silent);
        self.eagerness.observe(elapsed, overshoot, was_eager, silent);
        let wrapped = self.queues.iter().any(Queue::has_wrapped);
        let gained = if wrapped { overshoot.min(unsigned_carryover::ONE_WRAP) } else { overshoot };
        self.suspension.observe(elapsed, if was_paced { gained } else { 0.0 });

        let (read, written) = (bills.read.usage, bills.write.usage);
        let (billed, mirrored) = if config.mirror { (read, written) } else { (read + written, Usage::default()) };
        flow.record(elapsed.as_secs_f64(), billed, mirrored, throttled > 0);
        flow.surging = self.queues.iter().any(Queue::is_surging);
    }

    /// Records in `flow` what reached a physical disk beneath it while it did `own`.
    pub fn observe_disk(
        &self,
        disk: DiskId,
        own: PerDirection<Traffic>,
        on_disk: PerDirection<Traffic>,
        flow: &mut Flow,
    ) {
        let charged = if self.config.mirror { own.read.quanta } else { own.read.quanta + own.write.quanta };
        flow.load_on(disk).record(
            on_disk,
            self.config.mirror,
            self.config.model.prices(self.config.pricing).of(charged),
        );
    }

    /// The caps to write now, if any. They may be the present ones, and are then written to pace the flow.
    pub fn plan(&mut self, now: Duration, allowance: Allowance) -> Option<Caps> {
        if now < self.frozen_until {
            return None;
        }
        let targets = self.targets(self.rates(allowance));
        let moves = Moves::new(&self.queues, &targets, self.forced, self.context());
        let next = match (self.has_caps, std::mem::take(&mut self.lifted)) {
            (false, _) => Some(moves.targets()),
            (true, true) => Some(PerDirection { write: moves.targets().write, ..self.present() }),
            (true, false) => self.next_write(&moves),
        };
        self.unfinished = self.is_unfinished(&moves);
        if let Some(next) = next {
            self.written(next);
            self.unfinished &= next != moves.targets();
        }
        self.forced &= self.unfinished;
        next.map(Caps::of)
    }

    /// The caps to leave behind when nobody will revise them.
    pub fn final_caps(&self, allowance: Allowance) -> Caps {
        let context = Context { may_pace: false, ..self.context() };
        let split = self.split(allowance.steady);
        Caps::of(PerDirection::from_fn(|direction| {
            // Nothing will correct the split between the directions either, so the idle one gets half.
            let rates =
                Rates::from_fn(|dimension| split[direction].get(dimension).max(allowance.steady.get(dimension) / 2.0));
            let queue = &self.queues[direction];
            let caps = queue.targets(rates, context).map(|target| target.rate);
            if !self.config.quirks.carryover.may_wrap() || caps.requests.is_infinite() {
                return caps;
            }
            // The IOPS cap may wrap for one slice, in which the byte cap holds the flow.
            CapRates { bytes: caps.bytes.max(queue.lowest(Unit::Bytes, context)), ..caps }
        }))
    }

    fn context(&self) -> Context<'_> {
        self.context_of(&self.config)
    }

    fn context_of<'a>(&self, config: &'a Config) -> Context<'a> {
        let late_writes = config.quirks.carryover.may_wrap()
            && self.lateness.is_late
            && self.queues.iter().all(|queue| queue.has_small_requests(config));
        let resting = late_writes || self.suspension.is_active() || self.queues.iter().any(Queue::needs_rest);
        let may_pace = self.pacing != Pacing::Off && config.quirks.carryover.is_certain() && !resting;
        let eager = may_pace
            && self.pacing == Pacing::Fine
            && self.eagerness.is_on()
            && self.queues.iter().any(Queue::is_throttled);
        let mixed = self.queues.iter().all(Queue::is_throttled);
        Context {
            config,
            slice: self.slice.length,
            since_write: self.since_write,
            write_pending: self.write_pending,
            late_writes,
            may_pace,
            eager,
            mixed,
        }
    }

    fn present(&self) -> PerDirection<CapRates> {
        PerDirection::from_fn(|direction| self.queues[direction].caps)
    }

    /// When one request outlasts an interval, a burst or a repayment would only make the caps swing.
    fn rates(&self, Allowance { rates, steady, .. }: Allowance) -> Rates {
        if !self.queues.iter().any(|queue| queue.has_slow_requests(steady)) {
            return rates;
        }
        if !self.config.quirks.carryover.is_certain() {
            // Each change would also restart the request's wait.
            return steady;
        }
        Rates::from_fn(|dimension| {
            rates.get(dimension).min(steady.get(dimension) * 1.1).max(steady.get(dimension) * 0.8)
        })
    }

    fn split(&self, rates: Rates) -> PerDirection<Rates> {
        if self.config.mirror {
            return PerDirection { read: rates, write: Rates::UNLIMITED };
        }
        let mut split = PerDirection::from_fn(|_| Rates::UNLIMITED);
        for dimension in DIMENSIONS.into_iter().filter(|dimension| rates.get(*dimension).is_finite()) {
            let total = rates.get(dimension);
            let parts = DIRECTIONS.map(|direction| self.queues[direction].part(dimension));
            let used: f64 = self.queues.iter().map(|queue| queue.recent(dimension)).sum();
            // One load that reads and writes waits in one direction at a time, so under pacing the other does not bind.
            let shares = if self.is_paced() && used > 0.0 && self.queues.iter().all(Queue::was_throttled_lately) {
                self.queues
                    .iter()
                    .map(|queue| total * (BY_USE * queue.recent(dimension) / used + (1.0 - BY_USE) / 2.0))
                    .collect()
            } else {
                divide(
                    total,
                    total * IDLE_DIRECTIONS,
                    &parts.map(|part| Part { peak: part.peak + ASSUMED_PEAK * total, ..part }),
                )
            };
            DIRECTIONS
                .into_iter()
                .zip(shares)
                .for_each(|(direction, share)| *split[direction].get_mut(dimension) = share);
        }
        split
    }

    fn targets(&self, rates: Rates) -> Targets {
        let split = self.split(rates);
        PerDirection::from_fn(|direction| self.queues[direction].targets(split[direction], self.context()))
    }

    fn next_write(&self, moves: &Moves) -> Option<PerDirection<CapRates>> {
        // A burst that has just begun has no debt worth keeping, and no time to lose.
        let surge = self.queues.iter().any(Queue::has_surged) && moves.iter().any(Move::is_leap);
        // Waiting requests are released at the next jiffy, so if some have passed, that has come.
        let released = self.context().eager
            && self.queues.iter().any(Queue::has_progressed)
            && self.since_write >= FAST_SAMPLE / 2;
        if !surge && !released && self.since_write < same_jiffy::spacing(self.config.quirks.jiffy) {
            return None;
        }

        let must_rise = moves.iter().any(|cap| cap.must_rise);
        let pausing = self.context().late_writes && self.queues.iter().any(Queue::may_be_repaying);
        if !must_rise && (pausing || (!surge && !self.is_due(moves))) {
            return None;
        }
        let next = if must_rise { moves.rises() } else { moves.next() };
        // Limits that are being removed have no debt worth keeping.
        let one_file = self.config.quirks.separate_files && next.read.bytes.is_finite() && !surge;
        Some(if one_file {
            same_jiffy::one_cap(self.present(), next, |direction, unit| moves.of(direction, unit).priority())
        } else {
            next
        })
    }

    /// Whether this is a moment to write.
    fn is_due(&self, moves: &Moves) -> bool {
        let context = self.context();
        let in_first_slice = self.since_write < context.slice;
        // A write would forgive what a throttled flow has used of its slice so far.
        let running =
            self.queues.iter().any(|queue| queue.is_throttled() && queue.has_progressed() && !queue.is_silent());
        let settling =
            self.config.quirks.carryover.may_wrap() && unsigned_carryover::is_settling(self.suspension.age());
        if settling || (running && in_first_slice && !self.is_paced()) {
            return false;
        }
        let worthwhile = moves.iter().any(|cap| cap.is_worthwhile() && self.quirks_allow(cap.factor()));
        // A write starts a slice at a known time, from which a cut can be made.
        let stuck = self.since_write > context.slice * 5 / 4 && moves.iter().any(Move::is_stuck);
        if !self.is_paced() {
            return worthwhile || stuck;
        }
        let too_soon = moves.iter().any(Move::is_too_small_a_step) && self.since_write < context.slice * 2 / 3;
        // A flow that still runs so long after a write is held by its disk, and would not wait before its slice ends.
        let held_by_disk = running && self.since_write >= context.slice / 2;
        (self.waits_for(moves.next()) && !too_soon)
            || (held_by_disk && moves.iter().any(Move::is_deep_cut))
            || (moves.iter().any(Move::is_leap) && !running)
            || (!in_first_slice && (worthwhile || stuck))
    }

    /// Whether requests wait that a write of `next` would release. A direction that has run out of room by our count
    /// and still goes on has had its debt forgiven, and a write would forgive it again.
    fn waits_for(&self, next: PerDirection<CapRates>) -> bool {
        let context = self.context();
        let released = |direction| {
            self.queues[direction].is_waiting(context) && self.queues[direction].would_release(next[direction], context)
        };
        DIRECTIONS.into_iter().any(released)
            && self.queues.iter().all(|queue| queue.is_waiting(context) || !queue.is_out_of_room(context))
    }

    fn quirks_allow(&self, factor: f64) -> bool {
        self.config.quirks.carryover.is_certain()
            || self.forced
            || self.queues.iter().any(Queue::has_progressed)
            || self.backoff.allows(factor, self.since_write, self.slowest_bytes())
    }

    fn slowest_bytes(&self) -> f64 {
        self.queues.read.caps.bytes.min(self.queues.write.caps.bytes)
    }

    /// Whether a cap is off its target, and can get nearer soon.
    fn is_unfinished(&self, moves: &Moves) -> bool {
        moves
            .iter()
            .any(|cap| if cap.is_worthwhile() { self.quirks_allow(cap.factor()) } else { cap.off_target && cap.busy })
    }

    fn written(&mut self, caps: PerDirection<CapRates>) {
        let (config, present) = (self.config, self.present());
        let context = self.context_of(&config);
        let raised = DIRECTIONS
            .into_iter()
            .any(|direction| UNITS.into_iter().any(|unit| caps[direction][unit] > present[direction][unit]));
        self.backoff.written(
            self.queues.iter().any(Queue::has_progressed),
            raised,
            self.since_write,
            self.slowest_bytes(),
        );
        DIRECTIONS.into_iter().for_each(|direction| self.queues[direction].written(caps[direction], context));
        self.slice.written();
        (self.has_caps, self.since_write) = (true, Duration::ZERO);
    }
}
