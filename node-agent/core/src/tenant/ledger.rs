//! One of a tenant's two budgets on one host: its balance, and from that this host's grants.

use super::peers::{BalanceView, PeerSummary};
use super::reserve::{Amounts, Burst, Reserve};
use crate::controller::{Budget, Demand, Feedback, Grant, OtherHosts, Phase, allocate};
use crate::keyed::{CLASSES, Dimension, PerClass};
use crate::limiter::{Limiter, bank};
use crate::policy::{Policy, Redistribution};

/// How far a host moves its balance towards its peers' each interval. Clamps, loss and drifting clocks make the
/// views differ, and left alone a host with a lower one would repay for ever what the others draw.
const CONSENSUS: f64 = 0.05;
/// The gain with which `Static` and `Feedback` hosts spend their own credit.
const LOCAL_GAIN: f64 = 0.5;

/// The facts of one step.
pub(super) struct Step<'a> {
    pub policy: &'a Policy,
    pub summary: &'a PeerSummary,
    pub phase: Phase,
    pub elapsed: f64,
    pub interval: f64,
    /// This is the step of an interval, and not one between two.
    pub regular: bool,
    /// The tenant is idle on every host.
    pub quiet: bool,
    /// Every host has had time to notice a load that began with this one's.
    pub calm: bool,
    /// A host has not answered in time. If it hears the others, it may have spent all the credit.
    pub unanswered: bool,
    /// Usage under an earlier, higher limit is still coming in.
    pub forgive_debt: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Ledger {
    dimension: Dimension,
    limiter: Limiter,
    burst: Burst,
    reserve: Reserve,
    /// What the last step moved from the reserve to the shared balance.
    pub withdrawn: f64,
    /// The limit divided by the hosts, and how many of them were lost, at the last step.
    static_share: f64,
    lost: u32,
    feedback: Feedback,
    /// All hosts' usage since the last regular step, and its span.
    measured: (f64, f64),
    /// The rate at which the balance earns.
    income: f64,
    /// The balance is the whole tenant's, and not this host's own.
    shared: bool,
    /// Hosts that are awaited, and the part of the balance that is theirs: they may be cut off, and spending it.
    awaited: (u32, f64),
    held: PerClass<f64>,
    pub grants: PerClass<Grant>,
}

impl Ledger {
    pub fn new(dimension: Dimension) -> Self {
        Self {
            dimension,
            limiter: Limiter::default(),
            burst: Burst::default(),
            reserve: Reserve::default(),
            withdrawn: 0.0,
            static_share: 0.0,
            lost: 0,
            feedback: Feedback::default(),
            measured: (0.0, 0.0),
            income: 0.0,
            shared: false,
            awaited: (0, 0.0),
            held: PerClass::default(),
            grants: Default::default(),
        }
    }

    /// The shared balance and the reserve, in seconds of what they earn.
    pub fn balance(&self) -> f64 {
        let saved = if self.static_share > 0.0 { self.reserve.0.max(0.0) / self.static_share } else { 0.0 };
        self.in_seconds(self.limiter.balance()) + saved - self.flush_debt()
    }

    /// What this host has still to collect for flushes, in seconds.
    pub fn flush_debt(&self) -> f64 {
        self.in_seconds(self.reserve.debt())
    }

    /// What the next agent should start with; `None` if it may as well start empty.
    pub fn amounts(&self, policy: &Policy) -> Option<Amounts> {
        let limit = Some(policy.limits.get(self.dimension)).filter(|_| self.reserve.debt() > 0.0);
        let amounts = Amounts { balance: self.limiter.balance(), reserve: self.reserve.0, limit };
        (self.burst.is_long() || limit.is_some()).then_some(amounts)
    }

    /// The next step cuts these down to what the policy allows.
    pub fn restore(&mut self, amounts: Amounts) {
        self.limiter.adjust(amounts.balance - self.limiter.balance());
        self.reserve = Reserve(amounts.reserve);
    }

    fn in_seconds(&self, amount: f64) -> f64 {
        if self.income > 0.0 { amount / self.income } else { 0.0 }
    }

    pub fn shared_balance(&self) -> Option<f64> {
        self.shared.then(|| self.in_seconds(self.limiter.balance()))
    }

    /// Takes `flushed` from the reserve.
    pub fn charge(&mut self, flushed: f64, policy: &Policy) {
        let limit = policy.limits.get(self.dimension);
        self.reserve.charge(flushed, if policy.enforce && limit.is_finite() { limit } else { 0.0 });
    }

    /// The part of the debt to bill for `elapsed` seconds.
    pub fn instalment(&mut self, elapsed: f64, policy: &Policy) -> f64 {
        // The limit may have changed.
        self.charge(0.0, policy);
        self.reserve.instalment(self.limiter.balance(), self.income, elapsed)
    }

    /// Bills `used` here and what the summary found elsewhere.
    pub fn settle(&mut self, step: &Step<'_>, used: f64) {
        let Step { policy, summary, elapsed, .. } = *step;
        let limit = policy.limits.get(self.dimension);
        let static_share = limit / f64::from(summary.total);
        let everywhere = used + summary.all.used.get(self.dimension);
        self.measured = (self.measured.0 + everywhere, self.measured.1 + elapsed);
        let usable = f64::from(1 + summary.all.hosts + summary.gone) / f64::from(summary.total);
        if step.regular && self.measured.1 > 0.0 {
            let (usage, span) = std::mem::take(&mut self.measured);
            let most = if summary.link_failed { 0.0 } else { usable - static_share / limit };
            self.feedback.step(usage / span / limit, usable, most, step.phase, &policy.tuning);
        }
        let shared = policy.redistribution == Redistribution::Adaptive && !summary.link_failed;
        if std::mem::replace(&mut self.shared, shared) && !shared {
            // Of the tenant's balance, only this host's part goes with it.
            let own = self.limiter.without(self.awaited.1).balance() / f64::from(1 + summary.all.hosts);
            self.limiter.adjust(own - self.limiter.balance());
        }
        self.income = match policy.redistribution {
            _ if self.shared => limit * usable + static_share * f64::from(summary.awaited),
            Redistribution::Feedback => static_share + limit * self.feedback.extra(),
            _ => static_share,
        };
        let billed = if self.shared { everywhere } else { used };
        self.static_share = static_share;
        self.burst = Burst::new(policy.burst.as_secs_f64(), limit, policy.burst_limits.get(self.dimension));
        self.set_aside(step);
        let overflow = self.limiter.settle(elapsed, self.income, billed, self.burst.shared);
        self.exchange_with_reserve(step, overflow);
        if step.forgive_debt || !policy.enforce {
            self.limiter.forgive_debt();
        }
    }

    fn full_balance(&self) -> f64 {
        bank(self.burst.shared) * self.income
    }

    /// Saves this host's part of what the balance could not hold, and pays in its part of what the balance lacks.
    fn exchange_with_reserve(&mut self, step: &Step<'_>, overflow: f64) {
        let (heard, awaited) = if self.shared { (1 + step.summary.all.hosts, step.summary.awaited) } else { (1, 0) };
        self.reserve.deposit(overflow / f64::from(heard), self.burst.saved * self.static_share);
        // While the tenant is idle everywhere, no other host would hear of a withdrawal.
        let shortfall = if step.quiet { 0.0 } else { self.full_balance() - self.limiter.balance() };
        let amount = self.reserve.withdraw(shortfall / f64::from(heard + awaited), step.elapsed / step.interval);
        self.limiter.adjust(amount);
        self.withdrawn = if self.shared { amount } else { 0.0 };
    }

    /// Keeps the credit of hosts that are awaited apart. It comes back when they report. If they are lost, the whole
    /// balance goes, since they may have spent it. A host that was heard until it was lost takes only its own part.
    fn set_aside(&mut self, step: &Step<'_>) {
        let (summary, static_share) = (step.summary, self.static_share);
        let newly_lost = summary.lost.saturating_sub(std::mem::replace(&mut self.lost, summary.lost));
        let (hosts, amount) = std::mem::take(&mut self.awaited);
        if !self.shared {
            return;
        }
        let earned = step.elapsed * static_share;
        let saved = if hosts == 0 || step.quiet {
            self.limiter.balance().max(0.0) * static_share / self.income
        } else {
            amount / f64::from(hosts)
        };
        let each = (saved + earned).min(bank(self.burst.shared) * static_share);
        self.awaited = (summary.awaited, each * f64::from(summary.awaited));
        let overflow = (saved + earned - each) * f64::from(summary.awaited);
        let forfeit = if hosts > 0 && summary.lost > 0 {
            (each * f64::from(hosts.min(summary.lost))).max(self.limiter.balance())
        } else {
            self.limiter.balance().max(0.0) * f64::from(newly_lost) / f64::from(1 + summary.all.hosts + newly_lost)
        };
        self.limiter.adjust(-overflow - forfeit);
    }

    /// Compares peers' views of the balance with ours at that time. `expected` is all hosts' usage
    /// a second. A host that has just started takes on the lowest at once, so that it is no way out of debt.
    pub fn reconcile(&mut self, views: &[BalanceView], expected: f64, newcomer: bool) {
        if !self.shared {
            return;
        }
        let balance = self.limiter.balance();
        let gap = |BalanceView { age, balance: seconds }: &BalanceView| {
            let then = f64::from(seconds[self.dimension]?) * self.income;
            Some((then + (self.income - expected) * age.as_secs_f64()).min(self.full_balance()) - balance)
        };
        let gaps: Vec<f64> = views.iter().filter_map(gap).collect();
        let mean = gaps.iter().sum::<f64>() / gaps.len().max(1) as f64;
        self.limiter.adjust(if newcomer && mean < 0.0 { mean } else { CONSENSUS * mean });
    }

    /// Works out this host's grants.
    pub fn allocate(&mut self, step: &Step<'_>, mut own: PerClass<Demand>) {
        let Step { policy, summary, interval, .. } = *step;
        let limit = policy.limits.get(self.dimension);
        let (budget, others) = if self.shared {
            // Hosts that are awaited earn for the tenant, but their part of the pool and the credit is left alone.
            let pool = self.income - limit * f64::from(summary.awaited) / f64::from(summary.total);
            let spendable = |margin| self.limiter.without(self.awaited.1 + margin);
            // A host whose report was lost may have woken, and be drawing on the same credit.
            let part = if summary.report_lost { 0.5 } else { 1.0 };
            let correction = self.burst.correction(pool, |margin| {
                let all = spendable(margin).correction(pool, policy.tuning.gain, interval);
                all.min(all * part)
            });
            let correction = if step.unanswered { correction.min(0.0) } else { correction };
            let others = OtherHosts {
                hosts: summary.all.hosts.into(),
                unconfirmed: summary.unconfirmed.into(),
                throttled: summary.all.throttled.map(f64::from),
                usage: summary.all.unthrottled.map(|unthrottled| unthrottled.get(self.dimension)),
            };
            (Budget { pool, correction, may_draw: step.calm }, others)
        } else {
            let correction = |margin| self.limiter.without(margin).correction(self.income, LOCAL_GAIN, interval);
            let correction = self.burst.correction(self.income, correction);
            (Budget { pool: self.income, correction, may_draw: true }, OtherHosts::default())
        };
        for class in CLASSES {
            let demand = &mut own[class];
            if others.throttled != PerClass::default() {
                self.held[class] = 0.0;
            } else if step.phase == Phase::Decay {
                self.held[class] = (self.held[class] - policy.tuning.slew * limit * step.elapsed / interval).max(0.0);
            }
            (demand.held, demand.previous) = (self.held[class], self.grants[class].rate);
        }
        self.grants = allocate(budget, &others, &own);
        // Only a regular step is sure to be reported, and the others give up what they hold when they hear of it. After
        // a moment of throttling that nobody heard of, several hosts could each hold the whole pool.
        for class in CLASSES.into_iter().filter(|class| step.regular && own[*class].throttled) {
            self.held[class] = self.grants[class].steady;
        }
    }
}
