//! The IOPS cap's carryover has 32 bits, and only a time slice with no write clears it.
//!
//! Under pacing that cap is a backstop, so each write adds unused credit to it. After some hours the credit would
//! overflow into a debt of two billion requests, and the flow would hang. So pacing rests long before that.

use std::time::Duration;

/// Half of what the kernel can hold.
const MOST_CREDIT: f64 = (1_u64 << 30) as f64;

#[derive(Clone, Copy, Debug, Default)]
pub struct CarriedCredit(f64);

impl CarriedCredit {
    /// Takes a sample under an IOPS cap of `rate`. The credit is `cleared` by a request a slice after the last write.
    pub fn observe(&mut self, elapsed: Duration, rate: f64, cleared: bool) {
        let earned = if rate.is_finite() { rate * elapsed.as_secs_f64() } else { 0.0 };
        self.0 = if cleared { 0.0 } else { self.0 + earned };
    }

    pub fn needs_rest(&self) -> bool {
        self.0 > MOST_CREDIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pacing_rests_before_the_credit_overflows_and_until_it_is_cleared() {
        let mut credit = CarriedCredit::default();
        let hours = (1..).find(|_| {
            credit.observe(Duration::from_secs(3600), 40_000.0, false);
            credit.needs_rest()
        });
        assert!((2.0..f64::from(i32::MAX) / 40_000.0 / 3600.0).contains(&f64::from(hours.unwrap())));
        credit.observe(Duration::from_millis(4), 40_000.0, true);
        assert!(!credit.needs_rest());
    }
}
