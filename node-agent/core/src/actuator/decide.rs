//! Whether to write the caps now, and which.

use std::time::Duration;

use super::caps::CapRates;
use super::config::Platform;
use super::lane::Lane;
use super::look::cover;
use super::target::Target;
use crate::cost::Direction;
use crate::keyed::{DIRECTIONS, PerDirection, PerUnit, UNITS, Unit};

/// A cap that falls to less than this part of itself, or rises by the second factor, does so at once.
const DEEP_CUT: f64 = 0.7;
const LEAP: f64 = 1.5;
/// A cap that cannot reach its target yet waits until it can fall to this part. Any longer, and its slice might end.
const LEAST_STEP: f64 = 0.5;

pub(super) type Targets = PerDirection<PerUnit<Target>>;

/// What both lanes have in common at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub platform: Platform,
    /// In seconds.
    pub slice: f64,
    /// The seconds until the kernel releases requests by itself.
    pub release_in: f64,
    /// Whether a write is known to carry over what is owed and how long requests have waited.
    pub carries: bool,
    /// A second write in one jiffy would erase the carryover on recent kernels.
    pub too_soon: bool,
    pub since_write: Duration,
    /// It is the throttle's turn at this tick, or the node's other flows would be released along with it.
    pub has_turn: bool,
    /// By our own count the flow is over its allowance, so nothing more may be forgiven it.
    pub is_over: bool,
    /// Any difference from a target counts.
    pub exact: bool,
    /// A cap has been off its target for a whole slice.
    pub overdue: bool,
}

/// One cap's way to its target.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    direction: Direction,
    unit: Unit,
    present: f64,
    target: f64,
    /// As near to the target as it can get now.
    next: f64,
    off_target: bool,
    /// What is owed keeps it above its target.
    held: bool,
    busy: bool,
}

impl Step {
    /// A cap always [covers](super::Look::cover) what is owed, so a deep cut comes in steps, as time pays that off.
    pub fn new(lane: &Lane, direction: Direction, unit: Unit, target: Target, moment: Moment) -> Self {
        let present = lane.caps[unit];
        let off_target =
            if moment.exact { present != target.rate } else { !target.accepts(present, moment.since_write) };
        let wanted = if lane.paced && target.binds && (DEEP_CUT..LEAP).contains(&(target.rate / present)) {
            // The kernel applies a change to a whole slice at once, so it is kept to half of what has been earned.
            let most = present * 0.5 * (moment.since_write.as_secs_f64() / moment.slice).min(1.0);
            target.rate.clamp(present - most, present + most).round()
        } else if off_target {
            target.rate
        } else {
            present
        };
        let busy = lane.throttled || lane.is_surging();
        let mut least = cover(lane.at_stake[unit], moment.slice);
        if moment.overdue && !moment.carries {
            // Our own count stays high only on a device that is too slow to get far ahead of the cap.
            least = least.min((LEAST_STEP * present).floor() - 1.0);
        }
        let next = wanted.max(least);
        Self { direction, unit, present, target: target.rate, next, off_target, held: next > wanted, busy }
    }

    fn must_rise(&self) -> bool {
        self.held && self.next > self.present
    }

    fn is_leap(&self) -> bool {
        self.busy && self.unit == Unit::Bytes && !self.held && self.next > LEAP * self.present
    }

    fn is_cut(&self) -> bool {
        self.next < if self.held { LEAST_STEP } else { DEEP_CUT } * self.present
    }

    /// Whether a flow still runs under a byte cap that is far too high.
    fn is_falling(&self) -> bool {
        self.busy && self.unit == Unit::Bytes && self.target < DEEP_CUT * self.present
    }

    /// A step is worth a write of its own if it is deep, or the last.
    fn is_worthwhile(&self) -> bool {
        self.off_target && (!self.held || self.is_cut())
    }

    /// Whether it is off its target, and can get nearer soon.
    pub fn is_unfinished(&self) -> bool {
        self.is_worthwhile() || (self.off_target && self.busy)
    }
}

pub(super) fn steps(lanes: &PerDirection<Lane>, targets: &Targets, moment: Moment) -> [Step; 4] {
    std::array::from_fn(|index| {
        let (direction, unit) = (DIRECTIONS[index / 2], UNITS[index % 2]);
        Step::new(&lanes[direction], direction, unit, targets[direction][unit], moment)
    })
}

/// The present caps, with these steps taken.
pub(super) fn taken<'a>(
    lanes: &PerDirection<Lane>,
    steps: impl IntoIterator<Item = &'a Step>,
) -> PerDirection<CapRates> {
    let mut caps = PerDirection::from_fn(|direction| lanes[direction].caps);
    steps.into_iter().for_each(|step| caps[step.direction][step.unit] = step.next);
    caps
}

/// The caps to write now, if any. They may be the present ones, and are then written to pace the flow.
pub(super) fn decide(lanes: &PerDirection<Lane>, steps: &[Step; 4], moment: Moment) -> Option<PerDirection<CapRates>> {
    let any_waits = lanes.iter().any(|lane| lane.first.is_some());
    let any = |test: fn(&Step) -> bool| steps.iter().any(test);
    // The look would be out of date by the time of the write.
    if any_waits && (moment.too_soon || moment.release_in <= moment.platform.jiffy.as_secs_f64()) {
        return None;
    }

    // On cgroup v1 each cap is a write of its own, so all but the first would come too soon.
    let next = if moment.platform.cgroup_v1 && any_waits && !any(Step::is_leap) {
        // The bits of positive numbers sort as the numbers do.
        let distance = |step: &Step| (step.target / step.present).ln().abs().to_bits();
        let urgency = |step: &&Step| (step.must_rise(), step.is_falling() && step.is_worthwhile(), distance(step));
        taken(lanes, steps.iter().filter(|step| step.next != step.present).max_by_key(urgency))
    } else {
        taken(lanes, steps)
    };

    // The most seconds of a cap that the write would forgive a lane.
    let forgiven = |lane: &Lane| {
        let at_stake = if moment.carries { lane.at_stake } else { CapRates::default() };
        UNITS.into_iter().map(|unit| (lane.owed[unit] - at_stake[unit]) / lane.caps[unit]).fold(0.0, f64::max)
    };
    let releases = |direction| {
        lanes[direction].paced && lanes[direction].releasable_in(next[direction], moment.slice) == Some(0.0)
    };

    let is_urgent = any(Step::must_rise) || any(Step::is_leap);
    let paces = moment.has_turn
        && DIRECTIONS.into_iter().any(releases)
        && !(moment.is_over && lanes.iter().any(|lane| forgiven(lane) > 0.0));
    let corrects = any(Step::is_worthwhile)
        && (any(Step::is_cut) || moment.overdue || !lanes.iter().any(|lane| lane.paced))
        && (moment.overdue || lanes.iter().all(|lane| !lane.throttled || forgiven(lane) <= moment.slice * DEEP_CUT));
    // Each write releases what such a cap has earned, so nothing is written until it can fall.
    let waits = any(Step::is_falling) && !steps.iter().any(|step| step.is_falling() && step.is_worthwhile());
    (is_urgent || (!waits && (paces || corrects))).then_some(next)
}
