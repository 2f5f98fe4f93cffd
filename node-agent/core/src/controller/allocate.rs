//! One host's part of a budget, from what every host reports.
//!
//! Each host runs this on nearly the same reports, so the parts add up with no negotiation. `Static` and `Feedback`
//! run it too, on a budget of their own share and no peers.

use crate::divide::ROOM;
use crate::outlet::Class;

/// Bulk I/O keeps this part of the budget however much the latency class asks for.
const BULK_FLOOR: f64 = 0.1;
/// A latency outlet that meets its ceiling stalls for a slice, so it gets more room to grow than others.
const LATENCY_ROOM: f64 = 3.0;
/// Repayment leaves at least this part of a share, so that a buffered writer does not run out of memory.
const LEAST_SCALE: f64 = 0.25;

const BULK: usize = Class::Bulk as usize;
const LATENCY: usize = Class::Latency as usize;

/// What the hosts that hear each other have between them, a second.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub pool: f64,
    /// Credit to spend on top of the pool, or debt to repay out of it.
    pub correction: f64,
    /// Whether credit may raise a hungry host's rate. The kernel grants a slice of any new rate at once, so hosts
    /// that each drew all the credit could not take that back.
    pub may_draw: bool,
}

/// What the other hosts report. Arrays are indexed by class.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
    pub hosts: f64,
    /// Hosts that have not reported since this one became hungry. They may have woken at the same moment.
    pub unsure: f64,
    /// Hosts that would use more.
    pub hungry: [f64; 2],
    /// The usage of those that would not.
    pub usage: [f64; 2],
}

/// This host's load in one class.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    pub present: bool,
    pub hungry: bool,
    pub usage: f64,
    pub peak: f64,
    /// What it had when it was last hungry, while that is held.
    pub held: f64,
    /// Its rate until now.
    pub previous: f64,
}

/// This host's part, in one class.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Grant {
    pub rate: f64,
    /// The rate without credit or debt.
    pub steady: f64,
    /// What its idle outlets may have between them.
    pub idle: f64,
}

pub(crate) fn allocate(budget: Budget, others: &Census, own: &[Demand; 2]) -> [Grant; 2] {
    let Budget { pool, correction, may_draw } = budget;
    let hosts = others.hosts + 1.0;
    let hungry = [BULK, LATENCY].map(|class| others.hungry[class] + f64::from(own[class].hungry));
    let content =
        [BULK, LATENCY].map(|class| others.usage[class] + if own[class].hungry { 0.0 } else { own[class].usage });

    let for_bulk = if hungry[BULK] > 0.0 { BULK_FLOOR * pool } else { content[BULK].min(BULK_FLOOR * pool) };
    let latency_pool = pool - for_bulk;
    let for_latency = if hungry[LATENCY] > 0.0 { latency_pool } else { content[LATENCY].min(latency_pool) };
    let pools = [(pool - for_latency).max(BULK_FLOOR * pool), latency_pool];

    // What this host gets if it is hungry beside `rivals` others: an equal part of what is unused, or its slice.
    let part =
        |class: usize, rivals: f64| ((pools[class] - others.usage[class]) / (rivals + 1.0)).max(pools[class] / hosts);
    let fair = [BULK, LATENCY].map(|class| part(class, others.hungry[class]));
    // Hungry hosts spend or repay the balance in proportion to their shares.
    let claimed =
        (hungry[BULK] * fair[BULK] + hungry[LATENCY] * fair[LATENCY]).max(pool - content[BULK] - content[LATENCY]);
    let scale = |claimed: f64| (1.0 + correction / claimed.max(f64::MIN_POSITIVE)).max(LEAST_SCALE);
    // While nobody is hungry, credit lifts every ceiling, so that a tenant under its limit is never throttled.
    let classes = own.iter().filter(|demand| demand.present).count().max(1) as f64;
    let headroom = if hungry == [0.0; 2] { correction.max(0.0) / hosts / classes } else { 0.0 };

    [BULK, LATENCY].map(|class| {
        let demand = &own[class];
        let slice = pools[class] / hosts;
        let idle = slice / classes + headroom;
        if demand.hungry {
            let cautious = part(class, others.hungry[class] + others.unsure);
            let sure = fair[class] * scale(claimed);
            let rate = if others.unsure > 0.0 || !may_draw { sure.min(cautious.max(demand.previous)) } else { sure };
            return Grant { rate, steady: fair[class], idle };
        }
        let room = if class == LATENCY { LATENCY_ROOM * demand.peak.max(demand.usage) } else { ROOM * demand.usage };
        // Growth stops at the share that it would have if it were hungry, so the total cannot run away.
        let steady = room.max(demand.held).min(fair[class]).max(slice / classes);
        Grant { rate: steady + headroom, steady, idle }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const HUNGRY: Demand = Demand { present: true, hungry: true, usage: 0.0, peak: 0.0, held: 0.0, previous: 0.0 };
    const EVEN: Budget = Budget { pool: 8000.0, correction: 0.0, may_draw: true };

    fn bulk(budget: Budget, others: Census, own: Demand) -> f64 {
        allocate(budget, &Census { hosts: 7.0, ..others }, &[own, Demand::default()])[BULK].rate
    }

    #[test]
    fn what_peers_leave_is_handed_over_at_once() {
        assert_eq!(bulk(EVEN, Census::default(), HUNGRY), 8000.0);
        assert_eq!(
            bulk(EVEN, Census { hungry: [1.0, 0.0], usage: [2000.0, 0.0], ..Census::default() }, HUNGRY),
            3000.0
        );
    }

    #[test]
    fn a_hungry_host_gets_at_least_its_slice() {
        assert_eq!(bulk(EVEN, Census { usage: [7900.0, 0.0], ..Census::default() }, HUNGRY), 1000.0);
    }

    #[test]
    fn a_host_that_just_woke_does_not_borrow_until_its_peers_have_answered() {
        assert_eq!(bulk(EVEN, Census { unsure: 7.0, ..Census::default() }, HUNGRY), 1000.0);
    }

    #[test]
    fn a_content_host_cannot_grow_past_its_fair_share() {
        let own = Demand { hungry: false, usage: 7000.0, ..HUNGRY };
        assert_eq!(bulk(EVEN, Census { hungry: [1.0, 0.0], ..Census::default() }, own), 4000.0);
    }

    #[test]
    fn case_6_debt_never_takes_the_whole_share() {
        assert_eq!(bulk(Budget { correction: -1e9, ..EVEN }, Census::default(), HUNGRY), 2000.0);
    }

    #[test]
    fn latency_on_another_host_comes_first_and_bulk_keeps_a_tenth() {
        assert_eq!(bulk(EVEN, Census { usage: [0.0, 6000.0], ..Census::default() }, HUNGRY), 2000.0);
        assert_eq!(bulk(EVEN, Census { hungry: [0.0, 1.0], ..Census::default() }, HUNGRY), 800.0);
    }
}
