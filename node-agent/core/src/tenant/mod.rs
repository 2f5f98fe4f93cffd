//! One tenant on one host: bills its outlets, hears its peers, and sets its allowances.

mod grid;
mod ledger;
mod peers;
mod report;
mod spread;

use std::collections::BTreeSet;
use std::time::Duration;

use grid::Grid;
use ledger::{Ledger, Moment};
use peers::{Peers, Survey};
use report::Reporter;
use serde::{Deserialize, Serialize};

use crate::capacity::{Appetite, Claim, Contention};
use crate::controller::{Demand, Phase};
use crate::gossip::{Gossip, NodeId, Report, digest};
use crate::outlet::{Allowance, Bottleneck, CLASSES, Class, Outlet, Usage};
use crate::policy::{LANES, Lane, OnPartition, Policy, Rates, Redistribution};
use crate::timing::Timing;

/// A peer's load that grows by this part of a static slice, and by the second part of the limit, is news.
const SURGE: f64 = 0.25;
const LEAST_SURGE: f64 = 0.01;
/// Usage beyond the reported pace is reported at once when it reaches this many seconds of the limit.
const UNTOLD: f64 = 0.02;

/// A tenant: the first 8 bytes of the SHA-256 of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenantId([u8; 8]);

impl TenantId {
    /// The id of the tenant with this name.
    pub fn of(name: &str) -> Self {
        Self(digest(name))
    }
}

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
    pub credit: f64,
    /// All hosts, with this one.
    pub hosts: u32,
    /// Hosts that have been silent for a lease while the tenant was busy.
    pub lost_hosts: u32,
    /// The node's capacity holds the tenant back.
    pub contended: bool,
}

/// Why a tenant's counters are being read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Occasion {
    /// To see whether the load has started or stopped.
    Glance,
    /// A peer's load, or the policy, has changed.
    News,
    /// A quantum has passed.
    Quantum,
}

#[derive(Debug)]
pub(crate) struct Tenant {
    policy: Policy,
    timing: Timing,
    peers: Peers,
    survey: Survey,
    ledgers: [Ledger; 2],
    reporter: Reporter,
    created_at: Duration,
    stepped_at: Duration,
    used_at: Option<Duration>,
    amnesty_until: Duration,
    hungry: [bool; 2],
    hungry_since: Option<Duration>,
    phase: Phase,
    contended: bool,
    appetite: Appetite,
    share: Rates,
    /// The hosts that the policy names, if every known agent is a host too.
    everywhere: Option<Vec<NodeId>>,
    pub due: Option<Occasion>,
    pub revisit: bool,
    pub claim: Claim,
    pub outlets: usize,
}

impl Tenant {
    pub fn new(now: Duration, id: TenantId, policy: Policy, own: NodeId, timing: Timing, epoch: u32) -> Self {
        Self {
            policy,
            timing,
            peers: Peers::new(Grid::new(own, std::iter::empty()), timing),
            survey: Survey::default(),
            ledgers: LANES.map(Ledger::new),
            reporter: Reporter::new(id, epoch),
            created_at: now,
            stepped_at: now,
            used_at: None,
            amnesty_until: now,
            hungry: [false; 2],
            hungry_since: None,
            phase: Phase::default(),
            contended: false,
            appetite: Appetite::default(),
            share: Rates::default(),
            everywhere: None,
            due: None,
            revisit: false,
            claim: Claim::default(),
            outlets: 0,
        }
    }

    pub fn configure(&mut self, now: Duration, policy: Policy, hosts: Hosts<'_>, gossip: &Gossip) {
        let lowered = LANES.into_iter().any(|lane| policy.limits.get(lane) < self.policy.limits.get(lane));
        if lowered || policy.enforce != self.policy.enforce {
            // Hosts get a new policy at slightly different times, and nobody overspent under the old one.
            self.amnesty_until = now + self.timing.lease;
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
        self.due = self.due.max(Some(Occasion::News));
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
    pub fn expected_hosts(&self) -> Vec<NodeId> {
        self.everywhere.clone().unwrap_or_else(|| self.peers.grid.hosts().collect())
    }

    pub fn collect_missed(&self, now: Duration, missed: &mut BTreeSet<NodeId>) -> bool {
        self.peers.collect_missed(now, missed)
    }

    fn adapts(&self) -> bool {
        self.policy.enforce && self.policy.redistribution == Redistribution::Adaptive
    }

    /// Whether its load could move, or others could wake, before the next quantum.
    pub fn wants_glances(&self) -> bool {
        self.adapts() && self.outlets > 0 && self.survey.total > 1 && self.peers.listening_since.is_some()
    }

    /// Takes a peer's report, and says whether it calls for a step before the next quantum.
    pub fn receive(&mut self, now: Duration, sender: NodeId, sequence: u64, report: Report) -> bool {
        let Some(change) = self.peers.receive(now, sender, sequence, report) else { return false };
        let changed = change.standing;
        // A load that grows without being throttled takes from what the hungry hosts were given.
        let noticeable = (SURGE / f64::from(self.survey.total.max(1))).max(LEAST_SURGE);
        let surged = self.hungry != [false; 2]
            && LANES.into_iter().any(|lane| change.growth.get(lane) > noticeable * self.policy.limits.get(lane));
        let news = self.adapts() && (changed || surged || self.survey.unsure > 0);
        if changed && (report.busy || report.hungry != [0; 2]) {
            self.reporter.owe_answer();
        }
        if news {
            self.due = self.due.max(Some(Occasion::News));
        }
        news
    }

    /// Bills what the outlets have recorded, and sets their allowances. Returns false if nothing needed to change.
    pub fn step(
        &mut self,
        now: Duration,
        outlets: &mut [&mut Outlet],
        contention: &Contention,
        gossip: &mut Gossip,
    ) -> bool {
        let occasion = self.due.take().unwrap_or(Occasion::News);
        let surging = self.is_surging(now, outlets);
        if occasion == Occasion::Glance
            && !surging
            && outlets.iter().all(|outlet| outlet.seen_throttled == Some(outlet.throttled()))
        {
            return false;
        }
        let Timing { quantum, lease, .. } = self.timing;
        let regular = occasion == Occasion::Quantum;
        let mut elapsed = now.saturating_sub(std::mem::replace(&mut self.stepped_at, now));
        let (mut used, mut flushed) = (Usage::default(), Usage::default());
        for outlet in outlets.iter_mut() {
            used += std::mem::take(&mut outlet.unbilled);
            flushed += std::mem::take(&mut outlet.arrears);
            outlet
                .gauge
                .fold(self.policy.tuning.alpha, if surging { self.timing.glance } else { quantum }.as_secs_f64());
            outlet.mirror.fold(self.policy.tuning.alpha, quantum.as_secs_f64());
            outlet.seen_throttled = Some(outlet.throttled());
        }
        if elapsed > lease {
            // This agent was stopped. Its peers have settled that time without it, and their silence proves nothing.
            used = used * (quantum.as_secs_f64() / elapsed.as_secs_f64());
            (elapsed, self.peers.listening_since) = (quantum, None);
        }
        let [charge, bytes] = LANES
            .map(|lane| self.ledgers[lane as usize].instalment(flushed.get(lane), elapsed.as_secs_f64(), &self.policy));
        used += Usage { charge, bytes, busy: 0.0 };
        self.outlets = outlets.len();
        self.note_load(now, used, outlets);
        if surging {
            self.reporter.owe_answer();
        }

        let take_over = self.policy.on_partition == OnPartition::Available;
        // A report that arrives within a round trip of this host's news was sent without knowing it.
        let answered_from = self.hungry_since.map(|since| since + gossip.round_trip().min(quantum));
        let answered_from = answered_from.filter(|from| now < *from + self.timing.doubt);
        self.survey = self.peers.survey(now, answered_from, take_over, gossip);
        // A tenant that has just arrived listens for a while, so that it knows its peers before it needs them.
        let busy = self.used_at.unwrap_or(self.created_at) + self.policy.tuning.hold.max(lease * 2) > now;
        if !busy && !self.survey.all.busy {
            self.peers.listening_since = None;
        } else if self.peers.listening_since.is_none() {
            self.peers.listening_since = Some(now);
            self.reporter.begin_epoch(now);
        }

        let moment = Moment {
            policy: &self.policy,
            survey: &self.survey,
            phase: self.phase,
            elapsed: elapsed.as_secs_f64(),
            quantum: quantum.as_secs_f64(),
            regular,
            quiet: self.peers.listening_since.is_none(),
            calm: self.survey.total == 1 || (regular && answered_from.is_none_or(|from| now >= from + quantum / 2)),
            doubtful: self.survey.awaited > 0 && self.peers.listening_since.is_some_and(|since| now > since + quantum),
            amnesty: now < self.amnesty_until,
        };
        let views = if regular { self.peers.take_credits(now) } else { Vec::new() };
        let mut grants = [None; 2];
        for lane in LANES.into_iter().filter(|lane| self.policy.limits.get(*lane).is_finite()) {
            let ledger = &mut self.ledgers[lane as usize];
            ledger.settle(&moment, used.get(lane));
            let pace =
                self.survey.all.pace.get(lane) + outlets.iter().map(|outlet| outlet.pace().get(lane)).sum::<f64>();
            ledger.reconcile(&views, pace, now < self.created_at + lease / 2);
            ledger.allocate(&moment, CLASSES.map(|class| demand(outlets, class, lane)));
            grants[lane as usize] = Some(ledger.grants);
        }
        self.set_allowances(now, outlets, &grants, contention);

        let own = report::Own {
            used,
            busy,
            hungry: self.hungry,
            outlets,
            ledgers: &self.ledgers,
            limits: self.policy.limits,
        };
        self.reporter.record(&own, &self.survey);
        if self.peers.listening_since.is_some() && self.reporter.may_send(now, regular, &self.peers.grid) {
            self.reporter.send(now, now < self.reporter.began_at + lease, &own, &self.survey, &self.peers, gossip);
        }
        true
    }

    /// Whether this host uses much more than it has told its peers, who have given that budget to a hungry host.
    fn is_surging(&self, now: Duration, outlets: &[&mut Outlet]) -> bool {
        let elapsed = now.saturating_sub(self.stepped_at).as_secs_f64();
        let untold = |lane| {
            outlets.iter().map(|outlet| outlet.unbilled.get(lane) - outlet.pace().get(lane) * elapsed).sum::<f64>()
        };
        self.adapts()
            && self.hungry == [false; 2]
            && self.survey.all.hungry != [0; 2]
            && LANES.into_iter().any(|lane| untold(lane) > UNTOLD * self.policy.limits.get(lane))
    }

    fn note_load(&mut self, now: Duration, used: Usage, outlets: &[&mut Outlet]) {
        let hungry = CLASSES.map(|class| outlets.iter().any(|outlet| outlet.class == class && outlet.hungry()));
        if !used.is_zero() || hungry != [false; 2] {
            self.used_at = Some(now);
        }
        let idle = self.used_at.map(|at| now.saturating_sub(at));
        self.phase = Phase::after(idle, self.timing.quantum, self.policy.tuning.hold);
        if hungry != self.hungry {
            self.reporter.owe_answer();
            let woke = hungry.iter().zip(self.hungry).any(|(is, was)| *is && !was);
            self.hungry_since = woke.then_some(now);
        }
        self.hungry = hungry;
    }

    fn set_allowances(
        &mut self,
        now: Duration,
        outlets: &mut [&mut Outlet],
        grants: &spread::Grants,
        contention: &Contention,
    ) {
        let usage: Usage = outlets.iter().map(|outlet| outlet.rate()).sum();
        let mirrored: f64 = outlets.iter().map(|outlet| outlet.mirror_rate().busy).sum();
        if !self.policy.enforce {
            outlets.iter_mut().for_each(|outlet| outlet.allowance = Allowance::UNLIMITED);
            (self.claim, self.contended) = (Claim { fixed: mirrored + usage.busy, ..Claim::default() }, false);
            return;
        }
        // The reservation is the whole tenant's, so the hosts that have load divide it.
        let hosts = f64::from(1 + self.survey.all.loaded);
        let mix = if usage.charge > 0.0 { usage } else { self.appetite.mix() };
        let reservation = if mix.charge > 0.0 { self.policy.reservation / hosts * mix.busy / mix.charge } else { 0.0 };
        self.claim = Claim { appetite: 0.0, fixed: mirrored, reservation, weight: self.policy.weight };
        let capacity = contention.ceiling(&self.claim);
        let wanted = spread::spread(outlets, grants, self.policy.per_volume, capacity, self.appetite.mix());
        self.contended =
            outlets.iter().any(|outlet| outlet.throttled() && outlet.allowance.bottleneck == Bottleneck::NodeCapacity);
        self.claim.appetite = self.appetite.update(now, wanted, self.contended, self.timing.quantum);
        self.share = Rates::from_fn(|lane| {
            let granted =
                grants[lane as usize].map_or(f64::INFINITY, |grants| grants.iter().map(|grant| grant.rate).sum());
            outlets.iter().map(|outlet| outlet.allowance.rates.get(lane)).sum::<f64>().min(granted)
        });
    }

    pub fn view(&self) -> TenantView {
        let limited = LANES.into_iter().filter(|lane| self.policy.limits.get(*lane).is_finite());
        TenantView {
            phase: self.phase,
            share: if self.policy.enforce { self.share } else { Rates::UNLIMITED },
            peer_usage: self.survey.all.pace,
            credit: limited.map(|lane| self.ledgers[lane as usize].credit()).reduce(f64::min).unwrap_or(0.0),
            hosts: self.survey.total,
            lost_hosts: self.survey.lost,
            contended: self.contended,
        }
    }
}

fn demand(outlets: &[&mut Outlet], class: Class, lane: Lane) -> Demand {
    outlets.iter().filter(|outlet| outlet.class == class).fold(Demand::default(), |sum, outlet| Demand {
        present: true,
        hungry: sum.hungry || outlet.hungry(),
        usage: sum.usage + outlet.rate().get(lane),
        peak: sum.peak + outlet.gauge.peak.get(lane),
        ..sum
    })
}
