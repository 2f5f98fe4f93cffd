//! The interval limiter: allowed = elapsed time × share, with carry-forward, a clamp and debt.

/// The most debt, in seconds of the share. It bounds the harm of one wild sample or one large flush.
const MAX_DEBT: f64 = 2.0;
/// The least credit that can be banked, in seconds. With none, noise could only ever lose budget.
const MIN_BURST: f64 = 0.01;
/// The kernel lets about this many seconds through before they are billed, and that is part of a tenant's burst.
const ADVANCE: f64 = 0.15;
/// A balance within this many seconds of zero is corrected gently, so that noise does not rewrite kernel limits.
const CALM: f64 = 0.045;
const CALM_GAIN: f64 = 0.08;
/// The kernel grants half an interval in advance, so a higher gain could spend more than the balance.
const MAX_GAIN: f64 = 0.65;

/// The seconds of a share that can be banked under this `burst`.
pub(crate) fn bank(burst: f64) -> f64 {
    (burst - ADVANCE).max(MIN_BURST)
}

/// A balance of credit or debt, in the budget's own unit. It starts empty, so a restart is no fresh burst.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limiter {
    balance: f64,
}

impl Limiter {
    pub fn balance(&self) -> f64 {
        self.balance
    }

    /// Earns `elapsed` seconds of `share`, pays for `used`, and banks the rest as far as `burst` allows. Returns what
    /// did not fit.
    pub fn settle(&mut self, elapsed: f64, share: f64, used: f64, burst: f64) -> f64 {
        let balance = self.balance + elapsed * share - used;
        self.balance = balance.min(bank(burst) * share).max(-MAX_DEBT * share);
        (balance - self.balance).max(0.0)
    }

    /// What is left when `amount` is set aside.
    pub fn without(self, amount: f64) -> Self {
        Self { balance: self.balance - amount }
    }

    /// Moves the balance by `amount`. The next [`settle`](Self::settle) clamps it.
    pub fn adjust(&mut self, amount: f64) {
        self.balance += amount;
    }

    pub fn forgive_debt(&mut self) {
        self.balance = self.balance.max(0.0);
    }

    /// The rate to add to `share` so that the part `gain` of the balance is spent, or repaid, in one interval.
    pub fn correction(&self, share: f64, gain: f64, interval: f64) -> f64 {
        let calm = self.balance.clamp(-CALM * share, CALM * share);
        (calm * CALM_GAIN.min(gain) + (self.balance - calm) * gain.min(MAX_GAIN)) / interval
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn surplus_is_banked_up_to_the_burst() {
        let mut limiter = Limiter::default();
        limiter.settle(0.2, 1000.0, 50.0, 1.0);
        assert_eq!(limiter.balance(), 150.0);
        limiter.settle(3600.0, 1000.0, 0.0, 1.0);
        assert_eq!(limiter.balance(), 1000.0 * (1.0 - ADVANCE));
    }

    #[test]
    fn a_larger_share_does_not_refill_credit() {
        let mut limiter = Limiter::default();
        limiter.settle(5.0, 100.0, 0.0, 1.0);
        limiter.settle(0.0, 32_000.0, 0.0, 1.0);
        assert_eq!(limiter.balance(), 100.0 * (1.0 - ADVANCE));
    }

    #[test]
    fn one_wild_sample_leaves_bounded_debt() {
        let mut limiter = Limiter::default();
        limiter.settle(0.2, 1000.0, 1e18, 1.0);
        assert_eq!(limiter.balance(), -2000.0);
        assert!(limiter.correction(1000.0, 0.5, 0.2) < 0.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

        /// Whatever is asked for, and though the actuator lets up to 20% too much through.
        #[test]
        fn no_span_gets_more_than_the_bound(
            limit in 50.0..1e6_f64,
            burst in 0.0..10.0_f64,
            gain in 0.3..1.0_f64,
            quanta in prop::collection::vec((prop_oneof![Just(0.0), 0.0..2.0, Just(1e3)], 0.8..1.2_f64), 1..200),
        ) {
            const INTERVAL: f64 = 0.2;
            let mut limiter = Limiter::default();
            // The most by which any span that ends now exceeds limit × T.
            let mut excess = 0.0_f64;
            for (demand, inexactness) in quanta {
                let allowed = (limit + limiter.correction(limit, gain, INTERVAL)).clamp(0.0, 3.0 * limit) * INTERVAL;
                let used = (demand * limit * INTERVAL).min(allowed * inexactness);
                limiter.settle(INTERVAL, limit, used, burst);
                excess = (excess + used - limit * INTERVAL).max(0.0);
                prop_assert!(excess <= limit * (burst + 0.4));
            }
        }
    }
}
