//! What one host holds of a budget beyond the shared balance: the savings of a long burst, or the debt for flushes.
//!
//! All hosts share one balance, which is just large enough to be spent at the burst limit. What it cannot hold is split
//! among them, and each keeps its part in a reserve that only it can pay back in. So no partition can spend an hour's
//! credit twice, and a host needs only its own state folder to keep its part across a restart. A flush that was let
//! through is taken from the reserve, which may fall below zero. The balance then repays it in instalments.

use serde::{Deserialize, Serialize};

use crate::limiter::bank;

/// With no burst limit, credit adds at most this many times the limit.
const DEFAULT_DRAW: f64 = 2.0;
/// The balance holds this many seconds of the fastest draw. About half of it sustains that rate, and the rest covers
/// the time until the other hosts' withdrawals are heard of.
const DRAW_SECONDS: f64 = 1.0;
/// The actuator's error grows with the rate. So the last of the balance, this many seconds of the fastest draw, is
/// spent no faster than by default.
const BRAKING_SECONDS: f64 = 0.17;
/// The balance always holds the default burst.
const DEFAULT_BURST: f64 = 1.0;
/// The part of the balance's shortfall that the hosts make up in one interval.
const REFILL_GAIN: f64 = 0.8;
/// The most that a host keeps of a tenant's debt, in seconds of its limit.
const MOST_OWED: f64 = 3600.0;
/// The part of the limit that goes to a debt. The rest is left for the tenant's running pods.
const REPAYMENT: f64 = 0.5;
/// No instalment takes the balance further below zero than this many seconds, however many hosts collect one.
const OVERDRAFT: f64 = 1.0;

/// How a burst is divided, in seconds of the limit.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Burst {
    /// Credit adds at most this many times the limit.
    pub draw: f64,
    /// The burst that the shared balance provides.
    pub shared: f64,
    /// The rest.
    pub saved: f64,
}

impl Burst {
    /// `burst_limit` is infinite where the tenant has none.
    pub fn new(seconds: f64, limit: f64, burst_limit: f64) -> Self {
        let draw = if burst_limit.is_finite() { (burst_limit / limit - 1.0).max(0.0) } else { DEFAULT_DRAW };
        let shared = seconds.min((DRAW_SECONDS * draw).max(DEFAULT_BURST));
        Self { draw, shared, saved: bank(seconds) - bank(shared) }
    }

    /// The rate to add to `pool` to spend or repay the balance. `correction` gives that rate for the balance less a margin.
    pub fn correction(&self, pool: f64, correction: impl Fn(f64) -> f64) -> f64 {
        let fast = correction(BRAKING_SECONDS * self.draw * pool);
        correction(0.0).min(DEFAULT_DRAW * pool).max(fast).min(self.draw * pool)
    }

    /// Whether it takes long enough to earn that it should outlive an agent.
    pub fn is_long(&self) -> bool {
        self.shared + self.saved > DEFAULT_BURST
    }
}

/// One host's reserve in one budget: savings above zero, and debt below.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reserve(pub f64);

impl Reserve {
    pub fn debt(self) -> f64 {
        (-self.0).max(0.0)
    }

    /// Pays for a flush under this `limit`.
    pub fn charge(&mut self, amount: f64, limit: f64) {
        self.0 = (self.0 - amount).max(-MOST_OWED * limit);
    }

    /// Takes what a `balance` that earns `income` repays of the debt in `elapsed` seconds.
    pub fn instalment(&mut self, balance: f64, income: f64, elapsed: f64) -> f64 {
        let affordable = (REPAYMENT * income * elapsed + balance.max(0.0)).min(balance + OVERDRAFT * income);
        let amount = self.debt().min(affordable.max(0.0));
        self.0 += amount;
        amount
    }

    pub fn deposit(&mut self, amount: f64, most: f64) {
        self.0 = (self.0 + amount).min(most);
    }

    /// Takes out what this host pays towards its part of the balance's `shortfall`, for a step of so many `intervals`.
    pub fn withdraw(&mut self, shortfall: f64, intervals: f64) -> f64 {
        let amount = (shortfall * REFILL_GAIN * intervals.min(1.0)).min(self.0).max(0.0);
        self.0 -= amount;
        amount
    }
}

/// A tenant's balance and reserve on one host, as an agent hands it to the next. Its fields are part of `credit.json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holdings {
    pub(super) iops: Amounts,
    pub(super) throughput: Amounts,
}

impl Holdings {
    /// The debt of the tighter budget, in seconds of its limit.
    pub fn debt_seconds(&self) -> f64 {
        let seconds = |amounts: Amounts| Some(-amounts.reserve / amounts.limit?);
        [self.iops, self.throughput].into_iter().filter_map(seconds).fold(0.0, f64::max)
    }

    /// The debt alone, after so many seconds of the limit have gone to it; `None` if none is left.
    pub fn debt_after(&self, seconds: f64) -> Option<Self> {
        let [iops, throughput] = [self.iops, self.throughput].map(|Amounts { reserve, limit, .. }| {
            let reserve = limit.map_or(0.0, |limit| (reserve + seconds * limit).min(0.0));
            Amounts { balance: 0.0, reserve, limit }
        });
        Some(Self { iops, throughput }).filter(|left| left.debt_seconds() > 0.0)
    }
}

/// In the budget's own unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Amounts {
    pub balance: f64,
    #[serde(rename = "savings")]
    pub reserve: f64,
    /// Present beside a debt, which it repays while the tenant is away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<f64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_faster_burst_limit_keeps_more_of_the_burst_in_the_shared_balance() {
        let parts =
            [(1.0, f64::INFINITY), (20.0, f64::INFINITY), (20.0, 5500.0), (20.0, 500.0)].map(|(seconds, fastest)| {
                let burst = Burst::new(seconds, 500.0, fastest);
                (burst.draw, burst.shared, burst.saved.round())
            });
        assert_eq!(parts, [(2.0, 1.0, 0.0), (2.0, 2.0, 18.0), (10.0, 10.0, 10.0), (0.0, 1.0, 19.0)]);
    }

    #[test]
    fn a_flush_takes_the_savings_and_then_is_repaid_with_half_the_limit_for_an_hour_at_most() {
        let mut reserve = Reserve(1000.0);
        reserve.charge(1500.0, 100.0);
        assert_eq!(reserve.debt(), 500.0);
        reserve.charge(1e9, 100.0);
        assert_eq!(
            [0.0, 30.0, -80.0, -150.0].map(|balance| reserve.instalment(balance, 100.0, 1.0)),
            [50.0, 80.0, 20.0, 0.0]
        );
        assert_eq!(reserve.debt(), 360_000.0 - 150.0);
    }

    #[test]
    fn no_more_comes_out_than_went_in_and_fitted() {
        let mut reserve = Reserve::default();
        reserve.deposit(500.0, 100.0);
        assert_eq!([(); 3].map(|()| reserve.withdraw(100.0, 1.0)), [80.0, 20.0, 0.0]);
    }
}
