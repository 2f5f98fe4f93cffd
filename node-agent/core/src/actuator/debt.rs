//! What one cap has granted in advance: the debt that a write would carry over.
//!
//! The kernel does not show it, so these are bounds, from the counters and from the time of the last write.

use super::SLICE;

/// For this many seconds after a write, its slice is surely still running.
const IN_PHASE: f64 = 0.09;
/// A cap that owes this many seconds has let through more than it can grant, so it does not bind.
const PROOF: f64 = 0.15;
/// The seconds by which the kernel's clock can lag.
const JIFFY: f64 = 0.005;
/// A cap must cover the debt in this many seconds, which is a slice less a margin.
const COVER: f64 = 0.09;

/// What went through one cap in one sample, in the cap's own unit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    /// Seconds from the last write to its start.
    pub began: f64,
    pub elapsed: f64,
    pub used: f64,
    /// The part of `used` that proves nothing.
    pub doubtful: f64,
    /// The most that one waiting request can have saved up.
    pub large_request: f64,
    /// The direction's other cap is the looser one.
    pub tight: bool,
    /// The queue was empty at the last write.
    pub drained: bool,
    /// A request passed after the write's own slice, which clears the carry-over.
    pub renewed: bool,
    /// The flow has paused, and gone on after the write's own slice.
    pub resumed: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Debt {
    /// The most that it is if the cap binds, which is never over a slice.
    most: f64,
    /// The least that it is; negative if there may be credit.
    least: f64,
    /// The most that it is if the cap has wrapped since it was last seen to bind.
    worst: f64,
    /// What the last write carried over, if requests waited then.
    at_write: f64,
    /// What a write may have carried over, and no later slice has cleared. A write that finds the queue empty keeps it.
    leftover: f64,
    /// Since the last write.
    passed: f64,
    wrapped: bool,
}

impl Debt {
    pub fn observe(&mut self, rate: f64, sample: Sample) {
        let Sample { began, elapsed, used, doubtful, large_request, tight, drained, renewed, resumed } = sample;
        let slice = SLICE * rate;
        // The flow may have woken within the write's own slice, however late the sample ends.
        let woke_in_debt = drained && used > 0.0 && began < SLICE && self.leftover > slice;
        if woke_in_debt {
            (self.wrapped, self.worst) = (true, self.worst.max(self.leftover));
        }
        if renewed {
            (self.at_write, self.leftover) = (0.0, 0.0);
        } else if used > 0.0 {
            self.leftover = self.leftover.max(self.at_write);
        }
        if rate.is_infinite() {
            *self = Self { at_write: self.at_write, leftover: self.leftover, ..Self::default() };
            return;
        }
        self.passed += used;
        let net = used - rate * elapsed;
        let slice_left = if began + elapsed < IN_PHASE { SLICE - began - elapsed } else { SLICE };
        // All of a sample may have been granted at its very end.
        self.most = (self.most + net).max(used).min(slice_left * rate);

        let fresh = began < 2.0 * SLICE;
        let within_cap = net - doubtful.min(used) <= PROOF * rate;
        if resumed && within_cap && self.wrapped && !woke_in_debt {
            // With such a debt it would still wait. So it had credit, from a time when the other cap held it.
            (self.wrapped, self.least) = (false, -used);
        }
        let binds = renewed && within_cap && !self.wrapped;
        self.worst = if binds { self.most } else { (self.worst + net).max(self.most) };
        // Only a request that waits saves up, and idleness looks the same.
        self.least = (self.least + net).max(self.least.min(-large_request.max(3.0 * slice)));
        self.wrapped |= fresh && used > 0.0 && self.least - doubtful > PROOF * rate;
        if renewed {
            self.least = if tight { self.least.clamp(0.0, 0.75 * slice) } else { self.least.max(-slice) };
        }
    }

    /// Takes note of a write of `rate`, at which up to `at_stake` was owed if the write was late.
    pub fn written(&mut self, rate: f64, at_stake: f64, drained: bool) {
        let slice = SLICE * rate;
        self.at_write = self.amount(false).min(slice);

        self.most = self.amount(drained).max(at_stake).min(slice);
        // A write that finds the queue empty forgives the debt.
        (self.least, self.passed, self.wrapped) = (self.least.min(0.0), 0.0, false);
    }

    /// Whether `more` makes it more than a slice since the last write.
    pub fn exceeds_slice(&self, rate: f64, more: f64) -> bool {
        self.passed + more > SLICE * rate
    }

    /// Whether the slice of the last write may have no room for another `request`.
    pub fn may_be_spent(&self, rate: f64, request: f64) -> bool {
        self.exceeds_slice(rate, self.leftover + request)
    }

    pub fn is_wrapped(&self) -> bool {
        self.wrapped
    }

    pub fn has_leftover(&self) -> bool {
        self.leftover > 0.0
    }

    /// The most that a write would carry over. If the queue may be `drained`, that includes the leftover.
    pub fn amount(&self, drained: bool) -> f64 {
        if self.wrapped { self.worst } else { self.most.max(if drained { self.leftover } else { 0.0 }) }
    }

    /// The lowest value that can replace `rate` now. Unless the cap has wrapped, it is no more than `rate`.
    pub fn lowest(&self, rate: f64, drained: bool) -> f64 {
        let amount = self.amount(drained);
        let lag = if rate.is_finite() { rate * JIFFY } else { 0.0 };
        // The kernel counts whole requests, and drops fractions.
        let cover = ((amount + lag) / COVER).max(amount.ceil() / SLICE);
        if self.wrapped { cover } else { cover.min(rate) }
    }
}
