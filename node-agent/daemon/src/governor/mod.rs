//! Holds this node's volumes to their tenants' budgets.
//!
//! The governor has a thread of its own, so that nothing else in the agent can delay a quantum.

mod drain;
mod events;
mod freshener;
mod gate;
pub mod handle;
mod kernel;
mod meter;
pub mod report;
mod site;
mod tenant;
mod thread;
mod throttle;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use iorm_core::cost::CostModel;
use iorm_core::{Hosts, Node, TenantId};
use iorm_crds::Mode;
use tracing::info;

use self::freshener::Freshener;
use self::gate::Gate;
use self::handle::GateEnd;
pub use self::handle::Handle;
pub use self::kernel::{Kernel, release};
pub use self::site::SiteKey;
use self::tenant::Tenant;
pub use self::thread::spawn;
use crate::assignment::Assignment;
use crate::journal::Journal;

/// Limits that are read back in one quantum. It bounds what that costs on a full node.
const AUDITS: usize = 10;
/// How often a site that has a fault is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// What does not change while the agent runs.
#[derive(Clone, Debug)]
pub struct Settings {
    pub node_name: String,
    /// The baseline block and the large threshold; the hardware comes with each assignment.
    pub model: CostModel,
    pub quantum: Duration,
    /// No operator lists the nodes of a tenant's gates, so every agent counts as a host of such a tenant.
    pub standalone: bool,
}

pub struct Governor {
    settings: Settings,
    node: Node,
    kernel: Kernel,
    journal: Journal,
    freshener: Option<Freshener>,
    /// `None` until a source has spoken. Until then, limits that an earlier agent left stay as they are.
    assignment: Option<Arc<Assignment>>,
    tenants: BTreeMap<TenantId, Tenant>,
    /// Apart from the tenants, because a gate may connect before its tenant exists.
    gates: BTreeMap<TenantId, Vec<Gate>>,
    audited: usize,
    next_audit: Duration,
    next_retry: Duration,
}

impl Governor {
    pub fn new(settings: Settings, node: Node, kernel: Kernel, journal: Journal) -> Self {
        Self {
            settings,
            node,
            freshener: kernel.hierarchy.as_ref().ok().and_then(Freshener::start),
            kernel,
            journal,
            assignment: None,
            tenants: BTreeMap::new(),
            gates: BTreeMap::new(),
            audited: 0,
            next_audit: Duration::ZERO,
            next_retry: Duration::ZERO,
        }
    }

    fn apply(&mut self, now: Duration, assignment: Arc<Assignment>) {
        let model = iorm_policy::cost_model(self.settings.model, assignment.hardware.as_ref());
        self.kernel.set_model(&model);
        let owners = self.tenants.iter().flat_map(|(id, tenant)| tenant.sites.keys().map(|key| (key, *id))).collect();
        let mut wanted = site::plan(&assignment, &owners);
        let keys: BTreeSet<SiteKey> = wanted.values().flat_map(BTreeMap::keys).cloned().collect();
        self.kernel.bound = keys.clone();

        // A limit is journalled before it is written and until it is removed, so that a crash leaves none unknown.
        self.journal.save(self.journal.sites().union(&keys).cloned().collect());
        self.tenants.retain(|id, tenant| {
            tenant.retain_sites(wanted.get(id), &mut self.kernel);
            let stays = wanted.contains_key(id);
            if !stays {
                info!(tenant = ?tenant.name, "the tenant has left this node");
                self.node.remove_tenant(*id);
            }
            stays
        });
        self.clear_obsolete();

        for (name, assigned) in &assignment.tenants {
            let id = TenantId::of(name);
            let setup = iorm_policy::setup(model, &assigned.policy, self.settings.quantum);
            let tenant = self.tenants.entry(id).or_insert_with(|| {
                info!(tenant = ?name, "the tenant has arrived on this node");
                Tenant::new(name, setup)
            });
            let earlier = self.assignment.as_ref().and_then(|earlier| earlier.tenants.get(name));
            let retuned = earlier.is_none_or(|earlier| earlier.policy != assigned.policy) || tenant.setup != setup;
            tenant.update(setup, retuned, assigned.gate, wanted.remove(&id).unwrap_or_default());
            if retuned || earlier.is_none_or(|earlier| earlier.hosts != assigned.hosts || earlier.gate != assigned.gate)
            {
                let everywhere = assigned.gate && self.settings.standalone;
                let hosts = if everywhere { Hosts::Everywhere(&assigned.hosts) } else { Hosts::Named(&assigned.hosts) };
                self.node.set_tenant(now, id, iorm_policy::policy(&assigned.policy), hosts);
            }
        }
        for (id, gates) in &mut self.gates {
            if !self.tenants.get(id).is_some_and(|tenant| tenant.admits_gates) {
                gates.iter_mut().for_each(|gate| gate.dismiss(now));
            }
        }
        if let Some(freshener) = &self.freshener {
            let enforced = assignment.tenants.iter().filter(|(_, tenant)| tenant.policy.mode == Mode::Enforce);
            let tenants = enforced.filter_map(|(name, _)| self.tenants.get(&TenantId::of(name)));
            freshener.follow(tenants.flat_map(|tenant| tenant.sites.keys()).map(|key| key.cgroup.clone()).collect());
        }
        self.assignment = Some(assignment);
        self.refresh(now);
        self.run_due(now);
    }

    /// Removes the limits of journalled sites that are no longer assigned. One that cannot be removed stays journalled.
    fn clear_obsolete(&mut self) {
        let mut sites = self.journal.sites().clone();
        sites.retain(|key| self.kernel.bound.contains(key) || !self.kernel.clear(key));
        self.journal.save(sites);
    }

    fn attach_gate(&mut self, now: Duration, name: &str, end: GateEnd) {
        let id = TenantId::of(name);
        let mut gate = Gate::new(now, end);
        let admitted = self.tenants.get(&id).is_some_and(|tenant| tenant.admits_gates);
        if !admitted {
            gate.dismiss(now);
        }
        self.gates.entry(id).or_default().push(gate);
        if admitted {
            self.step(now, id);
        }
    }

    /// Takes note of cgroups that have appeared, gone, emptied or filled.
    fn handle_events(&mut self, now: Duration) {
        let changed = self.kernel.events.drain();
        for site in self.tenants.values_mut().flat_map(|tenant| tenant.sites.values_mut()) {
            site.stale |= changed.as_ref().is_none_or(|cgroups| cgroups.iter().any(|cgroup| site.concerns(cgroup)));
        }
        self.refresh(now);
    }

    /// Brings stale sites up to date, and limits their new cgroups at once.
    fn refresh(&mut self, now: Duration) {
        let stale: Vec<_> = self
            .tenants
            .iter_mut()
            .filter_map(|(id, tenant)| tenant.refresh(now, &mut self.kernel).then_some(*id))
            .collect();
        for id in stale {
            self.step(now, id);
        }
    }

    /// Does whatever the time has come for. Returns whether that was anything.
    fn run_due(&mut self, now: Duration) -> bool {
        let due = self.node.due(now);
        for id in &due {
            self.step(now, *id);
        }
        if now >= self.next_audit {
            self.next_audit = now + self.settings.quantum.mul_f64(0.9);
            self.housekeeping(now);
        }
        !due.is_empty()
    }

    fn step(&mut self, now: Duration, id: TenantId) {
        if let Some(tenant) = self.tenants.get_mut(&id) {
            let gates = self.gates.get_mut(&id).filter(|_| tenant.admits_gates).map_or(&mut [][..], Vec::as_mut_slice);
            tenant.step(now, id, gates, &mut self.node, &mut self.kernel);
        }
    }

    fn housekeeping(&mut self, now: Duration) {
        self.gates.retain(|_, gates| {
            gates.retain(Gate::is_connected);
            !gates.is_empty()
        });
        let retry = now >= self.next_retry;
        if retry {
            self.next_retry = now + RETRY;
            self.journal.retry();
            if self.assignment.is_some() && self.journal.sites().len() > self.kernel.bound.len() {
                self.clear_obsolete();
            }
        }
        let count: usize = self.tenants.values().map(|tenant| tenant.sites.len()).sum();
        // On a small node each site is read back about once a second.
        let turn = self.audited..self.audited + AUDITS;
        self.audited = if turn.end >= count.max(5 * AUDITS) { 0 } else { turn.end };
        let sites = self.tenants.values_mut().flat_map(|tenant| tenant.sites.values_mut());
        for (index, site) in sites.enumerate() {
            if turn.contains(&index) {
                site.audit(&mut self.kernel);
            }
            site.stale |= retry && site.fault().is_some();
        }
        self.refresh(now);
    }

    /// Leaves each volume a steady share, since nothing will end a burst or a repayment.
    fn part(&mut self, now: Duration) {
        for site in self.tenants.values_mut().flat_map(|tenant| tenant.sites.values_mut()) {
            site.part(now, &mut self.kernel);
        }
    }
}
