//! Makes a flow repay what it takes beyond a fixed rate, such as `perVolume` or `burstLimits`.
//!
//! The kernel sometimes lets a time slice too many through. A tenant's balance repays that when the limit binds. A fixed
//! rate has no balance behind it, so without this a load could stay above it for good.

use crate::keyed::PerDimension;
use crate::policy::Rates;
use crate::usage::Usage;

/// Overshoot is repaid at a pace that would clear it in this many seconds.
const REPAYMENT: f64 = 1.0;
/// The most that is owed, in seconds of the rate. More comes only from a time without caps, or from a new, lower rate.
const MOST_OWED: f64 = 0.3;
/// This much of an unused rate is remembered, so that the error of one sample cancels that of the next.
const MOST_UNUSED: f64 = 0.02;

/// What one flow has taken beyond its fixed rates.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Overshoot {
    /// Infinite where the allowance follows the tenant's balance.
    fixed: Rates,
    seconds: PerDimension<f64>,
}

impl Default for Overshoot {
    fn default() -> Self {
        Self { fixed: Rates::UNLIMITED, seconds: PerDimension::default() }
    }
}

impl Overshoot {
    /// Takes what the flow used in `elapsed` seconds.
    pub fn record(&mut self, elapsed: f64, used: Usage) {
        self.seconds = PerDimension::from_fn(|dimension| {
            let taken = used.get(dimension) / self.fixed.get(dimension).max(f64::MIN_POSITIVE);
            (self.seconds[dimension] + taken - elapsed).clamp(-MOST_UNUSED, MOST_OWED)
        });
    }

    /// Measures against `fixed` from now on, and returns those rates less the repayment.
    pub fn hold_to(&mut self, fixed: Rates) -> Rates {
        self.fixed = fixed;
        Rates::from_fn(|dimension| fixed.get(dimension) * (1.0 - self.seconds[dimension].max(0.0) / REPAYMENT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXED: Rates = Rates { iops: 1000.0, throughput: f64::INFINITY };

    /// The quanta of each step of 0.2 s, for a flow that takes its allowance and this much more.
    fn taken(extra: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut overshoot = Overshoot::default();
        let step = |extra| {
            let charge = overshoot.hold_to(FIXED).iops * 0.2 + extra;
            overshoot.record(0.2, Usage { charge, ..Usage::default() });
            charge.round()
        };
        extra.into_iter().map(step).collect()
    }

    #[test]
    fn a_flow_that_always_gets_more_than_it_is_allowed_ends_at_the_fixed_rate() {
        assert_eq!(taken([30.0; 30]).last(), Some(&200.0));
    }

    #[test]
    fn a_time_without_caps_costs_at_most_three_tenths_of_the_rate() {
        assert_eq!(taken([1e6, 0.0, 0.0])[1..], [140.0, 152.0]);
    }

    #[test]
    fn unused_time_never_raises_the_rate() {
        assert_eq!(taken([-200.0, -200.0, 0.0])[2], 200.0);
    }
}
