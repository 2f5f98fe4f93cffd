//! One place where a tenant's I/O can be counted and held back: a cgroup on a disk, or a gate.

use std::ops::{Add, AddAssign, Mul};

use crate::cost::{CostModel, Pricing, Quanta};
use crate::policy::{LANES, Lane, Rates};

/// The part of a peak that is left after one quantum.
const PEAK_DECAY: f64 = 0.95;

/// Which of a tenant's I/O is served first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Gets what latency outlets leave, and never less than a tenth of the budget.
    #[default]
    Bulk,
    /// Draws on the budget first.
    Latency,
}

pub(crate) const CLASSES: [Class; 2] = [Class::Bulk, Class::Latency];

/// An amount of I/O, or a rate of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// Priced quanta.
    pub charge: f64,
    /// Bytes.
    pub bytes: f64,
    /// Seconds of the whole node, by its datasheet; zero on unknown hardware.
    pub busy: f64,
}

impl Usage {
    /// Prices some I/O.
    pub fn of(model: &CostModel, pricing: Pricing, quanta: Quanta, bytes: u64) -> Self {
        Self {
            charge: model.prices(pricing).of(quanta),
            bytes: bytes as f64,
            busy: model.utilization(quanta).unwrap_or(0.0),
        }
    }

    pub(crate) fn get(&self, lane: Lane) -> f64 {
        match lane {
            Lane::Iops => self.charge,
            Lane::Throughput => self.bytes,
        }
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.charge <= 0.0 && self.bytes <= 0.0
    }

    /// The lane that this mix fills first under `ceilings`, and by what factor it can grow until then.
    pub(crate) fn fit(&self, ceilings: Rates) -> Option<(Lane, f64)> {
        let factors = LANES.into_iter().filter(|lane| self.get(*lane) > 0.0 && ceilings.get(*lane).is_finite());
        factors.map(|lane| (lane, ceilings.get(lane) / self.get(lane))).min_by(|a, b| a.1.total_cmp(&b.1))
    }
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { charge: self.charge + other.charge, bytes: self.bytes + other.bytes, busy: self.busy + other.busy }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Mul<f64> for Usage {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { charge: self.charge * factor, bytes: self.bytes * factor, busy: self.busy * factor }
    }
}

impl std::iter::Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), Add::add)
    }
}

/// A smoothed rate that follows a real change at once.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gauge {
    pub rate: Usage,
    pub peak: Rates,
    window: Usage,
    window_time: f64,
    throttled: bool,
}

impl Gauge {
    pub fn record(&mut self, elapsed: f64, used: Usage, throttled: bool) {
        self.window += used;
        self.window_time += elapsed;
        if self.throttled != throttled && elapsed > 0.0 {
            // What went before says nothing about the load now.
            *self = Self { rate: used * elapsed.recip(), peak: self.peak, throttled, ..Self::default() };
        }
    }

    /// Takes the samples so far into the rate, once they cover most of a quantum.
    pub fn fold(&mut self, alpha: f64, quantum: f64) {
        if self.window_time < 0.7 * quantum {
            return;
        }
        let sample = self.window * self.window_time.recip();
        let jumped = LANES.into_iter().any(|lane| {
            let (old, new) = (self.rate.get(lane), sample.get(lane));
            old.min(new) < 0.7 * old.max(new)
        });
        // A throttled rate is the allowance's doing, and has no noise to smooth.
        self.rate = if jumped || self.throttled { sample } else { self.rate * (1.0 - alpha) + sample * alpha };
        let decayed = |lane| Some(self.peak.get(lane) * PEAK_DECAY).filter(|peak| *peak > 0.01).unwrap_or(0.0);
        self.peak = Rates::from_fn(|lane| decayed(lane).max(self.rate.get(lane)));
        (self.window, self.window_time) = (Usage::default(), 0.0);
    }

    pub fn throttled(&self) -> bool {
        self.throttled
    }
}

/// What sets an outlet's allowance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Bottleneck {
    /// The tenant's limit.
    #[default]
    TenantLimit,
    /// The tenant's ceiling for each volume.
    PerVolume,
    /// The node's capacity.
    NodeCapacity,
}

/// What an outlet may use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    /// Until the next step, with any burst or repayment.
    pub rates: Rates,
    /// Without them: what to leave in place when nobody will revise it.
    pub steady: Rates,
    /// What sets it.
    pub bottleneck: Bottleneck,
}

impl Allowance {
    /// Nothing binds.
    pub const UNLIMITED: Self =
        Self { rates: Rates::UNLIMITED, steady: Rates::UNLIMITED, bottleneck: Bottleneck::TenantLimit };
}

/// The controller's view of one outlet. The driver records usage, and reads the allowance after each step.
#[derive(Clone, Debug)]
pub struct Outlet {
    pub(crate) class: Class,
    pub(crate) volume: u64,
    pub(crate) gauge: Gauge,
    pub(crate) mirror: Gauge,
    pub(crate) unbilled: Usage,
    pub(crate) arrears: Usage,
    pub(crate) allowance: Allowance,
    /// Whether the last step saw it throttled; `None` before its first step.
    pub(crate) seen_throttled: Option<bool>,
}

impl Outlet {
    /// Outlets with the same `volume` share the tenant's ceiling for one volume. Gates have none.
    pub fn new(class: Class, volume: Option<u64>) -> Self {
        Self {
            class,
            volume: volume.map_or(0, |volume| volume.max(1)),
            gauge: Gauge::default(),
            mirror: Gauge::default(),
            unbilled: Usage::default(),
            arrears: Usage::default(),
            allowance: Allowance::UNLIMITED,
            seen_throttled: None,
        }
    }

    /// Records `elapsed` seconds: what is to be billed, the mirror copies, and whether I/O had to wait.
    pub fn record(&mut self, elapsed: f64, used: Usage, mirrored: Usage, throttled: bool) {
        self.unbilled += used;
        self.gauge.record(elapsed, used, throttled);
        self.mirror.record(elapsed, mirrored, false);
    }

    /// Bills I/O that says nothing about the load to come, such as the last flush of a pod. The tenant repays it
    /// with up to half of its limit.
    pub fn bill_once(&mut self, used: Usage) {
        self.arrears += used;
    }

    /// Stands in for a sample that could not be read. The load is taken to go on, since zero would free its budget.
    pub fn assume(&mut self, elapsed: f64) {
        self.record(elapsed, self.pace() * elapsed, self.mirror.rate * elapsed, self.throttled());
    }

    /// What it may use.
    pub fn allowance(&self) -> Allowance {
        self.allowance
    }

    /// Its smoothed usage a second.
    pub fn rate(&self) -> Usage {
        self.gauge.rate
    }

    /// Its smoothed mirror copies a second.
    pub fn mirror_rate(&self) -> Usage {
        self.mirror.rate
    }

    /// Whether its I/O waits.
    pub fn throttled(&self) -> bool {
        self.gauge.throttled()
    }

    /// Whether more of the tenant's budget would let it do more.
    pub(crate) fn hungry(&self) -> bool {
        self.throttled() && self.allowance.bottleneck == Bottleneck::TenantLimit
    }

    /// What it will use a second under `rates`.
    pub(crate) fn pace_under(&self, rates: Rates) -> Usage {
        match self.gauge.rate.fit(rates) {
            Some((_, factor)) if self.throttled() || factor < 1.0 => self.gauge.rate * factor,
            _ => self.gauge.rate,
        }
    }

    /// What it will use a second until the next step.
    pub(crate) fn pace(&self) -> Usage {
        self.pace_under(self.allowance.rates)
    }
}
