//! One tenant on one host. Each step measures its flows, bills its budgets, shares them out, and reports to its peers.

mod activity;
mod claims;
mod ledger;
mod peers;
mod reporter;
mod reserve;
mod spread;

use std::collections::BTreeSet;
use std::time::Duration;

use activity::Activity;
use claims::Claims;
use ledger::{Ledger, Step};
use peers::{PeerSummary, Peers};
use reporter::Reporter;
pub use reserve::Holdings;

use crate::capacity::Capacity;
use crate::controller::{Demand, Phase};
use crate::flow::{Allowance, Bottleneck, Flow};
use crate::gossip::{Gossip, Grid};
use crate::ids::{NodeId, TenantId};
use crate::keyed::{Class, DIMENSIONS, DIRECTIONS, Dimension, PerClass, PerDimension};
use crate::policy::{OnPartition, Policy, Rates, Redistribution};
use crate::report::Report;
use crate::timing::Timing;
use crate::usage::Usage;

/// A peer's load that grows by this part of a static share, and by the second part of the limit, calls for a step.
const NOTICEABLE_GROWTH: f64 = 0.25;
const LEAST_GROWTH: f64 = 0.01;
/// Usage beyond the reported rate is reported at once when it reaches this many seconds of the limit.
const UNREPORTED: f64 = 0.02;

/// Where a tenant may do I/O. This node always counts.
#[derive(Clone, Copy, Debug)]
pub enum Hosts<'a> {
    /// On these nodes.
    Named(&'a [String]),
    /// On these nodes, and on every agent that gossip knows or is seeded with.
    Everywhere(&'a [String]),
}

/// A tenant as one host sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TenantView {
    /// This host's state.
    pub phase: Phase,
    /// What this host may use.
    pub share: Rates,
    /// What the other hosts use.
    pub peer_usage: Rates,
    /// The balance of the tighter budget, in seconds; negative in debt.
    pub balance: f64,
    /// What this host has still to collect for flushes, in seconds of the tighter budget.
    pub flush_debt: f64,
    /// All hosts, with this one.
    pub hosts: u32,
    /// Hosts that have been silent for a lease while the tenant was busy.
    pub lost_hosts: u32,
    /// The capacity of some place holds the tenant back.
    pub contended: bool,
}

/// Why a tenant is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trigger {
    /// To see whether its load has started or stopped.
    Sample,
    /// A peer's load, or the policy, has changed.
    Change,
    /// A control interval has passed.
    Interval,
}

/// What this host did since the last step.
struct Measured {
    elapsed: Duration,
    used: Usage,
}

#[derive(Debug)]
pub(crate) struct Tenant {
    policy: Policy,
    timing: Timing,
    activity: Activity,
    peers: Peers,
    summary: PeerSummary,
    ledgers: PerDimension<Ledger>,
    claims: Claims,
    reporter: Reporter,
    stepped_at: Duration,
    forgive_until: Duration,
    contended: bool,
    share: Rates,
    /// The hosts that the policy names, if every known agent is a host too.
    everywhere: Option<Vec<NodeId>>,
    pub due: Option<Trigger>,
    pub flows: usize,
}

impl Tenant {
    pub fn new(now: Duration, id: TenantId, policy: Policy, own: NodeId, timing: Timing, epoch: u32) -> Self {
        Self {
            policy,
            timing,
            activity: Activity::new(now),
            peers: Peers::new(Grid::new(own, std::iter::empty()), timing),
            summary: PeerSummary::default(),
            ledgers: PerDimension::from_fn(Ledger::new),
            claims: Claims::new(id),
            reporter: Reporter::new(id, epoch),
            stepped_at: now,
            forgive_until: now,
            contended: false,
            share: Rates::default(),
            everywhere: None,
            due: None,
            flows: 0,
        }
    }

    /// Bills what the flows have recorded, and sets their allowances. Returns false if nothing needed to change.
    pub fn step(
        &mut self,
        now: Duration,
        flows: &mut [&mut Flow],
        capacity: &mut Capacity,
        gossip: &mut Gossip,
    ) -> bool {
        let trigger = self.due.take().unwrap_or(Trigger::Change);
        let outgrown = self.has_outgrown_its_report(now, flows);
        if trigger == Trigger::Sample && !outgrown && !flows.iter().any(|flow| flow.has_changed()) {
            return false;
        }
        let regular = trigger == Trigger::Interval;
        let measured = self.measure(now, flows, outgrown);
        let answered_from = self.hear_peers(now, gossip);
        let grants = self.bill(now, &measured, regular, answered_from, flows);
        self.share_out(now, &grants, flows, capacity);
        self.report(now, &measured, regular, flows, gossip);
        true
    }

    /// Takes what the flows have recorded.
    fn measure(&mut self, now: Duration, flows: &mut [&mut Flow], outgrown: bool) -> Measured {
        let Timing { interval, lease, fast_sample, .. } = self.timing;
        let alpha = self.policy.tuning.alpha;
        let mut elapsed = now.saturating_sub(std::mem::replace(&mut self.stepped_at, now));
        let mut used = Usage::default();
        for flow in flows.iter_mut() {
            used += std::mem::take(&mut flow.unbilled);
            flow.gauge.fold(alpha, if outgrown { fast_sample } else { interval }.as_secs_f64());
            DIRECTIONS.into_iter().for_each(|it| flow.directions[it].0.fold(alpha, interval.as_secs_f64()));
            flow.mirror.fold(alpha, interval.as_secs_f64());
            (flow.seen_throttled, flow.seen_surging) = (Some(flow.throttled()), flow.surging);
        }
        if elapsed > lease {
            // This agent was stopped. Its peers have settled that time without it, and their silence proves nothing.
            used = used * interval.div_duration_f64(elapsed);
            (elapsed, self.peers.listening_since) = (interval, None);
        }
        let repaid =
            Rates::from_fn(|dimension| self.ledgers[dimension].instalment(elapsed.as_secs_f64(), &self.policy));
        used += Usage { charge: repaid.iops, bytes: repaid.throughput, busy: 0.0 };
        self.flows = flows.len();
        if self.activity.update(now, used, flows, interval, self.policy.tuning.hold) || outgrown {
            self.reporter.report_soon();
        }
        Measured { elapsed, used }
    }

    /// Sums up the other hosts. If this host has just become throttled, returns from when their reports answer that.
    fn hear_peers(&mut self, now: Duration, gossip: &Gossip) -> Option<Duration> {
        let take_over = self.policy.on_partition == OnPartition::Available;
        // A report that arrives within a round trip of this host's was sent without knowing it.
        let answered_from =
            self.activity.throttled_since.map(|since| since + gossip.round_trip().min(self.timing.interval));
        let answered_from = answered_from.filter(|from| now < *from + self.timing.overdue);
        self.summary = self.peers.summarize(now, answered_from, take_over, gossip);
        if !self.is_busy(now) && !self.summary.all.busy {
            self.peers.listening_since = None;
        } else if self.peers.listening_since.is_none() {
            self.peers.listening_since = Some(now);
            self.reporter.begin_epoch(now);
        }
        answered_from
    }

    /// Bills all hosts' usage to each budget, and returns this host's grants.
    fn bill(
        &mut self,
        now: Duration,
        measured: &Measured,
        regular: bool,
        answered_from: Option<Duration>,
        flows: &[&mut Flow],
    ) -> spread::Grants {
        let Timing { interval, lease, .. } = self.timing;
        let (summary, listening_since) = (&self.summary, self.peers.listening_since);
        let step = Step {
            policy: &self.policy,
            summary,
            phase: self.activity.phase,
            elapsed: measured.elapsed.as_secs_f64(),
            interval: interval.as_secs_f64(),
            regular,
            quiet: listening_since.is_none(),
            calm: summary.total == 1 || (regular && answered_from.is_none_or(|from| now >= from + interval / 2)),
            unanswered: summary.awaited > 0 && listening_since.is_some_and(|since| now > since + interval),
            forgive_debt: now < self.forgive_until,
        };
        let views = if regular { self.peers.take_balances(now) } else { Vec::new() };
        let expected: Usage = flows.iter().map(|flow| flow.expected()).sum();
        let newcomer = now < self.activity.created_at + lease / 2;
        PerDimension::from_fn(|dimension| {
            let ledger = &mut self.ledgers[dimension];
            self.policy.limits.get(dimension).is_finite().then(|| {
                ledger.settle(&step, measured.used.get(dimension));
                ledger.reconcile(&views, summary.all.expected.get(dimension) + expected.get(dimension), newcomer);
                ledger.allocate(&step, PerClass::from_fn(|class| demand(flows, class, dimension)));
                ledger.grants
            })
        })
    }

    /// Divides the grants among the flows, within what the node and its disks give.
    fn share_out(&mut self, now: Duration, grants: &spread::Grants, flows: &mut [&mut Flow], capacity: &mut Capacity) {
        if self.policy.enforce {
            spread::by_budget(flows, grants);
            spread::repay_overshoot(flows, self.policy.burst_limits);
        } else {
            flows.iter_mut().for_each(|flow| (flow.allowance, flow.contended_in) = (Allowance::UNLIMITED, None));
        }
        self.claims.apply(now, flows, &self.policy, &self.summary.all, capacity);
        self.contended = flows.iter().any(|flow| flow.throttled() && flow.allowance.bottleneck == Bottleneck::Place);
        self.share = Rates::from_fn(|dimension| {
            let granted = grants[dimension].map_or(f64::INFINITY, |grants| grants.iter().map(|grant| grant.rate).sum());
            flows.iter().map(|flow| flow.allowance.rates.get(dimension)).sum::<f64>().min(granted)
        });
    }

    /// Tells the other hosts, if it is time to.
    fn report(&mut self, now: Duration, measured: &Measured, regular: bool, flows: &[&mut Flow], gossip: &mut Gossip) {
        let own = reporter::Own {
            used: measured.used,
            busy: self.is_busy(now),
            throttled: self.activity.throttled,
            flows,
            ledgers: &self.ledgers,
            limits: self.policy.limits,
        };
        self.reporter.record(&own, &self.summary);
        if self.peers.listening_since.is_some() && self.reporter.may_send(now, regular, &self.peers.grid) {
            let young = now < self.reporter.began_at + self.timing.lease;
            self.reporter.send(now, young, &own, &self.summary, &self.peers, gossip);
        }
    }

    /// A tenant that has just arrived counts as busy for a while, so that it knows its peers before it needs them.
    fn is_busy(&self, now: Duration) -> bool {
        self.activity.is_recent(now, self.policy.tuning.hold.max(self.timing.lease * 2))
    }

    /// Whether this host uses much more than it has told its peers, who have given that budget to a throttled host.
    fn has_outgrown_its_report(&self, now: Duration, flows: &[&mut Flow]) -> bool {
        let elapsed = now.saturating_sub(self.stepped_at).as_secs_f64();
        let unreported = |dimension| {
            flows
                .iter()
                .map(|flow| flow.unbilled.get(dimension) - flow.expected().get(dimension) * elapsed)
                .sum::<f64>()
        };
        self.adapts()
            && !self.activity.is_throttled()
            && self.summary.all.throttled != PerClass::default()
            && DIMENSIONS
                .into_iter()
                .any(|dimension| unreported(dimension) > UNREPORTED * self.policy.limits.get(dimension))
    }

    pub fn configure(&mut self, now: Duration, policy: Policy, hosts: Hosts<'_>, gossip: &Gossip) {
        let lowered =
            DIMENSIONS.into_iter().any(|dimension| policy.limits.get(dimension) < self.policy.limits.get(dimension));
        if lowered || policy.enforce != self.policy.enforce {
            // Hosts get a new policy at slightly different times, and nobody overspent under the old one.
            self.forgive_until = now + self.timing.lease;
        }
        self.policy = policy;
        let (Hosts::Named(names) | Hosts::Everywhere(names)) = hosts;
        let named: Vec<_> = names.iter().map(|name| NodeId::of(name)).collect();
        if let Hosts::Everywhere(_) = hosts {
            self.everywhere = Some(named);
            self.follow_members(now, gossip);
        } else {
            (self.everywhere, self.peers.unnamed) = (None, 0);
            self.peers.set_grid(now, Grid::new(gossip.id, named.into_iter()));
        }
        self.due = self.due.max(Some(Trigger::Change));
    }

    /// Brings the hosts of a tenant that is everywhere up to date.
    pub fn follow_members(&mut self, now: Duration, gossip: &Gossip) {
        let Some(named) = &self.everywhere else { return };
        let grid = Grid::new(gossip.id, gossip.members().map(|(id, ..)| id).chain(named.iter().copied()));
        let agents = 1 + gossip.members().count() + gossip.strangers();
        self.peers.unnamed = u32::try_from(agents.saturating_sub(grid.size())).unwrap_or(0);
        self.peers.set_grid(now, grid);
    }

    /// The hosts that its policy names.
    pub fn expected_hosts(&self) -> BTreeSet<NodeId> {
        self.everywhere
            .as_ref()
            .map_or_else(|| self.peers.grid.hosts().collect(), |named| named.iter().copied().collect())
    }

    pub fn collect_missed(&self, now: Duration, missed: &mut BTreeSet<NodeId>) -> bool {
        self.peers.collect_missed(now, missed)
    }

    fn adapts(&self) -> bool {
        self.policy.enforce && self.policy.redistribution == Redistribution::Adaptive
    }

    /// Whether its load could move, or others could wake, before the next interval.
    pub fn wants_fast_samples(&self) -> bool {
        self.adapts() && self.flows > 0 && self.summary.total > 1 && self.peers.listening_since.is_some()
    }

    /// Takes a peer's report, and says whether it calls for a step before the next interval.
    pub fn receive(&mut self, now: Duration, sender: NodeId, sequence: u64, report: Report) -> bool {
        let Some(change) = self.peers.receive(now, sender, sequence, report) else { return false };
        let changed = change.standing;
        // A load that grows without being throttled takes from what the throttled hosts were given.
        let noticeable = (NOTICEABLE_GROWTH / f64::from(self.summary.total.max(1))).max(LEAST_GROWTH);
        let grew = self.activity.is_throttled()
            && DIMENSIONS
                .into_iter()
                .any(|dimension| change.growth.get(dimension) > noticeable * self.policy.limits.get(dimension));
        let urgent = self.adapts() && (changed || grew || self.summary.unconfirmed > 0);
        if changed && (report.busy || report.throttled != PerClass::default()) {
            self.reporter.report_soon();
        }
        if urgent {
            self.due = self.due.max(Some(Trigger::Change));
        }
        urgent
    }

    pub fn bill_flush(&mut self, flushed: Usage) {
        DIMENSIONS
            .into_iter()
            .for_each(|dimension| self.ledgers[dimension].charge(flushed.get(dimension), &self.policy));
    }

    pub fn holdings(&self) -> Option<Holdings> {
        let (iops, throughput) =
            (self.ledgers.iops.amounts(&self.policy), self.ledgers.throughput.amounts(&self.policy));
        iops.or(throughput)
            .map(|_| Holdings { iops: iops.unwrap_or_default(), throughput: throughput.unwrap_or_default() })
    }

    pub fn restore_holdings(&mut self, holdings: Holdings) {
        self.ledgers.iops.restore(holdings.iops);
        self.ledgers.throughput.restore(holdings.throughput);
    }

    pub fn view(&self) -> TenantView {
        let limited = DIMENSIONS.into_iter().filter(|dimension| self.policy.limits.get(*dimension).is_finite());
        TenantView {
            phase: self.activity.phase,
            share: if self.policy.enforce { self.share } else { Rates::UNLIMITED },
            peer_usage: self.summary.all.expected,
            balance: limited.map(|dimension| self.ledgers[dimension].balance()).reduce(f64::min).unwrap_or(0.0),
            flush_debt: self.ledgers.iter().map(Ledger::flush_debt).fold(0.0, f64::max),
            hosts: self.summary.total,
            lost_hosts: self.summary.lost,
            contended: self.contended,
        }
    }
}

fn demand(flows: &[&mut Flow], class: Class, dimension: Dimension) -> Demand {
    flows.iter().filter(|flow| flow.class == class).fold(Demand::default(), |sum, flow| Demand {
        present: true,
        throttled: sum.throttled || flow.wants_more(),
        usage: sum.usage + flow.rate().get(dimension),
        peak: sum.peak + flow.gauge.peak.get(dimension),
        ..sum
    })
}
