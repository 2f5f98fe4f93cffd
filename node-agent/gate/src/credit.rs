//! The arithmetic of pacing, with no clock and no queue.
//!
//! A request goes when its lane is out of debt, and pays afterwards. So no request is too large to go, and the debt
//! of a large bulk request holds up only the bulk lane.

/// How many seconds of the rate each lane can bank. It absorbs late timers; real bursts come in the agent's rates.
const BANK_SECONDS: f64 = 0.05;
/// The part of the income that the bulk lane gets however much the latency lane wants.
const BULK_FLOOR: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Latency,
    Bulk,
}

pub const LANES: [Lane; 2] = [Lane::Latency, Lane::Bulk];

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
pub struct Credit {
    quanta: Account,
    bytes: Account,
}

impl Credit {
    pub fn unlimited() -> Self {
        Self { quanta: Account::UNLIMITED, bytes: Account::UNLIMITED }
    }

    /// Never adds credit, and forgives debt only when the limit goes. Nothing may be set aside.
    pub fn set_rates(&mut self, rates: Amount) {
        self.quanta.set_rate(rates.quanta);
        self.bytes.set_rate(rates.bytes);
    }

    pub fn earn(&mut self, seconds: f64) {
        self.quanta.earn(seconds);
        self.bytes.earn(seconds);
    }

    pub fn is_open(&self, lane: Lane) -> bool {
        self.quanta.balances[lane as usize] >= 0.0 && self.bytes.balances[lane as usize] >= 0.0
    }

    pub fn pay(&mut self, lane: Lane, cost: Amount) {
        self.quanta.balances[lane as usize] -= cost.quanta;
        self.bytes.balances[lane as usize] -= cost.bytes;
    }

    pub fn balance(&self, lane: Lane) -> Amount {
        Amount { quanta: self.quanta.balances[lane as usize], bytes: self.bytes.balances[lane as usize] }
    }

    /// Moves credit to a tab. It still fills the lane's bank, so it is not earned a second time.
    pub fn set_aside(&mut self, lane: Lane, amount: Amount) {
        self.pay(lane, amount);
        self.quanta.aside[lane as usize] += amount.quanta;
        self.bytes.aside[lane as usize] += amount.bytes;
    }

    /// Closes a tab that was given `stocked` and has `left`.
    pub fn take_back(&mut self, lane: Lane, stocked: Amount, left: Amount) {
        self.quanta.aside[lane as usize] -= stocked.quanta;
        self.bytes.aside[lane as usize] -= stocked.bytes;
        self.refund(lane, left);
    }

    pub fn refund(&mut self, lane: Lane, cost: Amount) {
        self.pay(lane, Amount { quanta: -cost.quanta, bytes: -cost.bytes });
        self.quanta.clamp();
        self.bytes.clamp();
    }

    /// The soonest that a lane can open, which is when the other lane takes none of the income.
    pub fn seconds_until_open(&self, lane: Lane) -> f64 {
        let wait = |account: &Account| (-account.balances[lane as usize]).max(0.0) / account.rate;
        wait(&self.quanta).max(wait(&self.bytes))
    }
}

/// One rate, and what each lane has of it.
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
        self.balances = [0, 1].map(|lane| self.balances[lane].min(self.most(lane)));
    }

    fn most(&self, lane: usize) -> f64 {
        self.rate * BANK_SECONDS - self.aside[lane]
    }

    /// The latency lane fills first, but for the bulk lane's floor. What either has no room for goes to the other.
    fn earn(&mut self, seconds: f64) {
        if self.rate.is_finite() {
            let income = self.rate * seconds;
            let [latency_room, bulk_room] = [0, 1].map(|lane| self.most(lane) - self.balances[lane]);
            let to_bulk = (income * BULK_FLOOR).max(income - latency_room).min(bulk_room);
            self.balances[Lane::Bulk as usize] += to_bulk;
            self.balances[Lane::Latency as usize] += (income - to_bulk).min(latency_room);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const ONE: Amount = Amount { quanta: 1.0, bytes: 8192.0 };

    fn limited(quanta: f64, bytes: f64) -> Credit {
        let mut credit = Credit::unlimited();
        credit.set_rates(Amount { quanta, bytes });
        credit
    }

    /// What each lane gets in ten seconds, when the given lanes take all they can every millisecond.
    fn saturate(credit: &mut Credit, busy: &[Lane]) -> [u32; 2] {
        let mut admitted = [0; 2];
        for _ in 0..10_000 {
            credit.earn(0.001);
            for &lane in busy {
                while credit.is_open(lane) {
                    credit.pay(lane, ONE);
                    admitted[lane as usize] += 1;
                }
            }
        }
        admitted
    }

    #[test]
    fn either_lane_alone_gets_the_whole_rate() {
        for lane in LANES {
            let admitted = saturate(&mut limited(1000.0, f64::INFINITY), &[lane])[lane as usize];
            assert!((10_000..=10_052).contains(&admitted), "{lane:?} got {admitted}");
        }
    }

    #[test]
    fn bulk_keeps_a_tenth_against_endless_latency_requests() {
        let [latency, bulk] = saturate(&mut limited(1000.0, f64::INFINITY), &LANES);
        assert!((9000..=9052).contains(&latency) && (1000..=1052).contains(&bulk), "{latency} and {bulk}");
    }

    #[test]
    fn the_tighter_of_the_two_rates_binds() {
        let [_, bulk] = saturate(&mut limited(1000.0, 100.0 * 8192.0), &[Lane::Bulk]);
        assert!((1000..=1007).contains(&bulk), "{bulk}");
    }

    #[test]
    fn a_huge_request_closes_only_its_own_lane_and_only_for_its_cost() {
        let mut credit = limited(10.0, f64::INFINITY);
        assert!(credit.is_open(Lane::Bulk));
        credit.pay(Lane::Bulk, Amount { quanta: 512.0, bytes: 4_194_304.0 });
        assert!(credit.is_open(Lane::Latency));
        assert!((credit.seconds_until_open(Lane::Bulk) - 51.15).abs() < 1e-6);
        credit.earn(51.0);
        assert!(!credit.is_open(Lane::Bulk));
        credit.earn(0.2);
        assert!(credit.is_open(Lane::Bulk));
    }

    #[test]
    fn a_tab_that_goes_unused_costs_the_other_lane_nothing() {
        let mut credit = limited(1000.0, f64::INFINITY);
        let tab = Amount { quanta: 16.0, bytes: 0.0 };
        credit.pay(Lane::Bulk, Amount { quanta: 1050.0, bytes: 0.0 });
        for _ in 0..10 {
            credit.set_aside(Lane::Latency, tab);
            credit.earn(0.05);
            credit.take_back(Lane::Latency, tab, tab);
        }
        assert_eq!(LANES.map(|lane| credit.balance(lane).quanta), [50.0, -500.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

        /// However rates change, the lanes get no more than the income, the first bank and one request each.
        #[test]
        fn nothing_is_admitted_beyond_the_income(
            steps in prop::collection::vec((1.0..1e4, 0.0..0.3, 1.0..64.0, any::<bool>()), 1..100),
        ) {
            let mut credit = limited(1000.0, f64::INFINITY);
            let (mut income, mut admitted) = (2.0 * (1000.0 * BANK_SECONDS + 64.0), 0.0);
            for (rate, seconds, quanta, latency) in steps {
                credit.set_rates(Amount { quanta: rate, ..Amount::UNLIMITED });
                credit.earn(seconds);
                income += rate * seconds;
                let lane = if latency { Lane::Latency } else { Lane::Bulk };
                while credit.is_open(lane) {
                    credit.pay(lane, Amount { quanta, bytes: 0.0 });
                    admitted += quanta;
                }
                prop_assert!(admitted <= income);
            }
        }
    }
}
