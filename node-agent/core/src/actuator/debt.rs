//! What one cap has granted in advance. The kernel does not show it, so these are upper bounds, in the cap's unit.

/// The cap is taken to earn this part of its rate. Rounding errors then push the bound up and never down.
const EARNED: f64 = 0.98;
/// The requests that a write releases are seen within this many jiffies.
const RELEASE: f64 = 2.5;

/// One cap at the end of one sample. Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Window {
    pub rate: f64,
    pub slice: f64,
    pub jiffy: f64,
    pub since_write: f64,
}

impl Window {
    /// What the cap grants at once.
    pub fn advance(&self) -> f64 {
        self.rate * self.slice
    }

    /// By how much the kernel's count can differ from ours, because its clock moves in jiffies.
    pub fn error(&self) -> f64 {
        if self.rate.is_finite() { self.rate * self.jiffy } else { 0.0 }
    }

    pub fn in_first_slice(&self) -> bool {
        self.since_write < self.slice
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Debt {
    /// What has been granted in advance, but for the [error](Window::error) of the clock.
    pub most: f64,
    /// What a write would leave in place if no requests wait. On Linux 6.1 and 6.12 that is what an earlier write
    /// carried over, which only a request in a later slice clears.
    pub retained: f64,
    /// What has passed since the last write.
    pub used: f64,
    /// The part of that which may have passed before the write took effect.
    pub early: f64,
    /// What writes may have carried over unused, because the other cap held the flow. It passes on top of a slice.
    pub credit: f64,
    earlier_rate: f64,
    /// What the last write is thought to have carried over.
    carried: f64,
}

impl Debt {
    /// Takes what passed in the last `elapsed` seconds. A cap that `binds` cannot have granted more than a slice.
    pub fn observe(&mut self, elapsed: f64, used: f64, window: Window, binds: bool) {
        if window.rate.is_infinite() {
            *self = Self { retained: self.retained, ..Self::default() };
            return;
        }
        self.used += used;
        // All of the sample may have passed at its very end.
        self.most = (self.most + used - EARNED * window.rate * elapsed).max(used);
        if self.used == 0.0 || !binds {
            return;
        }
        let left = if window.in_first_slice() { window.slice - window.since_write } else { window.slice };
        self.most = self.most.min(window.rate * left);
        let overflowed = !window.in_first_slice() && self.used > window.advance();
        if used > 0.0 && (overflowed || window.since_write - elapsed >= window.slice) {
            (self.retained, self.credit) = (0.0, 0.0);
        } else if window.in_first_slice() {
            // With a larger debt, these requests would not have passed.
            self.retained = self.retained.min((window.advance() - self.used).max(0.0));
        }
    }

    /// Takes note that requests have passed which can only have been waiting. If the last write released them, it
    /// replaced the older debt.
    pub fn released(&mut self, window: Window) {
        if window.in_first_slice() && window.since_write <= RELEASE * window.jiffy {
            self.retained = self.retained.min(self.carried);
        }
    }

    /// Takes note of a sample, before it is observed, in which the cap before the last write may still have applied.
    pub fn await_write(&mut self, elapsed: f64, used: f64, window: Window) {
        let span = elapsed + window.slice;
        self.early += used.min(self.earlier_rate * span);
    }

    /// The least that can still pass in the slice of the last write.
    pub fn room(&self, window: Window) -> f64 {
        window.advance() - self.carried - self.used
    }

    /// Takes note of a write, at which requests are thought to have been `waiting` or not.
    pub fn written(&mut self, waiting: bool, window: Window) {
        let at_stake = self.at_stake(window);
        if waiting && window.rate.is_finite() {
            let before = if self.credit > 0.0 || !window.in_first_slice() { self.credit } else { -self.carried };
            let unused = window.rate * window.since_write - self.used;
            self.credit = (before + unused.min(window.advance())).max(0.0);
        }
        self.earlier_rate = window.rate;
        self.retained = self.retained.max(at_stake);
        self.carried = if waiting { at_stake } else { self.retained };
        (self.most, self.used, self.early) = (self.most.max(self.carried - window.error()), 0.0, 0.0);
    }

    /// The most that a write would carry over now.
    pub fn at_stake(&self, window: Window) -> f64 {
        if self.most > 0.0 { (self.most + window.error()).min(window.advance().max(self.most)) } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(since_write: f64) -> Window {
        Window { rate: 1000.0, slice: 0.1, jiffy: 0.0, since_write }
    }

    /// A flow took its slice of 100, waited for 40 ms, and had its cap written.
    fn rewritten() -> Debt {
        let mut debt = Debt::default();
        debt.observe(0.004, 100.0, window(0.004), true);
        debt.observe(0.036, 0.0, window(0.04), true);
        debt.written(true, window(0.04));
        debt
    }

    #[test]
    fn a_write_releases_only_what_was_earned_since_the_last() {
        assert_eq!(rewritten().room(window(0.0)).round(), 40.0);
    }

    #[test]
    fn a_flow_that_stops_retains_its_debt_until_a_request_in_a_later_slice() {
        let mut debt = rewritten();
        debt.observe(5.0, 0.0, window(5.0), true);
        assert_eq!((debt.most, debt.retained.round()), (0.0, 60.0));
        debt.observe(0.2, 1.0, window(5.2), true);
        assert_eq!(debt.retained, 0.0);
    }

    #[test]
    fn what_the_other_cap_keeps_a_flow_from_using_adds_up_until_a_request_in_a_later_slice() {
        let mut debt = Debt::default();
        for _ in 0..3 {
            debt.observe(0.05, 10.0, window(0.05), true);
            debt.written(true, window(0.05));
        }
        assert_eq!(debt.credit.round(), 120.0);
        debt.observe(0.004, 1.0, window(0.2), true);
        assert_eq!(debt.credit, 0.0);
    }

    #[test]
    fn requests_that_pass_show_that_the_debt_was_less() {
        let mut debt = rewritten();
        debt.observe(0.004, 90.0, window(0.004), true);
        assert_eq!(debt.retained, 10.0);
    }
}
