//! Holds one tenant's latency target on one disk, by learning how much the disk can give to the other tenants.
//!
//! As in PARDA (Gulati, Ahmad and Waldspurger, FAST 2009), an allowance is scaled by the target over the measured
//! latency. Far over the target, it is cut to a part of what the others really get, which ends the queue at once. Near
//! the target it moves by a few percent an interval, so that the delay of the measurement cannot make it oscillate.

use std::ops::Range;
use std::time::Duration;

use super::histogram::{Histogram, Percentiles, Sample};

/// The others are let go when the tenant has made no request for this long.
const IDLE_AFTER: Duration = Duration::from_millis(1200);
/// A latency of more than this many times the goal calls for a cut.
const FAR_OVER: f64 = 2.0;
/// The part of their throughput that a cut leaves the others.
const CUT: f64 = 0.7;
/// The same, when they are slowed already and the median meets the goal. A queue would raise that too, so the few slow
/// requests may have another cause.
const SMALL_CUT: f64 = 0.92;
/// Some disks show no rise in latency until they are full. So the allowance stays under this part of the throughput
/// that called for a cut, for this long.
const BELOW_KNEE: (f64, Duration) = (0.85, Duration::from_secs(60));
/// After a cut, latencies are passed over while the caps fall and the disk's queue drains: for the first of these times,
/// and up to the second while the others still get more than their allowance.
const DRAIN: (Duration, Duration) = (Duration::from_millis(1200), Duration::from_secs(3));
/// The others have not come down to their allowance while they get this many times as much, nor for this long after.
const NOT_DOWN: (f64, Duration) = (1.15, Duration::from_millis(400));
/// Latencies within these parts of the goal change nothing.
const DEADBAND: (f64, f64) = (0.8, 1.15);
/// The relative change a second for each factor of e by which the latency is outside the deadband.
const GAIN: f64 = 0.3;
/// Halving the others' throughput must bring the latency down to this part, or they are not its cause.
const HELPED: f64 = 0.8;
/// Where the target cannot be met, the goal is this many times the lowest latency that was reached.
const RELAXED: f64 = 1.5;
/// It is tried again after this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// How a latency target fares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LatencyState {
    /// The tenant makes too few requests on this disk to tell.
    #[default]
    Idle,
    /// Nobody is slowed for it.
    Met,
    /// Other tenants are slowed for it.
    Protecting,
    /// The disk, or load that cannot be slowed, breaks it.
    Unreachable,
    /// The tenant's own load breaks it.
    OwnLoad,
}

/// One tenant's latency target on one disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LatencyView {
    /// The 99th percentile of its recent requests.
    pub p99: Option<Duration>,
    /// How the target fares.
    pub state: LatencyState,
}

/// The disk's load in one interval, in its own unit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    /// The protected tenant's.
    pub own: f64,
    /// That of the tenants that can be slowed for it.
    pub others: f64,
    /// What of that lies beyond their reservations and floors.
    pub reducible: f64,
    /// Whether the allowance holds any of them back.
    pub binding: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct LatencyController {
    histogram: Histogram,
    active_at: Option<Duration>,
    /// From the last cut, until latencies count again.
    draining: Range<Duration>,
    stepped_at: Duration,
    /// What the others may have together; `None` while they are not slowed.
    allowance: Option<f64>,
    /// The most that the allowance may grow to, and until when.
    ceiling: Option<(f64, Duration)>,
    /// The others' throughput and the latency, against which the effect of slowing them is judged.
    reference: Option<(f64, Duration)>,
    /// The lowest latency that slowing the others has reached, while that is over the target.
    best: Option<Duration>,
    best_expires: Duration,
    /// The 10th percentile before the last cut, while the latency has stayed over the goal.
    fastest_at_cut: Option<Duration>,
    p99: Option<Duration>,
    state: LatencyState,
}

impl LatencyController {
    pub fn record(&mut self, now: Duration, sample: Sample) {
        if sample.iter().any(|(_, count)| *count > 0) {
            self.active_at = Some(now);
        }
        if !self.draining.contains(&now) {
            self.histogram.push(sample);
        }
    }

    pub fn view(&self) -> LatencyView {
        LatencyView { p99: self.p99, state: self.state }
    }

    /// What the other tenants may have together in the next interval.
    pub fn step(&mut self, now: Duration, target: Duration, load: Load) -> Option<f64> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.stepped_at, now)).min(IDLE_AFTER);
        if self.active_at.is_none_or(|at| now > at + IDLE_AFTER) {
            *self = Self { stepped_at: now, ..Self::default() };
        }
        if self.draining.contains(&now) && self.allowance.is_some_and(|most| load.others > NOT_DOWN.0 * most) {
            self.draining.end = (now + NOT_DOWN.1).clamp(self.draining.end, self.draining.start + DRAIN.1);
        }
        let Some(latency @ Percentiles { p10, median, p99 }) = self.histogram.percentiles() else {
            return self.allowance;
        };
        self.p99 = Some(p99);
        self.ceiling = self.ceiling.filter(|(_, until)| now < *until);
        let goal = self.goal(now, target, latency, load);
        let ratio = p99.div_duration_f64(goal);
        if ratio > FAR_OVER || (ratio > DEADBAND.1 && !load.binding) {
            self.fastest_at_cut = Some(p10);
            let few_are_slow = load.binding && median <= goal.mul_f64(DEADBAND.1);
            self.cut(now, load, if few_are_slow { SMALL_CUT } else { CUT });
        } else if load.binding {
            let error = (ratio.clamp(DEADBAND.0, DEADBAND.1) / ratio).ln().min(1.0);
            let (factor, most) = ((GAIN * error * elapsed.as_secs_f64()).exp(), self.ceiling.map(|(most, _)| most));
            self.allowance = self.allowance.map(|allowance| (allowance * factor).min(most.unwrap_or(f64::INFINITY)));
        }
        self.state = match self.best {
            Some(_) if load.own > load.others => LatencyState::OwnLoad,
            Some(_) => LatencyState::Unreachable,
            None if load.binding => LatencyState::Protecting,
            None => LatencyState::Met,
        };
        self.allowance
    }

    fn cut(&mut self, now: Duration, load: Load, part: f64) {
        self.allowance = Some(part * load.others.min(self.allowance.unwrap_or(f64::INFINITY)));
        // Others that do little are not what fills the disk.
        if load.others > load.own {
            self.ceiling.get_or_insert((BELOW_KNEE.0 * load.others, now + BELOW_KNEE.1));
        }
        self.draining = now..now + DRAIN.0;
        self.histogram.clear();
    }

    /// The latency to aim for: the target, unless slowing the others has been seen not to reach it.
    fn goal(
        &mut self,
        now: Duration,
        target: Duration,
        Percentiles { p10, p99, .. }: Percentiles,
        load: Load,
    ) -> Duration {
        self.best = self.best.map(|best| best.min(p99)).filter(|best| *best > target && now < self.best_expires);
        let goal = |best: Option<Duration>| best.map_or(target, |best| best.mul_f64(RELAXED));
        if p99 <= goal(self.best).mul_f64(DEADBAND.1) {
            (self.reference, self.fastest_at_cut) = (None, None);
            return goal(self.best);
        }
        let (others, latency) = *self.reference.get_or_insert((load.others, p99));
        let halved = load.binding && load.others <= others / 2.0;
        // If even its fastest requests miss the target, and the last cut did not help them, that is the disk's own time.
        let too_slow = p10 > target
            && self.best.is_none()
            && self.fastest_at_cut.is_some_and(|before| p10 > before.mul_f64(HELPED));
        if too_slow || load.reducible <= 0.0 || (halved && p99 > latency.mul_f64(HELPED)) {
            self.best = Some(if too_slow { p99.min(p10 * 2) } else { p99 });
            (self.best_expires, self.reference) = (now + RETRY_AFTER, None);
        } else if halved {
            self.reference = Some((load.others, p99));
        }
        goal(self.best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(200);

    /// A disk that does 400 requests a second, with a tenant that makes 30 and a neighbour that wants all.
    #[derive(Default)]
    struct Bench {
        controller: LatencyController,
        now: Duration,
        allowance: Option<f64>,
        /// No allowance binds before this.
        caps_fall_at: Duration,
    }

    impl Bench {
        /// Runs for `seconds`, and returns the neighbour's part of the disk in each interval.
        fn run(&mut self, seconds: u32, target_millis: u64, requests: u64) -> Vec<f64> {
            let step = |_| {
                self.now += INTERVAL;
                let others =
                    self.allowance.filter(|_| self.now >= self.caps_fall_at).unwrap_or(f64::INFINITY).min(365.0);
                let latency = Duration::from_secs_f64(0.003 / (1.0 - (others + 30.0) / 400.0));
                // Until the disk is full, some requests find it free.
                let fastest = if others < 365.0 { Duration::from_micros(2500) } else { latency };
                self.controller.record(self.now, vec![(fastest, requests / 6), (latency, requests - requests / 6)]);
                let load = Load { own: 30.0, others, reducible: others - 10.0, binding: others < 365.0 };
                self.allowance = self.controller.step(self.now, Duration::from_millis(target_millis), load);
                others / 400.0
            };
            (0..seconds * 5).map(step).collect()
        }
    }

    #[test]
    fn it_settles_within_five_seconds_and_stays() {
        let mut bench = Bench::default();
        let parts = bench.run(30, 10, 6);
        assert!(parts[25..].iter().all(|part| (0.55..0.68).contains(part)), "{parts:?}");
        assert_eq!(bench.controller.view().state, LatencyState::Protecting);
    }

    #[test]
    fn caps_that_are_slow_to_fall_are_not_cut_again() {
        let mut bench = Bench { caps_fall_at: Duration::from_millis(2600), ..Bench::default() };
        let parts = bench.run(10, 10, 6);
        assert!(parts[15..].iter().all(|part| (0.55..0.68).contains(part)), "{parts:?}");
    }

    #[test]
    fn a_few_slow_requests_cost_the_others_little() {
        let mut bench = Bench::default();
        let before = bench.run(10, 10, 6)[49];
        bench.controller.record(bench.now, vec![(Duration::from_millis(80), 12)]);
        let parts = bench.run(5, 10, 6);
        assert!(parts.iter().all(|part| *part > 0.9 * before) && parts[1] < before, "{before} {parts:?}");
    }

    #[test]
    fn it_lets_go_within_two_seconds_of_the_last_request() {
        let mut bench = Bench::default();
        bench.run(10, 10, 6);
        bench.run(2, 10, 0);
        assert_eq!((bench.allowance, bench.controller.view().state), (None, LatencyState::Idle));
    }

    #[test]
    fn a_target_that_the_disk_cannot_meet_is_reported_and_starves_nobody() {
        let mut bench = Bench::default();
        bench.run(5, 1, 6);
        assert_eq!(bench.controller.view().state, LatencyState::Unreachable);
        let parts = bench.run(40, 1, 6);
        assert!(parts.iter().all(|part| *part > 0.05), "{parts:?}");
        assert!(parts[150..].iter().all(|part| *part > 0.15), "{parts:?}");
        assert_eq!(bench.controller.view().state, LatencyState::Unreachable);
    }

    #[test]
    fn a_target_that_is_met_slows_nobody() {
        let mut bench = Bench::default();
        bench.run(5, 500, 6);
        assert_eq!((bench.allowance, bench.controller.view().state), (None, LatencyState::Met));
    }
}
