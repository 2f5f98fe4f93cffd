//! The arithmetic of pacing, with no clock and no queue.
//!
//! A request goes when its priority is not overdrawn, and pays afterwards. No request is therefore too large to go, and
//! the overdraft of a large bulk request holds up only other bulk requests.

use iorm_core::BULK_FLOOR;

/// How many seconds of the rate each priority can save up. It absorbs late timers; bursts come from the agent.
const SAVED_SECONDS: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Latency,
    Bulk,
}

pub const PRIORITIES: [Priority; 2] = [Priority::Latency, Priority::Bulk];

/// Priced quanta and bytes: of one request, or of one second. An infinite rate does not bind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount {
    pub quanta: f64,
    pub bytes: f64,
}

impl Amount {
    pub const UNLIMITED: Self = Self { quanta: f64::INFINITY, bytes: f64::INFINITY };
}

#[derive(Debug)]
pub struct Funds {
    quanta: Account,
    bytes: Account,
}

impl Funds {
    pub fn unlimited() -> Self {
        Self { quanta: Account::UNLIMITED, bytes: Account::UNLIMITED }
    }

    /// Never adds funds, and forgives an overdraft only when the limit goes. Nothing may be set aside.
    pub fn set_rates(&mut self, rates: Amount) {
        self.quanta.set_rate(rates.quanta);
        self.bytes.set_rate(rates.bytes);
    }

    pub fn earn(&mut self, seconds: f64) {
        self.quanta.earn(seconds);
        self.bytes.earn(seconds);
    }

    pub fn is_open(&self, priority: Priority) -> bool {
        self.quanta.balances[priority as usize] >= 0.0 && self.bytes.balances[priority as usize] >= 0.0
    }

    pub fn pay(&mut self, priority: Priority, cost: Amount) {
        self.quanta.balances[priority as usize] -= cost.quanta;
        self.bytes.balances[priority as usize] -= cost.bytes;
    }

    pub fn balance(&self, priority: Priority) -> Amount {
        Amount { quanta: self.quanta.balances[priority as usize], bytes: self.bytes.balances[priority as usize] }
    }

    /// Moves funds to a bucket. They still count as saved, so that they are not earned a second time.
    pub fn set_aside(&mut self, priority: Priority, amount: Amount) {
        self.pay(priority, amount);
        self.quanta.aside[priority as usize] += amount.quanta;
        self.bytes.aside[priority as usize] += amount.bytes;
    }

    /// Takes funds back from a bucket that was given `filled` and has `left`.
    pub fn take_back(&mut self, priority: Priority, filled: Amount, left: Amount) {
        self.quanta.aside[priority as usize] -= filled.quanta;
        self.bytes.aside[priority as usize] -= filled.bytes;
        self.refund(priority, left);
    }

    pub fn refund(&mut self, priority: Priority, cost: Amount) {
        self.pay(priority, Amount { quanta: -cost.quanta, bytes: -cost.bytes });
        self.quanta.clamp();
        self.bytes.clamp();
    }

    /// The soonest that a priority can open, which is when the other priority takes none of the income.
    pub fn seconds_until_open(&self, priority: Priority) -> f64 {
        let wait = |account: &Account| (-account.balances[priority as usize]).max(0.0) / account.rate;
        wait(&self.quanta).max(wait(&self.bytes))
    }
}

/// One rate, and what each priority has of it.
#[derive(Debug)]
struct Account {
    rate: f64,
    balances: [f64; 2],
    aside: [f64; 2],
}

impl Account {
    const UNLIMITED: Self = Self { rate: f64::INFINITY, balances: [f64::INFINITY; 2], aside: [0.0; 2] };

    fn set_rate(&mut self, rate: f64) {
        *self =
            if rate.is_finite() { Self { rate, balances: self.balances, ..Self::UNLIMITED } } else { Self::UNLIMITED };
        self.clamp();
    }

    fn clamp(&mut self) {
        self.balances = [0, 1].map(|priority| self.balances[priority].min(self.most(priority)));
    }

    fn most(&self, priority: usize) -> f64 {
        self.rate * SAVED_SECONDS - self.aside[priority]
    }

    /// Income goes to latency requests first, except for bulk's floor. What either has no room for goes to the other.
    fn earn(&mut self, seconds: f64) {
        if self.rate.is_finite() {
            let income = self.rate * seconds;
            let [latency_room, bulk_room] = [0, 1].map(|priority| self.most(priority) - self.balances[priority]);
            let to_bulk = (income * BULK_FLOOR).max(income - latency_room).min(bulk_room);
            self.balances[Priority::Bulk as usize] += to_bulk;
            self.balances[Priority::Latency as usize] += (income - to_bulk).min(latency_room);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const ONE: Amount = Amount { quanta: 1.0, bytes: 8192.0 };

    fn limited(quanta: f64, bytes: f64) -> Funds {
        let mut funds = Funds::unlimited();
        funds.set_rates(Amount { quanta, bytes });
        funds
    }

    /// What each priority gets in ten seconds, when the given priorities take all they can every millisecond.
    fn saturate(funds: &mut Funds, busy: &[Priority]) -> [u32; 2] {
        let mut admitted = [0; 2];
        for _ in 0..10_000 {
            funds.earn(0.001);
            for &priority in busy {
                while funds.is_open(priority) {
                    funds.pay(priority, ONE);
                    admitted[priority as usize] += 1;
                }
            }
        }
        admitted
    }

    #[test]
    fn either_priority_alone_gets_the_whole_rate() {
        for priority in PRIORITIES {
            let admitted = saturate(&mut limited(1000.0, f64::INFINITY), &[priority])[priority as usize];
            assert!((10_000..=10_052).contains(&admitted), "{priority:?} got {admitted}");
        }
    }

    #[test]
    fn bulk_keeps_a_tenth_against_endless_latency_requests() {
        let [latency, bulk] = saturate(&mut limited(1000.0, f64::INFINITY), &PRIORITIES);
        assert!((9000..=9052).contains(&latency) && (1000..=1052).contains(&bulk), "{latency} and {bulk}");
    }

    #[test]
    fn the_tighter_of_the_two_rates_binds() {
        let [_, bulk] = saturate(&mut limited(1000.0, 100.0 * 8192.0), &[Priority::Bulk]);
        assert!((1000..=1007).contains(&bulk), "{bulk}");
    }

    #[test]
    fn a_huge_request_closes_only_its_own_priority_and_only_for_its_cost() {
        let mut funds = limited(10.0, f64::INFINITY);
        assert!(funds.is_open(Priority::Bulk));
        funds.pay(Priority::Bulk, Amount { quanta: 512.0, bytes: 4_194_304.0 });
        assert!(funds.is_open(Priority::Latency));
        assert!((funds.seconds_until_open(Priority::Bulk) - 51.15).abs() < 1e-6);
        funds.earn(51.0);
        assert!(!funds.is_open(Priority::Bulk));
        funds.earn(0.2);
        assert!(funds.is_open(Priority::Bulk));
    }

    #[test]
    fn a_bucket_that_goes_unused_costs_the_other_priority_nothing() {
        let mut funds = limited(1000.0, f64::INFINITY);
        let bucket = Amount { quanta: 16.0, bytes: 0.0 };
        funds.pay(Priority::Bulk, Amount { quanta: 1050.0, bytes: 0.0 });
        for _ in 0..10 {
            funds.set_aside(Priority::Latency, bucket);
            funds.earn(0.05);
            funds.take_back(Priority::Latency, bucket, bucket);
        }
        assert_eq!(PRIORITIES.map(|priority| funds.balance(priority).quanta), [50.0, -500.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

        /// However rates change, the two priorities get no more than the income, the first savings and one request each.
        #[test]
        fn nothing_is_admitted_beyond_the_income(
            steps in prop::collection::vec((1.0..1e4, 0.0..0.3, 1.0..64.0, any::<bool>()), 1..100),
        ) {
            let mut funds = limited(1000.0, f64::INFINITY);
            let (mut income, mut admitted) = (2.0 * (1000.0 * SAVED_SECONDS + 64.0), 0.0);
            for (rate, seconds, quanta, latency) in steps {
                funds.set_rates(Amount { quanta: rate, ..Amount::UNLIMITED });
                funds.earn(seconds);
                income += rate * seconds;
                let priority = if latency { Priority::Latency } else { Priority::Bulk };
                while funds.is_open(priority) {
                    funds.pay(priority, Amount { quanta, bytes: 0.0 });
                    admitted += quanta;
                }
                prop_assert!(admitted <= income);
            }
        }
    }
}
