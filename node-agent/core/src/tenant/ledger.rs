//! One of a tenant's two budgets on one host: its balance, and from that this host's grants.

use super::peers::Survey;
use crate::controller::{Budget, Census, Demand, Feedback, Grant, Phase, allocate};
use crate::limiter::{Limiter, bank};
use crate::policy::{Lane, Policy, Redistribution};

/// How far a host moves its balance towards its peers' each quantum. Clamps, loss and drifting clocks make the
/// views differ, and left alone a host with a lower one would repay for ever what the others draw.
const CONSENSUS: f64 = 0.05;
/// The gain with which `Static` and `Feedback` hosts spend their own credit.
const LOCAL_GAIN: f64 = 0.5;

/// The most that a tenant owes for flushes that were let through, in seconds of its limit.
const MAX_ARREARS: f64 = 30.0;
/// The part of the limit that goes to those. The rest is left for the tenant's running pods.
const ARREARS_RATE: f64 = 0.5;

/// The facts of one step.
pub(super) struct Moment<'a> {
    pub policy: &'a Policy,
    pub survey: &'a Survey,
    pub phase: Phase,
    pub elapsed: f64,
    pub quantum: f64,
    /// This is the step of a quantum, and not one between two.
    pub regular: bool,
    /// The tenant is idle on every host.
    pub quiet: bool,
    /// Every host has had time to notice a load that began with this one's.
    pub calm: bool,
    /// A host has not answered in time. If it hears the others, it may have spent all the credit.
    pub doubtful: bool,
    /// Usage under an earlier, higher limit is still coming in.
    pub amnesty: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Ledger {
    lane: Lane,
    limiter: Limiter,
    feedback: Feedback,
    /// Flushes that have not been billed yet.
    arrears: f64,
    /// All hosts' usage since the last regular step, and its span.
    measured: (f64, f64),
    /// The rate at which the balance earns.
    income: f64,
    /// The balance is the whole tenant's, and not this host's own.
    shared: bool,
    /// Hosts that are awaited, and the part of the balance that is theirs: they may be cut off, and spending it.
    awaited: (u32, f64),
    held: [f64; 2],
    pub grants: [Grant; 2],
}

impl Ledger {
    pub fn new(lane: Lane) -> Self {
        Self {
            lane,
            limiter: Limiter::default(),
            feedback: Feedback::default(),
            arrears: 0.0,
            measured: (0.0, 0.0),
            income: 0.0,
            shared: false,
            awaited: (0, 0.0),
            held: [0.0; 2],
            grants: Default::default(),
        }
    }

    /// The balance less the arrears, in seconds of what it earns.
    pub fn credit(&self) -> f64 {
        self.in_seconds(self.limiter.balance() - self.arrears)
    }

    fn in_seconds(&self, amount: f64) -> f64 {
        if self.income > 0.0 { amount / self.income } else { 0.0 }
    }

    pub fn shared_credit(&self) -> Option<f64> {
        self.shared.then(|| self.in_seconds(self.limiter.balance()))
    }

    /// Adds `flushed` to the arrears, and returns the instalment to bill for `elapsed` seconds.
    pub fn instalment(&mut self, flushed: f64, elapsed: f64, policy: &Policy) -> f64 {
        let limit = policy.limits.get(self.lane);
        let most = if policy.enforce && limit.is_finite() { MAX_ARREARS * limit } else { 0.0 };
        let owed = (self.arrears + flushed).min(most);
        let paid = owed.min(ARREARS_RATE * self.income * elapsed + self.limiter.balance().max(0.0));
        self.arrears = owed - paid;
        paid
    }

    /// Bills `used` here and what the survey found elsewhere.
    pub fn settle(&mut self, moment: &Moment<'_>, used: f64) {
        let Moment { policy, survey, elapsed, .. } = *moment;
        let limit = policy.limits.get(self.lane);
        let slice = limit / f64::from(survey.total);
        let everywhere = used + survey.all.used.get(self.lane);
        self.measured = (self.measured.0 + everywhere, self.measured.1 + elapsed);
        let usable = f64::from(1 + survey.all.hosts + survey.gone) / f64::from(survey.total);
        if moment.regular && self.measured.1 > 0.0 {
            let (usage, span) = std::mem::take(&mut self.measured);
            let most = if survey.tangled { 0.0 } else { usable - slice / limit };
            self.feedback.step(usage / span / limit, usable, most, moment.phase, &policy.tuning);
        }
        let shared = policy.redistribution == Redistribution::Adaptive && !survey.tangled;
        if std::mem::replace(&mut self.shared, shared) && !shared {
            // Of the tenant's balance, only this host's part goes with it.
            let own = self.limiter.without(self.awaited.1).balance() / f64::from(1 + survey.all.hosts);
            self.limiter.adjust(own - self.limiter.balance());
        }
        self.income = match policy.redistribution {
            _ if self.shared => limit * usable + slice * f64::from(survey.awaited),
            Redistribution::Feedback => slice + limit * self.feedback.extra(),
            _ => slice,
        };
        let billed = if self.shared { everywhere } else { used };
        self.set_aside(moment, slice);
        self.limiter.settle(elapsed, self.income, billed, policy.burst.as_secs_f64());
        if moment.amnesty || !policy.enforce {
            self.limiter.forgive_debt();
        }
    }

    /// Keeps the credit of hosts that are awaited apart. It comes back when they report. If they are lost, all
    /// credit goes, since they may have spent it.
    fn set_aside(&mut self, moment: &Moment<'_>, slice: f64) {
        let survey = moment.survey;
        let (hosts, amount) = std::mem::take(&mut self.awaited);
        if !self.shared {
            return;
        }
        let earned = moment.elapsed * slice;
        let saved = if hosts == 0 || moment.quiet {
            self.limiter.balance().max(0.0) * slice / self.income
        } else {
            amount / f64::from(hosts)
        };
        let each = (saved + earned).min(bank(moment.policy.burst.as_secs_f64()) * slice);
        self.awaited = (survey.awaited, each * f64::from(survey.awaited));
        let overflow = (saved + earned - each) * f64::from(survey.awaited);
        let forfeit = if hosts > 0 && survey.lost > 0 {
            (each * f64::from(hosts.min(survey.lost))).max(self.limiter.balance())
        } else {
            0.0
        };
        self.limiter.adjust(-overflow - forfeit);
    }

    /// Compares peers' views of the balance, each with its age, with ours at that time. `pace` is all hosts' usage
    /// a second. A host that has just started takes on the lowest at once, so that it is no way out of debt.
    pub fn reconcile(&mut self, views: &[(f64, [Option<f32>; 2])], pace: f64, newcomer: bool) {
        if !self.shared {
            return;
        }
        let balance = self.limiter.balance();
        let gap = |(age, credits): &(f64, [Option<f32>; 2])| {
            Some(f64::from(credits[self.lane as usize]?) * self.income + (self.income - pace) * age - balance)
        };
        let gaps: Vec<f64> = views.iter().filter_map(gap).collect();
        let mean = gaps.iter().sum::<f64>() / gaps.len().max(1) as f64;
        self.limiter.adjust(if newcomer && mean < 0.0 { mean } else { CONSENSUS * mean });
    }

    /// Works out this host's grants.
    pub fn allocate(&mut self, moment: &Moment<'_>, mut own: [Demand; 2]) {
        let Moment { policy, survey, quantum, .. } = *moment;
        let limit = policy.limits.get(self.lane);
        let (budget, others) = if self.shared {
            // Hosts that are awaited earn for the tenant, but their part of the pool and the credit is left alone.
            let pool = self.income - limit * f64::from(survey.awaited) / f64::from(survey.total);
            let correction = self.limiter.without(self.awaited.1).correction(pool, policy.tuning.gain, quantum);
            let correction = if moment.doubtful { correction.min(0.0) } else { correction };
            let others = Census {
                hosts: survey.all.hosts.into(),
                unsure: survey.unsure.into(),
                hungry: survey.all.hungry.map(f64::from),
                usage: survey.all.content.map(|content| content.get(self.lane)),
            };
            (Budget { pool, correction, may_draw: moment.calm }, others)
        } else {
            let correction = self.limiter.correction(self.income, LOCAL_GAIN, quantum);
            (Budget { pool: self.income, correction, may_draw: true }, Census::default())
        };
        for (class, demand) in own.iter_mut().enumerate() {
            if others.hungry != [0.0; 2] {
                self.held[class] = 0.0;
            } else if moment.phase == Phase::Decay {
                self.held[class] = (self.held[class] - policy.tuning.slew * limit * moment.elapsed / quantum).max(0.0);
            }
            (demand.held, demand.previous) = (self.held[class], self.grants[class].rate);
        }
        self.grants = allocate(budget, &others, &own);
        for (class, demand) in own.iter().enumerate() {
            if demand.hungry {
                self.held[class] = self.grants[class].steady;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rates;

    #[test]
    fn case_5_a_flush_is_repaid_with_half_the_limit_and_is_bounded() {
        let policy = Policy::new(Rates::ceilings(Some(100), None));
        let mut ledger = Ledger { income: 100.0, ..Ledger::new(Lane::Iops) };
        assert_eq!(ledger.instalment(1e6, 1.0, &policy), 50.0);
        assert_eq!(ledger.credit(), -29.5);
        assert_eq!((0..100).map(|_| ledger.instalment(0.0, 1.0, &policy)).sum::<f64>(), 2950.0);
    }
}
