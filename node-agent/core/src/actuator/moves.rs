//! Each cap's way from its present value to its target, and how much of that way is open now.

use super::caps::{CapRates, DEEP_CUT};
use super::queue::{Context, Queue};
use super::quirks::{late_writes, unsigned_carryover};
use super::target::{Role, Target};
use crate::cost::Direction;
use crate::keyed::{PerDirection, PerUnit, Unit};

/// The least step of a small cut under pacing, whose writes are made anyway.
const LEAST_PACED_STEP: f64 = 0.99;
/// The least step of a deep cut under pacing. Each lets a request through, so they must be few.
const LEAST_DEEP_STEP: f64 = 0.55;
/// A cap that rises by this factor does so at once.
const LEAP: f64 = 1.5;
/// Otherwise a paced cap rises by this factor at each write, since the kernel releases a slice of any rise at once.
const GENTLE_RISE: f64 = 1.025;

pub(super) type Targets = PerDirection<PerUnit<Target>>;

/// One cap.
#[derive(Clone, Copy, Debug)]
pub(super) struct Move {
    present: f64,
    target: Target,
    /// What its debt lets it fall to.
    lowest: f64,
    /// As near to the target as it can get now.
    next: f64,
    pub off_target: bool,
    /// It has to rise, because it does not cover its debt.
    pub must_rise: bool,
    pub busy: bool,
    waiting: bool,
    /// Its direction is throttled, passes several requests a slice, and has passed one since the last write.
    flowing: bool,
}

impl Move {
    fn new(queue: &Queue, unit: Unit, target: Target, forced: bool, context: Context<'_>) -> Self {
        let present = queue.caps[unit];
        let lowest = if target.rate < present || context.config.quirks.carryover.may_wrap() {
            queue.lowest(unit, context)
        } else {
            0.0
        };
        let small = (DEEP_CUT * present..LEAP * present).contains(&target.rate);
        let next = if small && target.role == Role::Binding && queue.is_paced(context) {
            target.rate.min((present * GENTLE_RISE).ceil()).max(queue.lowest_without_stall(unit, context))
        } else {
            target.rate
        };
        Self {
            present,
            target,
            lowest,
            next: next.max(lowest),
            off_target: if forced { present != target.rate } else { !target.accepts(present, context.since_write) },
            must_rise: lowest > present,
            busy: queue.is_busy(context),
            waiting: queue.is_waiting(context),
            flowing: queue.is_throttled() && queue.has_progressed() && queue.is_divisible(context),
        }
    }

    pub fn factor(&self) -> f64 {
        self.next / self.present
    }

    /// Whether debt keeps it from falling as far as it should.
    fn is_held_up(&self) -> bool {
        self.off_target && self.next > self.target.rate
    }

    /// A step down is worth a write only if it is deep, or the last one.
    pub fn is_worthwhile(&self) -> bool {
        self.off_target && (!self.is_held_up() || self.factor() <= DEEP_CUT)
    }

    pub fn is_deep_cut(&self) -> bool {
        self.off_target && self.busy && self.factor() <= DEEP_CUT
    }

    pub fn is_leap(&self) -> bool {
        self.off_target && self.busy && self.factor() >= LEAP
    }

    pub fn is_stuck(&self) -> bool {
        self.is_held_up() && self.flowing
    }

    /// Whether it paces a flow, and is being cut, and has not yet repaid enough of its debt for a step.
    pub fn is_too_small_a_step(&self) -> bool {
        let least = if self.target.rate < DEEP_CUT * self.present { LEAST_DEEP_STEP } else { LEAST_PACED_STEP };
        self.is_held_up() && self.target.role == Role::Binding && self.waiting && self.factor() > least
    }

    /// Which cap goes first, where only one can change. Among equals it is the one with the longest way to go.
    pub fn priority(&self) -> impl Ord + use<> {
        // The bits of positive numbers sort as the numbers do.
        let way = (self.present - self.next).abs().to_bits();
        (self.must_rise, self.is_leap(), self.off_target, self.busy, self.target.role == Role::Binding, way)
    }
}

/// All four caps.
pub(super) struct Moves(PerDirection<PerUnit<Move>>);

impl Moves {
    /// If they are `forced`, any difference from a target counts.
    pub fn new(queues: &PerDirection<Queue>, targets: &Targets, forced: bool, context: Context<'_>) -> Self {
        Self(PerDirection::from_fn(|direction| {
            let queue = &queues[direction];
            let mut moves = PerUnit::from_fn(|unit| Move::new(queue, unit, targets[direction][unit], forced, context));
            if context.late_writes && moves.bytes.busy {
                let next = moves.map(|cap| if cap.off_target { cap.next } else { cap.next.max(cap.present) });
                let next = late_writes::one_fall_at_a_time(queue.caps, next, context.slice);
                (moves.requests.next, moves.bytes.next) = (next.requests, next.bytes);
            } else if context.config.quirks.carryover.may_wrap() {
                let (next, least) = (moves.map(|cap| cap.next), queue.least_backstop(moves.requests.lowest));
                moves.requests.next = unsigned_carryover::iops_cap_behind(queue.caps, next, least);
            }
            moves
        }))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Move> {
        self.0.iter().flat_map(PerUnit::iter)
    }

    pub fn of(&self, direction: Direction, unit: Unit) -> &Move {
        &self.0[direction][unit]
    }

    pub fn next(&self) -> PerDirection<CapRates> {
        self.0.map(|pair| pair.map(|cap| cap.next))
    }

    /// Like [`next`](Self::next), but no cap falls.
    pub fn rises(&self) -> PerDirection<CapRates> {
        self.0.map(|pair| pair.map(|cap| cap.next.max(cap.present)))
    }

    pub fn targets(&self) -> PerDirection<CapRates> {
        self.0.map(|pair| pair.map(|cap| cap.target.rate))
    }
}
