//! Drives the kernel's throttle for one cgroup on one disk.
//!
//! The throttle has four separate caps and no combined one, grants 100 ms of each in advance, shows no queue, and
//! restarts its slice at every write. So the [`Actuator`] works out from the counters whether I/O waits, divides an
//! allowance by the observed mix, and writes as seldom as it can.

mod debt;
mod flow;
mod guard;
mod rewrite;

use std::time::Duration;

use flow::Flow;
use guard::Guard;
use rewrite::Rewriter;

use crate::cost::{CostModel, Direction, Pricing, Quanta};
use crate::divide::{Part, divide};
use crate::outlet::{Allowance, Outlet, Usage};
use crate::policy::{LANES, Rates};

/// An idle direction keeps half of this part of the allowance, so that the mix can change.
const IDLE_DIRECTIONS: f64 = 0.2;

/// Each direction counts as having used this part of the allowance. Otherwise one stray read would take all that is
/// spare from a large write, which shows in no counter while it waits.
const ASSUMED_PEAK: f64 = 0.1;

/// Where caps can only fall slowly, a burst runs at no more than this many times the steady rate.
const GUARDED_BURST: f64 = 2.0;

/// The kernel grants this many seconds of a cap at once.
const SLICE: f64 = 0.1;

/// I/O in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Requests.
    pub requests: u64,
    /// The pieces that the block layer split them into, or zero if that is unknown. The IOPS cap counts those.
    pub pieces: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Their cost.
    pub quanta: Quanta,
}

/// The two caps of one direction, each per second. An absent cap does not bind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cap {
    /// Requests.
    pub iops: Option<u64>,
    /// Bytes.
    pub bytes: Option<u64>,
}

/// The kernel's four caps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caps {
    /// On reads.
    pub read: Cap,
    /// On writes.
    pub write: Cap,
}

/// What an actuator has to know of its node and volume.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setup {
    /// The node's costs.
    pub model: CostModel,
    /// The tenant's pricing.
    pub pricing: Pricing,
    /// The control quantum.
    pub quantum: Duration,
    /// The counters include requests that still wait, as on cgroup v1.
    pub counts_queued: bool,
    /// A cap that is lowered while requests wait may not bind for a slice, as on Linux 6.1 to 6.5.
    pub caps_wrap: bool,
    /// Writes are mirror copies: counted, never charged and never held.
    pub mirror: bool,
}

/// The state of one cgroup's throttle on one disk.
#[derive(Clone, Debug)]
pub struct Actuator {
    setup: Setup,
    flows: [Flow; 2],
    guards: [Guard; 2],
    caps: Option<Caps>,
    rewriter: Rewriter,
}

impl Actuator {
    /// An actuator whose first [`plan`](Self::plan) writes at once.
    pub fn new(setup: Setup) -> Self {
        let flows = [Direction::Read, Direction::Write].map(|direction| Flow::new(direction, &setup));
        Self { setup, flows, guards: Default::default(), caps: None, rewriter: Rewriter::default() }
    }

    /// An actuator for caps that an earlier agent left. They stay until it has seen the load and heard its peers.
    pub fn adopt(setup: Setup, now: Duration, caps: Caps) -> Self {
        Self { caps: Some(caps), rewriter: Rewriter::frozen_until(now + setup.quantum * 3 / 2), ..Self::new(setup) }
    }

    /// The caps that it last asked for, or adopted.
    pub fn caps(&self) -> Option<Caps> {
        self.caps
    }

    /// Takes a new policy or hardware: the next plan is written however little it differs.
    pub fn reconfigure(&mut self, setup: Setup) {
        self.setup = setup;
        self.rewriter.force();
    }

    /// Takes the reads and writes of the last `elapsed` seconds, and records them in `outlet`.
    pub fn observe(&mut self, elapsed: f64, traffic: [Traffic; 2], outlet: &mut Outlet) {
        let caps = self.caps.unwrap_or_default();
        let read = self.flows[0].observe(elapsed, traffic[0], caps.read, &self.setup);
        let written = self.flows[1].observe(elapsed, traffic[1], caps.write, &self.setup);
        self.guards[0].observe(elapsed, traffic[0], caps.read, &self.setup);
        self.guards[1].observe(elapsed, traffic[1], caps.write, &self.setup);
        let (billed, mirrored) = if self.setup.mirror { (read, written) } else { (read + written, Usage::default()) };
        outlet.record(elapsed, billed, mirrored, self.flows.iter().any(Flow::throttled));
    }

    /// The caps to write now, if those in force are no longer good enough.
    pub fn plan(&mut self, now: Duration, allowance: Allowance) -> Option<Caps> {
        let coarse = self.is_coarse(allowance.steady);
        let rates = Rates::from_fn(|lane| {
            let (rate, steady) = (allowance.rates.get(lane), allowance.steady.get(lane));
            let fastest = if self.setup.caps_wrap { GUARDED_BURST * steady } else { f64::INFINITY };
            // When one request outlasts a quantum, a burst or a repayment would only make the caps swing.
            if coarse { rate.min(steady * 1.1).max(steady * 0.8) } else { rate.min(fastest) }
        });
        let progress = self.flows.each_mut().map(Flow::take_progress).contains(&true);
        let throttled = self.flows.iter().any(Flow::throttled);
        let wanted = self.wanted(rates);
        let revised = self.rewriter.revise(now, self.caps, wanted, rewrite::Load { progress, throttled, coarse });
        let next = revised.or(self.caps.filter(|_| self.is_wrapped()))?;
        let caps = Some(self.shield(next)).filter(|caps| self.caps != Some(*caps))?;
        let earlier = self.caps.replace(caps).unwrap_or_default();
        self.rewriter.written(now);
        self.guards[0].written(earlier.read, caps.read, self.flows[0].standing(&self.setup));
        self.guards[1].written(earlier.write, caps.write, self.flows[1].standing(&self.setup));
        self.caps
    }

    /// As much of the way to `next` as is safe now. The rest is put off.
    fn shield(&mut self, next: Caps) -> Caps {
        let Some(present) = self.caps else { return next };
        if self.guards[0].is_in_doubt(present.read) || self.guards[1].is_in_doubt(present.write) {
            self.rewriter.defer();
            return present;
        }
        let (read, read_arrived) = self.guards[0].shield(present.read, next.read, self.flows[0].standing(&self.setup));
        let (write, write_arrived) =
            self.guards[1].shield(present.write, next.write, self.flows[1].standing(&self.setup));
        if !(read_arrived && write_arrived) {
            self.rewriter.defer();
        }
        Caps { read, write }
    }

    fn is_wrapped(&self) -> bool {
        self.guards.iter().any(Guard::is_wrapped)
    }

    /// Whether a write is waiting for its moment, so that a plan is needed though the allowance is the same.
    pub fn is_deferring(&self) -> bool {
        self.rewriter.is_deferring() || self.is_wrapped()
    }

    /// The caps to leave behind when nobody will revise them.
    pub fn parting(&self, allowance: Allowance) -> Caps {
        // Nothing will correct the split between the directions either, so the idle one gets half.
        let half = Rates::from_fn(|lane| allowance.steady.get(lane) / 2.0);
        let split = self.split(allowance.steady);
        let present = self.caps.unwrap_or_default();
        let cap = |index: usize, present: Cap| {
            let rates = Rates::from_fn(|lane| split[index].get(lane).max(half.get(lane)));
            let steady = self.flows[index].wanted(rates, &self.setup).cap();
            self.guards[index].parting(present, steady, self.flows[index].standing(&self.setup))
        };
        Caps { read: cap(0, present.read), write: cap(1, present.write) }
    }

    fn is_coarse(&self, steady: Rates) -> bool {
        self.flows.iter().any(|flow| flow.throttled() && flow.is_coarse(steady))
    }

    fn split(&self, rates: Rates) -> [Rates; 2] {
        if self.setup.mirror {
            return [rates, Rates::UNLIMITED];
        }
        let mut split = [Rates::UNLIMITED; 2];
        for lane in LANES {
            let total = rates.get(lane);
            let parts = self.flows.each_ref().map(|flow| flow.part(lane));
            let parts = parts.map(|part| Part { peak: part.peak + ASSUMED_PEAK * total, ..part });
            for (direction, rate) in split.iter_mut().zip(divide(total, total * IDLE_DIRECTIONS, &parts)) {
                *direction.get_mut(lane) = rate;
            }
        }
        split
    }

    fn wanted(&self, rates: Rates) -> [rewrite::Wanted; 2] {
        let split = self.split(rates);
        [0, 1].map(|index| self.flows[index].wanted(split[index], &self.setup))
    }
}
