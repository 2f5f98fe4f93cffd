//! The names of release 0.1.0, for the programs that were written against it.
#![expect(deprecated)]

use std::time::Duration;

use super::caps::Caps;
use super::config::{Carryover, Config, Quirks};
use super::throttle::Throttle;
use crate::cost::{CostModel, Pricing, Traffic};
use crate::flow::{Allowance, Flow};

/// The earlier name of [`Flow`].
#[deprecated(note = "use `Flow`")]
pub type Outlet = Flow;

/// The earlier form of [`Config`].
#[deprecated(note = "use `Config`")]
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setup {
    /// The node's costs.
    pub model: CostModel,
    /// The tenant's pricing.
    pub pricing: Pricing,
    /// The control interval.
    pub quantum: Duration,
    /// See [`Quirks::counts_queued`].
    pub counts_queued: bool,
    /// See [`Carryover::Unsigned`].
    pub caps_wrap: bool,
    /// See [`Config::mirror`].
    pub mirror: bool,
}

impl From<Setup> for Config {
    fn from(setup: Setup) -> Self {
        // Such a caller may write several files at once on cgroup v1, which loses the carryover.
        let carryover = if setup.caps_wrap { Carryover::Unknown } else { Carryover::Absent };
        let quirks = Quirks { counts_queued: setup.counts_queued, carryover, ..Quirks::default() };
        Self { mirror: setup.mirror, quirks, ..Self::new(setup.model, setup.pricing, setup.quantum) }
    }
}

/// A [`Throttle`] that does not pace.
#[deprecated(note = "use `Throttle`")]
#[derive(Clone, Debug)]
pub struct Actuator(Throttle);

impl Actuator {
    /// See [`Throttle::new`].
    pub fn new(setup: Setup) -> Self {
        Self(Throttle::new(setup.into()))
    }

    /// See [`Throttle::adopt`].
    pub fn adopt(setup: Setup, now: Duration, caps: Caps) -> Self {
        Self(Throttle::adopt(setup.into(), now, caps))
    }

    /// See [`Throttle::caps`].
    pub fn caps(&self) -> Option<Caps> {
        self.0.caps()
    }

    /// See [`Throttle::reconfigure`].
    pub fn reconfigure(&mut self, setup: Setup) {
        self.0.reconfigure(setup.into());
    }

    /// See [`Throttle::observe`]. It takes seconds, and reads before writes.
    pub fn observe(&mut self, elapsed: f64, traffic: [Traffic; 2], outlet: &mut Flow) {
        self.0.observe(Duration::try_from_secs_f64(elapsed).unwrap_or_default(), traffic.into(), outlet);
    }

    /// See [`Throttle::plan`].
    pub fn plan(&mut self, now: Duration, allowance: Allowance) -> Option<Caps> {
        self.0.plan(now, allowance)
    }

    /// See [`Throttle::needs_fast_samples`].
    pub fn is_deferring(&self) -> bool {
        self.0.needs_fast_samples()
    }

    /// See [`Throttle::final_caps`].
    pub fn parting(&self, allowance: Allowance) -> Caps {
        self.0.final_caps(allowance)
    }
}
