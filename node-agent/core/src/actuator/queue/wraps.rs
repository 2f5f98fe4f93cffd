//! How one direction keeps its caps from wrapping, by the rules of [`unsigned_carryover`] and [`late_writes`]. None of
//! this has any effect on a kernel whose carryover is signed.

use super::{Context, Queue, STALLED_SLICES};
use crate::actuator::caps::CapRates;
use crate::actuator::config::Config;
use crate::actuator::quirks::{late_writes, unsigned_carryover};
use crate::divide::ROOM;
use crate::keyed::{PerUnit, UNITS, Unit};

/// What is known since the last write.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Wraps {
    /// The caps that may have more debt than they cover. The byte cap always may: it can retain a debt through any number
    /// of writes, and nothing holds the flow if it wraps unseen.
    at_risk: PerUnit<bool>,
    wrapped: PerUnit<bool>,
    /// It was busy at that write, and has not shown since that it owes no more than a slice.
    repaying: bool,
}

impl Queue {
    pub fn has_wrapped(&self) -> bool {
        self.wraps.wrapped.iter().any(|wrapped| *wrapped)
    }

    pub fn may_be_repaying(&self) -> bool {
        self.wraps.repaying
    }

    /// Whether its IOPS cap, which counts on requests of one quantum, would hold it near its byte cap.
    pub fn has_small_requests(&self, config: &Config) -> bool {
        self.mix.largest().bytes <= 2.0 * config.model.baseline_block.get() as f64
    }

    /// The lowest IOPS cap that still holds the flow if a cut of its byte cap wraps: what that cap lets through now, and
    /// well over the `lowest` that the IOPS cap's own debt allows.
    pub fn least_backstop(&self, lowest: f64) -> f64 {
        let by_bytes = self.caps.bytes * self.mix.mean.pieces / self.mix.mean.usage.bytes.max(1.0);
        by_bytes.max(unsigned_carryover::PROOF * lowest)
    }

    /// Whether a request just after a write may not have waited: it came by chance, or because the write released the
    /// other direction. Only where caps can wrap would that mistake hide a debt.
    pub(super) fn may_follow_a_write_by_chance(&self, context: Context<'_>) -> bool {
        context.config.quirks.carryover.may_wrap() && (!self.is_throttled() || context.mixed)
    }

    /// Takes what a sample has `used` of a cap, before its debt does. Returns whether that cap may have wrapped.
    pub(super) fn look_for_wrap(&mut self, unit: Unit, used: f64, context: Context<'_>) -> bool {
        let proof = if context.late_writes { late_writes::PROOF } else { unsigned_carryover::PROOF };
        let (window, largest) = (self.window(unit, context), self.mix.largest()[unit]);
        let debt = &mut self.debts[unit];
        if self.wraps.at_risk[unit] && unsigned_carryover::has_wrapped(debt, used, window, largest, proof) {
            self.wraps.wrapped[unit] = true;
            debt.most = debt.most.max(unsigned_carryover::least_debt(debt, window));
        }
        self.wraps.wrapped[unit] || (context.late_writes && self.wraps.repaying)
    }

    pub(super) fn look_for_repayment(&mut self, elapsed: f64, any_passed: bool, context: Context<'_>) {
        let windows = PerUnit::from_fn(|unit| self.window(unit, context));
        self.wraps.repaying &= !late_writes::is_repaid(&self.debts, windows, elapsed, any_passed);
    }

    /// The kernel counts whole requests, and rounds what was earned down.
    pub(super) fn round_up_debt(&mut self) {
        self.debts.requests.most = self.debts.requests.most.ceil();
    }

    pub(super) fn wraps_after_write(&self, caps: CapRates, context: Context<'_>) -> Wraps {
        let at_risk = |unit| {
            let uncovered = self.debts[unit].retained > caps[unit] * context.slice.as_secs_f64();
            let falls = caps[unit] < self.caps[unit];
            unit == Unit::Bytes || context.late_writes || uncovered || falls || self.wraps.wrapped[unit]
        };
        Wraps {
            at_risk: PerUnit::from_fn(|unit| context.config.quirks.carryover.may_wrap() && at_risk(unit)),
            wrapped: PerUnit::default(),
            repaying: self.is_throttled() || self.silence.length < late_writes::LONGEST_STALL,
        }
    }

    pub(super) fn lowest_where_caps_wrap(&self, unit: Unit, context: Context<'_>) -> f64 {
        if context.late_writes && (self.wraps.repaying || self.is_busy(context)) && !self.has_lost_both_caps() {
            self.lowest_for_late_write(unit)
        } else {
            self.lowest_without_wrap(unit, context)
        }
    }

    fn has_lost_both_caps(&self) -> bool {
        UNITS.into_iter().all(|unit| self.wraps.wrapped[unit] || self.caps[unit].is_infinite())
    }

    /// Under [`late_writes`]: a fixed part of the flow's present pace.
    fn lowest_for_late_write(&self, unit: Unit) -> f64 {
        let by_caps = 1.0 / self.mix.mean.seconds_under(self.caps);
        let by_use = ROOM * self.gauge.peak.iops / self.mix.mean.usage.charge;
        let pace = self.mix.mean.amounts()[unit] * if self.is_throttled() { by_caps } else { by_caps.min(by_use) };
        (pace / late_writes::DEEPEST_CUT).ceil().min(self.caps[unit])
    }

    /// Under [`unsigned_carryover`]: the cap that covers the debt in one slice.
    fn lowest_without_wrap(&self, unit: Unit, context: Context<'_>) -> f64 {
        let (debt, window) = (&self.debts[unit], self.window(unit, context));
        let waiting = self.will_be_found_waiting(context);
        let owed = self.most_owed(unit, waiting, context);
        let replaced = waiting && self.is_throttled() && self.is_held_by_bytes(context);
        let retained = if replaced { 0.0 } else { debt.retained };
        // The byte cap covers retained debt, so the IOPS cap need not.
        let (owed, must_cover) = match unit {
            Unit::Bytes => (owed.max(retained), retained),
            Unit::Requests => (owed.ceil().max(retained / STALLED_SLICES), 0.0),
        };
        let must_cover = if self.wraps.wrapped[unit] { debt.most + window.error() } else { must_cover };
        // A flow that its disk holds just under the cap takes no slice at once.
        let takes_slices = self.is_throttled() && (self.is_silent() || debt.most > window.advance() / 2.0);
        let frozen = takes_slices && self.is_divisible(context) && unsigned_carryover::slice_may_end(window);
        let lowest = if frozen { window.rate } else { unsigned_carryover::cover(owed, window).min(window.rate) };
        lowest.max(unsigned_carryover::cover(must_cover, window))
    }

    /// The most debt that a write would carry over, with room for one request if that is `waiting`.
    fn most_owed(&self, unit: Unit, waiting: bool, context: Context<'_>) -> f64 {
        let window = self.window(unit, context);
        // The request that the last write released may not have been counted yet.
        let uncounted = self.is_throttled() && !self.has_progressed() && window.in_first_slice();
        let request = if waiting || uncounted { self.mix.largest()[unit] } else { 0.0 };
        let owed = unsigned_carryover::with_late_ticks(self.debts[unit].at_stake(window) + request, window);
        let releasing = unit == Unit::Bytes && self.is_throttled() && self.is_divisible(context);
        if releasing { owed.max(unsigned_carryover::uncounted_debt(window)) } else { owed }
    }

    /// Whether nothing but its byte cap can explain a silence. The IOPS cap may have credit from pacing.
    fn is_held_by_bytes(&self, context: Context<'_>) -> bool {
        !context.mixed && self.lacks_room(Unit::Bytes, context)
    }
}
