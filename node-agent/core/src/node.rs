//! One agent's whole logic: its tenants, its gossip and its schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::capacity::Contention;
use crate::gossip::{Gossip, Keys, NodeId, Statistics, Transmit};
use crate::outlet::Outlet;
use crate::policy::Policy;
use crate::tenant::{Hosts, Occasion, Tenant, TenantId, TenantView};
use crate::timing::Timing;

/// The most outlets that are read in one glance. It bounds what fast hand-overs cost on a full node.
const GLANCED_OUTLETS: usize = 24;
/// News waits this long for more of its kind, so that one step answers many reports.
const NEWS_DELAY: Duration = Duration::from_millis(8);

/// What a [`Node`] starts with.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Unique among the agents.
    pub name: String,
    /// Where other agents reach this one.
    pub address: SocketAddr,
    /// The gossip keys.
    pub keys: Keys,
    /// The control quantum.
    pub quantum: Duration,
    /// The source of all randomness. It must differ between processes, or their datagrams can be replayed.
    pub seed: u64,
}

/// One agent.
///
/// A driver loops: it hands over datagrams, and at each [`deadline`](Self::deadline) takes the tenants that are
/// [`due`](Self::due), records their outlets' usage and [`step`](Self::step)s them, and sends what
/// [`poll_transmit`](Self::poll_transmit) gives.
pub struct Node {
    timing: Timing,
    random: SmallRng,
    gossip: Gossip,
    tenants: BTreeMap<TenantId, Tenant>,
    contention: Contention,
    hosts_changed: bool,
    next_quantum: Duration,
    next_glance: Option<Duration>,
    /// The tenant at which the last glance ran out of outlets.
    first_glanced: Option<TenantId>,
    next_news: Option<Duration>,
}

impl Node {
    /// A node with no tenants and no peers.
    pub fn new(now: Duration, config: NodeConfig) -> Self {
        let timing = Timing::new(config.quantum);
        let mut random = SmallRng::seed_from_u64(config.seed);
        Self {
            timing,
            gossip: Gossip::new(&config.name, config.address, config.keys, timing, &mut random),
            random,
            tenants: BTreeMap::new(),
            contention: Contention::NONE,
            hosts_changed: false,
            next_quantum: now + config.quantum,
            next_glance: None,
            first_glanced: None,
            next_news: None,
        }
    }

    /// Replaces the gossip keys.
    pub fn set_keys(&mut self, keys: Keys) {
        self.gossip.set_keys(keys);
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
        self.next_news = Some(now);
    }

    /// Removes a tenant.
    pub fn remove_tenant(&mut self, id: TenantId) {
        self.hosts_changed |= self.tenants.remove(&id).is_some();
    }

    /// Takes a datagram. One that is not authentic and new is counted and dropped.
    pub fn handle_datagram(&mut self, now: Duration, source: SocketAddr, datagram: &[u8]) {
        for (sender, sequence, report) in self.gossip.receive(now, source, datagram) {
            if self.tenants.get_mut(&report.tenant).is_some_and(|tenant| tenant.receive(now, sender, sequence, report))
            {
                self.next_news.get_or_insert(now + NEWS_DELAY);
            }
        }
    }

    /// When [`due`](Self::due) must next be called.
    pub fn deadline(&self) -> Duration {
        [self.next_glance, self.next_news].into_iter().flatten().fold(self.next_quantum, Duration::min)
    }

    /// Runs the timers, and returns the tenants to step now.
    pub fn due(&mut self, now: Duration) -> Vec<TenantId> {
        if now < self.deadline() {
            return Vec::new();
        }
        let quantum = self.timing.quantum;
        if now >= self.next_quantum {
            // After a stall the rhythm starts anew, and missed quanta are not made up in a rush.
            self.next_quantum =
                Some(self.next_quantum + quantum).filter(|next| *next > now + quantum / 2).unwrap_or(now + quantum);
            self.begin_quantum(now);
        }
        let glancing = self.next_glance.is_some_and(|at| now >= at);
        if glancing {
            self.glance();
        }
        if glancing || self.next_glance.is_none() {
            let next = now + self.timing.glance;
            let wanted = self.tenants.values().any(is_glanced) && next + self.timing.glance / 2 < self.next_quantum;
            self.next_glance = wanted.then_some(next);
        }
        self.next_news = None;
        self.tenants.iter().filter(|(_, tenant)| tenant.due.is_some()).map(|(id, _)| *id).collect()
    }

    /// Makes tenants due for a glance. Where they have too many outlets between them, they take turns.
    fn glance(&mut self) {
        let mut turns: Vec<_> = self.tenants.iter_mut().filter(|(_, tenant)| is_glanced(tenant)).collect();
        let first = turns.partition_point(|(id, _)| Some(**id) < self.first_glanced);
        turns.rotate_left(first);
        let mut budget = GLANCED_OUTLETS;
        for (id, tenant) in turns {
            let Some(left) = budget.checked_sub(tenant.outlets) else {
                self.first_glanced = Some(*id);
                break;
            };
            budget = left;
            tenant.revisit = true;
        }
        for tenant in self.tenants.values_mut() {
            tenant.due = tenant.due.max(std::mem::take(&mut tenant.revisit).then_some(Occasion::Glance));
        }
    }

    fn begin_quantum(&mut self, now: Duration) {
        if std::mem::take(&mut self.hosts_changed) {
            self.gossip.set_expected(self.tenants.values().flat_map(Tenant::expected_hosts).collect());
        }
        let mut missed = BTreeSet::new();
        let mut ask = false;
        for tenant in self.tenants.values_mut() {
            tenant.follow_members(now, &self.gossip);
            ask |= tenant.collect_missed(now, &mut missed);
            tenant.due = Some(Occasion::Quantum);
        }
        self.gossip.tick(now, ask.then_some(&missed));
        self.contention = Contention::resolve(&self.tenants.values().map(|tenant| tenant.claim).collect::<Vec<_>>());
    }

    /// Bills what a tenant's outlets have recorded, and sets their allowances. Returns false if it left them alone.
    pub fn step(&mut self, now: Duration, id: TenantId, outlets: &mut [&mut Outlet]) -> bool {
        self.tenants.get_mut(&id).is_some_and(|tenant| tenant.step(now, outlets, &self.contention, &mut self.gossip))
    }

    /// Makes a tenant due again well before the next quantum, because a write of its limits has been put off.
    pub fn revisit(&mut self, now: Duration, id: TenantId) {
        if let Some(tenant) = self.tenants.get_mut(&id) {
            tenant.revisit = true;
            self.next_glance.get_or_insert(now + self.timing.glance);
        }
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

fn is_glanced(tenant: &Tenant) -> bool {
    tenant.wants_glances() && tenant.outlets <= GLANCED_OUTLETS
}
