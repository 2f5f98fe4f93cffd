//! Lowers a cap without stalling its flow or letting everything through.
//!
//! When a cap is written, the kernel carries over what it has granted in advance, and the new cap must repay that
//! debt: a cut to a hundredth would stall the flow for 10 s. So a deep cut is made in steps.
//!
//! Linux 6.1 to 6.5 also keep the debt unsigned. If it is more than a slice of the new cap, it wraps, and the cap does
//! not bind for a slice. What passes then is more debt, so the next write wraps too. Three rules prevent that:
//!
//! 1. A cap falls only as far as its debt allows, and further as the slice runs out.
//! 2. In case a write is late, the direction's other cap stays just over the old rate. That one cannot wrap.
//! 3. A cap that has wrapped all the same is raised to cover its debt, and falls from there. While the other cap
//!    holds, that waits until a stall has proved the debt.
//!
//! A write that finds the queue empty carries nothing new over, but keeps what the last write left. Only a request in a
//! later slice clears that, so a flow that has stopped keeps its other cap high enough to cover it.

use super::debt::{Debt, Sample};
use super::flow::FLOOR_IOPS;
use super::{Cap, SLICE, Setup, Traffic};

/// The other cap is at most this much over the old rate.
const MARGIN: f64 = 1.3;
/// Where caps do not wrap, the last step of a cut may leave this many slices of debt.
const LONGEST_STALL: f64 = 4.0;
/// A smaller step towards the wanted cap is not worth a write.
const LEAST_STEP: f64 = 0.7;
/// In this many seconds a flow that waits has shown the start of a slice.
const PATIENCE: f64 = 0.125;
/// A shorter silence, in seconds, may be a stall.
const SURELY_IDLE: f64 = 1.0;
/// What one waiting request may have saved up, under each cap.
const LARGE_REQUEST: [f64; 2] = [1.0, (8 << 20) as f64];

/// What a flow is doing under its present caps.
#[derive(Clone, Copy, Debug)]
pub(super) struct Standing {
    /// The mean bytes of what the IOPS cap counts.
    pub piece: f64,
    /// Requests may be in the kernel's queue. Only then is anything carried over.
    pub may_wait: bool,
    /// See [`Setup::caps_wrap`].
    pub wraps: bool,
}

impl Standing {
    /// The bytes of one unit of each cap.
    fn units(&self) -> [f64; 2] {
        [self.piece, 1.0]
    }

    /// The bytes a second that these caps let through.
    fn pace(&self, rates: [f64; 2]) -> f64 {
        (rates[0] * self.piece).min(rates[1])
    }
}

/// Which of `next`'s caps is the tighter one.
fn binding(next: [f64; 2], standing: Standing) -> usize {
    usize::from(next[1] < next[0] * standing.piece)
}

fn rates(cap: Cap) -> [f64; 2] {
    [cap.iops, cap.bytes].map(|cap| cap.map_or(f64::INFINITY, |cap| cap as f64))
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "positive, and the cast saturates")]
fn whole(rates: [f64; 2]) -> Cap {
    let [iops, bytes] = rates.map(|rate| rate.is_finite().then(|| rate.max(FLOOR_IOPS).ceil() as u64));
    Cap { iops, bytes }
}

/// One direction's two caps: on requests, and on bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guard {
    debts: [Debt; 2],
    since_write: f64,
    since_request: f64,
    /// The mean request of the last sample that had any, in each cap's unit.
    request: [f64; 2],
    /// The queue has emptied within the slice of a write, and no request has passed in a later one.
    drained: bool,
    /// The seconds for which a fall has been refused.
    waited: Option<f64>,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            debts: Default::default(),
            since_write: f64::INFINITY,
            since_request: f64::INFINITY,
            request: [0.0; 2],
            drained: false,
            waited: None,
        }
    }
}

impl Guard {
    pub fn observe(&mut self, elapsed: f64, traffic: Traffic, cap: Cap, setup: &Setup) {
        let (began, rates) = (self.since_write, rates(cap));
        self.since_write += elapsed;
        let resumed = traffic.requests > 0 && self.since_request > 0.0 && self.since_write >= SLICE;
        self.since_request = if traffic.requests > 0 { 0.0 } else { self.since_request + elapsed };
        self.waited = self.waited.map(|waited| waited + elapsed);
        let used = [traffic.pieces.max(traffic.requests) as f64, traffic.bytes as f64];
        let request = used.map(|used| used / traffic.requests.max(1) as f64);
        let tight = usize::from(used[1] / rates[1] > used[0] / rates[0]);
        let overflowed = self.since_write >= SLICE && self.debts[tight].exceeds_slice(rates[tight], used[tight]);
        let renewed = traffic.requests > 0 && (began >= SLICE || overflowed);
        for (index, debt) in self.debts.iter_mut().enumerate() {
            let doubtful = if setup.caps_wrap && !setup.counts_queued { request[index] } else { f64::INFINITY };
            let (used, large_request, tight) = (used[index], LARGE_REQUEST[index], index == tight);
            let drained = self.drained && setup.caps_wrap;
            let sample = Sample { began, elapsed, used, doubtful, large_request, tight, drained, renewed, resumed };
            debt.observe(rates[index], sample);
        }
        if traffic.requests > 0 {
            self.request = request;
            self.drained = !renewed && !self.debts[tight].may_be_spent(rates[tight], request[tight]);
        } else if self.since_write >= PATIENCE + (self.request[1] / rates[1]) {
            self.drained |= self.debts.iter().any(Debt::has_leftover);
        }
    }

    pub fn is_wrapped(&self) -> bool {
        self.debts.iter().any(Debt::is_wrapped)
    }

    /// Whether one cap seems to have wrapped and the other holds the flow. The next slice shows if that is so, unless
    /// a write restarts this one.
    pub fn is_in_doubt(&self, cap: Cap) -> bool {
        let rates = rates(cap);
        let holds = |index: usize| rates[index].is_finite() && !self.debts[index].is_wrapped();
        let wait = PATIENCE + (self.request[1] / rates[1]).min(LONGEST_STALL * SLICE);
        self.is_wrapped() && (holds(0) || holds(1)) && self.since_write < wait
    }

    /// What may be written on the way from `present` to `next`, and whether the tighter cap has arrived.
    pub fn shield(&mut self, present: Cap, next: Cap, standing: Standing) -> (Cap, bool) {
        let waited = self.waited.take().unwrap_or(0.0);
        let Some(new) = self.guarded(present, next, standing) else { return (next, true) };
        let (old, binding) = (rates(present), binding(rates(next), standing));
        // An idle flow never clears its leftover, so its tighter cap cannot wait for that.
        let clearing = self.drained && self.since_write < PATIENCE;
        let lowest =
            |index: usize| self.debts[index].lowest(old[index], standing.wraps && (index != binding || clearing));
        let reach = if standing.wraps { 1.0 } else { LONGEST_STALL };
        let mut step = [0, 1].map(|index| match lowest(index) {
            lowest if lowest <= reach * new[index] => new[index],
            lowest if lowest > old[index] || lowest <= LEAST_STEP * old[index] => lowest,
            _ => old[index],
        });
        let arrived = step[binding] <= new[binding];
        if !arrived && step[binding] == old[binding] && !self.is_wrapped() {
            self.waited = Some(waited);
            step = old;
            // The counters show no pause, so this write starts a slice at a known time.
            if waited >= PATIENCE && !self.drained {
                step[binding] *= 1.01;
            }
        }
        (whole(step), arrived)
    }

    /// What to write when no later write can finish the fall. It leans on the other cap alone.
    pub fn parting(&self, present: Cap, next: Cap, standing: Standing) -> Cap {
        self.guarded(present, next, standing).map_or(next, whole)
    }

    /// `next`, with its looser cap close enough to hold the flow if the tighter one wraps. `None` if it is safe.
    fn guarded(&self, present: Cap, next: Cap, standing: Standing) -> Option<[f64; 2]> {
        let (old, mut new) = (rates(present), rates(next));
        let (old_pace, new_pace) = (standing.pace(old), standing.pace(new));
        let other = 1 - binding(new, standing);
        let just_over = |pace: f64| MARGIN * pace / standing.units()[other];
        if !standing.wraps {
            return (standing.may_wait && LONGEST_STALL * new_pace < old_pace && old_pace.is_finite()).then_some(new);
        }
        if new_pace < old_pace {
            new[other] = old[other].min(just_over(old_pace));
        } else if self.debts[1 - other].amount(true) > SLICE * new[1 - other] {
            new[other] = new[other].min(just_over(new_pace));
        } else if self.debts.iter().any(Debt::has_leftover) {
            // Loosening it can wait, and each write gives something away.
            new[other] = new[other].min(old[other].max(just_over(new_pace)));
        }
        let may_owe = standing.may_wait
            || self.since_request < SURELY_IDLE
            || self.debts.iter().any(|debt| debt.amount(true) > 0.0);
        (may_owe && old_pace.is_finite() && new_pace.is_finite()).then_some(new)
    }

    /// Takes note of a write, which restarts the slice whichever direction it was for.
    pub fn written(&mut self, earlier: Cap, cap: Cap, standing: Standing) {
        let pace = Some(standing.pace(rates(earlier))).filter(|pace| standing.may_wait && pace.is_finite());
        for ((debt, rate), unit) in self.debts.iter_mut().zip(rates(cap)).zip(standing.units()) {
            debt.written(rate, SLICE * pace.unwrap_or(0.0) / unit, self.drained);
        }
        (self.since_write, self.waited) = (0.0, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cost::{CostModel, Pricing};

    const BUSY: Standing = Standing { piece: 1024.0, may_wait: true, wraps: true };

    fn setup() -> Setup {
        Setup {
            model: CostModel::default(),
            pricing: Pricing::Uniform,
            quantum: std::time::Duration::from_millis(200),
            counts_queued: false,
            caps_wrap: true,
            mirror: false,
        }
    }

    fn cap(iops: u64, kibibytes: u64) -> Cap {
        Cap { iops: Some(iops), bytes: Some(kibibytes << 10) }
    }

    fn observe(guard: &mut Guard, elapsed: f64, requests: u64, cap: Cap) {
        guard.observe(elapsed, Traffic { requests, bytes: requests << 10, ..Traffic::default() }, cap, &setup());
    }

    /// A guard whose flow took a whole slice of `cap` some `seconds` ago.
    fn after_a_slice(cap: Cap, requests: u64, seconds: f64) -> Guard {
        let mut guard = Guard::default();
        observe(&mut guard, 0.025, requests, cap);
        observe(&mut guard, seconds, 0, cap);
        guard
    }

    #[test]
    fn a_cap_falls_only_as_far_as_the_debt_allows_and_the_other_stays() {
        let (high, low) = (cap(900, 1080), cap(225, 270));
        let shield = |seconds, next| after_a_slice(high, 90, seconds).shield(high, next, BUSY);
        assert_eq!(shield(0.01, low), (high, false));
        assert_eq!(shield(0.06025, low), (cap(448, 1080), false));
        assert_eq!(shield(0.09, low), (cap(225, 1080), true));
        assert_eq!(shield(0.0, cap(1800, 2160)), (cap(1800, 2160), true));
    }

    #[test]
    fn where_caps_do_not_wrap_only_a_deep_cut_is_made_in_steps() {
        let high = cap(900, 1080);
        let shield =
            |seconds, next| after_a_slice(high, 90, seconds).shield(high, next, Standing { wraps: false, ..BUSY });
        assert_eq!(shield(0.0, cap(300, 360)), (cap(300, 360), true));
        assert_eq!(shield(0.0, cap(10, 12)), (high, false));
        assert_eq!(shield(0.06025, cap(10, 12)).0.iops, Some(448));
    }

    #[test]
    fn a_missing_second_cap_is_set_just_over_the_old_rate() {
        let bytes_only = |kibibytes: u64| Cap { iops: None, bytes: Some(kibibytes << 10) };
        let step = after_a_slice(bytes_only(100), 10, 0.08).shield(bytes_only(100), bytes_only(50), BUSY);
        assert_eq!(step, (cap(130, 50), true));
    }

    #[test]
    fn a_flow_with_no_pauses_gets_a_slice_at_a_known_time() {
        let (high, low) = (cap(1000, 1200), cap(700, 840));
        let mut guard = after_a_slice(high, 100, 0.0);
        let mut steps = std::iter::repeat_with(|| {
            observe(&mut guard, 0.025, 25, high);
            guard.shield(high, low, BUSY).0
        });
        let restart = steps.find(|step| *step != high).unwrap();
        assert_eq!(restart, cap(1010, 1200));
        guard.written(high, restart, BUSY);
        observe(&mut guard, 0.05, 50, restart);
        assert_eq!(guard.shield(restart, low, BUSY), (cap(700, 1200), true));
    }

    #[test]
    fn a_wrapped_cap_is_raised_to_cover_its_debt() {
        let (high, low) = (cap(1000, 5000), cap(100, 5000));
        let mut guard = after_a_slice(high, 100, 0.1);
        guard.written(high, low, BUSY);
        observe(&mut guard, 0.025, 400, low);
        let (step, arrived) = guard.shield(low, low, BUSY);
        assert!(!arrived && step.iops.unwrap() as f64 * SLICE >= 400.0, "{step:?}");
    }

    #[test]
    fn a_flow_that_stops_after_a_write_keeps_its_other_cap_over_the_leftover() {
        let (high, low) = (cap(9000, 10_800), cap(100, 120));
        let mut guard = after_a_slice(high, 900, 0.05);
        guard.written(high, high, BUSY);
        observe(&mut guard, 0.075, 16, high);
        assert!(!guard.shield(high, low, BUSY).1, "a request in the next slice would clear it");
        observe(&mut guard, 1.0, 0, high);
        let guarded = cap(100, 10_800);
        guard.written(high, guarded, Standing { may_wait: false, ..BUSY });
        let (step, _) = guard.shield(guarded, low, BUSY);
        assert!(step.bytes.unwrap() as f64 * SLICE >= 450.0 * 1024.0, "{step:?}");
        observe(&mut guard, 0.025, 3, guarded);
        assert!(guard.is_wrapped());
    }

    #[test]
    fn a_flow_that_wakes_to_its_leftover_keeps_its_other_cap_though_it_is_seen_late() {
        let (high, low) = (cap(1300, 1000), cap(348, 267));
        let mut guard = after_a_slice(high, 100, 0.02);
        guard.written(high, high, BUSY);
        observe(&mut guard, 0.075, 16, high);
        observe(&mut guard, 5.0, 0, high);
        guard.written(high, low, Standing { may_wait: false, ..BUSY });
        observe(&mut guard, 0.116, 34, low);
        let (step, _) = guard.shield(low, Cap { iops: None, bytes: Some(334 << 10) }, BUSY);
        assert!(guard.is_wrapped() && step.iops.is_some(), "{step:?}");
    }

    #[test]
    fn a_large_request_that_has_waited_is_no_wrap() {
        let slow = Cap { iops: Some(100), bytes: Some(800 << 10) };
        let mut guard = Guard::default();
        observe(&mut guard, 5.1, 0, slow);
        guard.written(slow, slow, BUSY);
        guard.observe(0.025, Traffic { requests: 3, bytes: (4 << 20) + 8192, ..Traffic::default() }, slow, &setup());
        assert!(!guard.is_wrapped());
    }
}
