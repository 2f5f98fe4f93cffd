//! One agent's whole logic: its tenants, its gossip and its schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::capacity::Capacity;
use crate::cost::CostModel;
use crate::flow::Flow;
use crate::gossip::{Gossip, Keys, Received, Settings, Statistics, Transmit};
use crate::ids::{NodeId, TenantId};
use crate::policy::Policy;
use crate::tenant::{Holdings, Hosts, Tenant, TenantView, Trigger};
use crate::timing::Timing;
use crate::usage::Usage;

/// The most flows that are read in one fast sample. It bounds what fast hand-overs cost on a full node.
const FAST_SAMPLED_FLOWS: usize = 24;
/// A change waits this long for more of its kind, so that one step answers many reports.
const CHANGE_DELAY: Duration = Duration::from_millis(8);

/// What a [`Node`] starts with.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Unique among the agents.
    pub name: String,
    /// Where other agents reach this one.
    pub address: SocketAddr,
    /// The gossip keys.
    pub keys: Keys,
    /// The control interval.
    pub interval: Duration,
    /// How it prices requests, which it compares with its peers.
    pub model: CostModel,
    /// The source of all randomness. It must differ between processes, or their datagrams can be replayed.
    pub seed: u64,
}

/// One agent.
///
/// A driver loops: it hands over datagrams, and at each [`deadline`](Self::deadline) takes the tenants that are
/// [`due`](Self::due), records their flows' usage and [`step`](Self::step)s them, and sends what
/// [`poll_transmit`](Self::poll_transmit) gives.
pub struct Node {
    timing: Timing,
    random: SmallRng,
    gossip: Gossip,
    tenants: BTreeMap<TenantId, Tenant>,
    capacity: Capacity,
    hosts_changed: bool,
    next_interval: Duration,
    next_sample: Option<Duration>,
    /// The tenant at which the last fast sample ran out of flows.
    first_sampled: Option<TenantId>,
    next_change: Option<Duration>,
}

impl Node {
    /// A node with no tenants and no peers.
    pub fn new(now: Duration, config: NodeConfig) -> Self {
        let timing = Timing::new(config.interval);
        let mut random = SmallRng::seed_from_u64(config.seed);
        let gossip = Gossip::new(&config.name, config.address, config.keys, timing, &config.model, &mut random);
        Self {
            timing,
            capacity: Capacity::new(gossip.id, timing),
            gossip,
            random,
            tenants: BTreeMap::new(),
            hosts_changed: false,
            next_interval: now + config.interval,
            next_sample: None,
            first_sampled: None,
            next_change: None,
        }
    }

    /// Replaces the gossip keys.
    pub fn set_keys(&mut self, keys: Keys) {
        self.gossip.set_keys(keys);
    }

    /// The agents that are alive and have other settings than this one, by name.
    pub fn differing_peers(&self) -> impl Iterator<Item = (&str, Settings)> {
        self.gossip.differing()
    }

    /// Replaces the addresses at which agents are looked for. One of them may be this agent's.
    pub fn set_seeds(&mut self, now: Duration, seeds: &[SocketAddr]) {
        self.gossip.set_seeds(now, seeds);
    }

    /// Adds or changes a tenant, which is then due at once.
    pub fn set_tenant(&mut self, now: Duration, id: TenantId, policy: Policy, hosts: Hosts<'_>) {
        let tenant = self
            .tenants
            .entry(id)
            .or_insert_with(|| Tenant::new(now, id, policy, self.gossip.id, self.timing, self.random.random()));
        tenant.configure(now, policy, hosts, &self.gossip);
        self.hosts_changed = true;
        self.next_change = Some(now);
    }

    /// What to hand to the next agent on this host, for a tenant that has a debt or a long burst.
    pub fn holdings(&self, id: TenantId) -> Option<Holdings> {
        self.tenants.get(&id)?.holdings()
    }

    /// Gives a tenant that has just been added the [`holdings`](Self::holdings) that it had here before.
    pub fn restore_holdings(&mut self, id: TenantId, holdings: Holdings) {
        self.tenants.get_mut(&id).into_iter().for_each(|tenant| tenant.restore_holdings(holdings));
    }

    /// Bills I/O that a lift has let through, which says nothing about the load to come. What the tenant's savings do
    /// not cover, it repays with up to half of its limit.
    pub fn bill_flush(&mut self, id: TenantId, flushed: Usage) {
        self.tenants.get_mut(&id).into_iter().for_each(|tenant| tenant.bill_flush(flushed));
    }

    /// Removes a tenant.
    pub fn remove_tenant(&mut self, id: TenantId) {
        self.hosts_changed |= self.tenants.remove(&id).is_some();
        self.capacity.remove_tenant(id);
    }

    /// The places in which the node's tenants compete.
    pub fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    /// The same, to change them and to record their use.
    pub fn capacity_mut(&mut self) -> &mut Capacity {
        &mut self.capacity
    }

    /// Takes a datagram. One that is not authentic and new is counted and dropped.
    pub fn handle_datagram(&mut self, now: Duration, source: SocketAddr, datagram: &[u8]) {
        for received in self.gossip.receive(now, source, datagram) {
            match received {
                Received::Report(sender, sequence, report) => {
                    let tenant = self.tenants.get_mut(&report.tenant);
                    if tenant.is_some_and(|tenant| tenant.receive(now, sender, sequence, report)) {
                        self.next_change.get_or_insert(now + CHANGE_DELAY);
                    }
                }
                Received::Tally(sender, report) => self.capacity.receive(now, sender, report),
            }
        }
    }

    /// When [`due`](Self::due) must next be called.
    pub fn deadline(&self) -> Duration {
        [self.next_sample, self.next_change].into_iter().flatten().fold(self.next_interval, Duration::min)
    }

    /// Runs the timers, and returns the tenants to step now.
    pub fn due(&mut self, now: Duration) -> Vec<TenantId> {
        if now < self.deadline() {
            return Vec::new();
        }
        let interval = self.timing.interval;
        if now >= self.next_interval {
            // After a stall the rhythm starts anew, and missed intervals are not made up in a rush.
            self.next_interval =
                Some(self.next_interval + interval).filter(|next| *next > now + interval / 2).unwrap_or(now + interval);
            self.begin_interval(now);
        }
        let sampling = self.next_sample.is_some_and(|at| now >= at);
        if sampling {
            self.fast_sample();
        }
        if sampling || self.next_sample.is_none() {
            let next = now + self.timing.fast_sample;
            let wanted =
                self.tenants.values().any(is_fast_sampled) && next + self.timing.fast_sample / 2 < self.next_interval;
            self.next_sample = wanted.then_some(next);
        }
        self.next_change = None;
        self.tenants.iter().filter(|(_, tenant)| tenant.due.is_some()).map(|(id, _)| *id).collect()
    }

    /// Makes tenants due for a fast sample. Where they have too many flows between them, they take turns.
    fn fast_sample(&mut self) {
        let mut turns: Vec<_> = self.tenants.iter_mut().filter(|(_, tenant)| is_fast_sampled(tenant)).collect();
        let first = turns.partition_point(|(id, _)| Some(**id) < self.first_sampled);
        turns.rotate_left(first);
        let mut budget = FAST_SAMPLED_FLOWS;
        for (id, tenant) in turns {
            let Some(left) = budget.checked_sub(tenant.flows) else {
                self.first_sampled = Some(*id);
                break;
            };
            budget = left;
            tenant.due = tenant.due.max(Some(Trigger::Sample));
        }
    }

    fn begin_interval(&mut self, now: Duration) {
        if std::mem::take(&mut self.hosts_changed) | std::mem::take(&mut self.capacity.hosts_changed) {
            let hosts: BTreeMap<_, _> = self.tenants.iter().map(|(id, it)| (*id, it.expected_hosts())).collect();
            self.capacity.set_tenants(&hosts);
            self.gossip.set_expected(hosts.into_values().flatten().chain(self.capacity.pool_hosts()).collect());
        }
        let mut missed = BTreeSet::new();
        let mut ask = false;
        for tenant in self.tenants.values_mut() {
            tenant.follow_members(now, &self.gossip);
            ask |= tenant.collect_missed(now, &mut missed);
            tenant.due = Some(Trigger::Interval);
        }
        self.gossip.tick(now, ask.then_some(&missed));
        self.capacity.resolve(now, &mut self.gossip);
    }

    /// Bills what a tenant's flows have recorded, and sets their allowances. Returns false if it left them alone.
    pub fn step(&mut self, now: Duration, id: TenantId, flows: &mut [&mut Flow]) -> bool {
        self.tenants.get_mut(&id).is_some_and(|tenant| tenant.step(now, flows, &mut self.capacity, &mut self.gossip))
    }

    /// Takes a flow that was sampled between two steps. If it has started or stopped waiting, or has started on a
    /// burst, its tenant becomes due at once, and this returns true.
    pub fn notice(&mut self, now: Duration, id: TenantId, flow: &Flow) -> bool {
        let Some(tenant) = self.tenants.get_mut(&id).filter(|_| flow.has_changed()) else { return false };
        tenant.due = tenant.due.max(Some(Trigger::Sample));
        self.next_change = Some(now);
        true
    }

    /// When the present control interval ends.
    pub fn interval_end(&self) -> Duration {
        self.next_interval
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self, now: Duration) -> Option<Transmit> {
        self.gossip.poll_transmit(now)
    }

    /// A tenant as of its last step.
    pub fn tenant(&self, id: TenantId) -> Option<TenantView> {
        self.tenants.get(&id).map(Tenant::view)
    }

    /// The names of the other agents that are alive.
    pub fn peers(&self) -> impl Iterator<Item = &str> {
        self.gossip.members().filter_map(|(_, name, alive)| alive.then_some(name))
    }

    /// Whether the agent of this node is this one, or is alive.
    pub fn reaches(&self, name: &str) -> bool {
        self.gossip.is_alive(NodeId::of(name))
    }

    /// Counts of datagrams.
    pub fn statistics(&self) -> Statistics {
        self.gossip.statistics()
    }
}

fn is_fast_sampled(tenant: &Tenant) -> bool {
    tenant.wants_fast_samples() && tenant.flows <= FAST_SAMPLED_FLOWS
}
