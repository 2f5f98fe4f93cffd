//! The control loop: takes an assignment, and runs each tenant's steps when they are due.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use iorm_core::capacity::PlaceId;
use iorm_core::cost::CostModel;
use iorm_core::{DiskId, Hosts, Node, TenantId};
use tracing::info;

use super::disks::{Disks, disk_id};
use super::gate::Gate;
use super::gate_link::GateEnd;
use super::holdings::HoldingsStore;
use super::kernel::Kernel;
use super::leaks::Leaks;
use super::others::OtherLimits;
use super::plan::{Plan, plan};
use super::subtree::Subtree;
use super::tenant::Tenant;
use super::ticker::Ticker;
use crate::assignment::Assignment;
use crate::cgroup_device::CgroupDevice;
use crate::journal::Journal;
use crate::load_sources::{LoadSources, Question};
use crate::writeback::{BufferedWriter, Writeback};

/// Limits that are read back in one interval. It bounds what that costs on a full node.
const AUDITS: usize = 10;
/// How often faults are tried again, and what changes slowly is brought up to date.
const SLOW_PERIOD: Duration = Duration::from_secs(1);
/// A disk has other users when load of no tenant makes this many quanta a second on it.
const OTHER_USERS: f64 = 5.0;

/// What does not change while the agent runs.
#[derive(Clone, Debug)]
pub struct Settings {
    pub node_name: String,
    /// The baseline block and the large threshold; the hardware comes with each assignment.
    pub model: CostModel,
    pub interval: Duration,
    /// No operator lists the nodes of a tenant's gates, so every agent counts as a host of such a tenant.
    pub standalone: bool,
    /// Whether metrics count each volume apart.
    pub volume_metrics: bool,
    pub state_dir: PathBuf,
    pub bdi_root: PathBuf,
    pub job_memory_high: bool,
}

pub struct Governor {
    pub(super) settings: Settings,
    pub(super) node: Node,
    pub(super) kernel: Kernel,
    pub(super) journal: Journal,
    pub(super) disks: Disks,
    /// `None` until a source has spoken. Until then, limits that an earlier agent left stay as they are.
    pub(super) assignment: Option<Arc<Assignment>>,
    pub(super) tenants: BTreeMap<TenantId, Tenant>,
    /// Apart from the tenants, because a gate may connect before its tenant exists.
    pub(super) gates: BTreeMap<TenantId, Vec<Gate>>,
    holdings: HoldingsStore,
    /// `None` on v1, where no limit binds writeback.
    pub(super) writeback: Option<Writeback>,
    pub(super) load_sources: Option<LoadSources>,
    ticker: Ticker,
    audited: usize,
    next_slow_turn: Duration,
}

impl Governor {
    pub fn new(settings: Settings, node: Node, mut kernel: Kernel, journal: Journal) -> io::Result<Self> {
        kernel.leaks = Leaks::open(&settings.state_dir);
        kernel.others = OtherLimits::open(&settings.state_dir);
        let v2 = kernel.hierarchy.clone().ok().filter(|_| !kernel.is_v1());
        let inherited = journal.entries().iter().map(|entry| entry.cgroup.clone()).collect();
        let start = |v2| Writeback::start(v2, &settings.state_dir, &settings.bdi_root, inherited);
        Ok(Self {
            holdings: HoldingsStore::open(&settings.state_dir),
            ticker: Ticker::new(kernel.platform.tick()),
            load_sources: kernel
                .hierarchy
                .clone()
                .ok()
                .map(|it| LoadSources::start(it, kernel.probe.is_ok()))
                .transpose()?,
            writeback: v2.map(start).transpose()?,
            settings,
            node,
            kernel,
            journal,
            disks: Disks::default(),
            assignment: None,
            tenants: BTreeMap::new(),
            gates: BTreeMap::new(),
            audited: 0,
            next_slow_turn: Duration::ZERO,
        })
    }

    /// When [`run_due`](Self::run_due) must next be called.
    pub(super) fn deadline(&self) -> Duration {
        self.node.deadline().min(self.ticker.deadline())
    }

    /// Does whatever the time has come for. Returns whether any tenant had a step.
    pub(super) fn run_due(&mut self, now: Duration) -> bool {
        if now >= self.ticker.deadline() {
            self.give_turns(now);
        }
        let interval_is_over = now >= self.node.interval_end();
        let due = self.node.due(now);
        for id in &due {
            self.step(now, *id);
        }
        if interval_is_over {
            self.disks.sample(now, self.node.capacity_mut());
            self.tenants.values_mut().for_each(|tenant| tenant.sample_latency(&mut self.node, &self.kernel));
            self.kernel.leaks.update(now, self.kernel.probe.as_ref().ok());
            self.find_shared_disks();
            self.ticker.measure_cost(now);
            self.housekeeping(now);
        }
        !due.is_empty()
    }

    fn give_turns(&mut self, now: Duration) {
        let mut wishes = Vec::new();
        for (id, tenant) in self.tenants.iter_mut().filter(|(_, tenant)| tenant.next_turn.is_some()) {
            wishes.extend(tenant.limited().filter_map(|member| Some((member.turn()?, (*id, member)))));
        }
        let (turns, members): (Vec<_>, Vec<_>) = wishes.into_iter().unzip();
        let mut served = BTreeSet::new();
        for ((id, member), _) in members.into_iter().zip(self.ticker.take(now, &turns)).filter(|(_, chosen)| *chosen) {
            member.has_turn = true;
            served.insert(id);
        }
        for (id, tenant) in &mut self.tenants {
            if served.contains(id) {
                tenant.sample_between_steps(now, &mut self.node, &mut self.kernel, |member, _| member.has_turn);
            }
            self.ticker.wish(tenant.next_turn);
        }
    }

    fn step(&mut self, now: Duration, id: TenantId) {
        if let Some(tenant) = self.tenants.get_mut(&id) {
            let gates = self.gates.get_mut(&id).filter(|_| tenant.admits_gates).map_or(&mut [][..], Vec::as_mut_slice);
            tenant.step(now, gates, &mut self.node, &mut self.kernel);
            self.ticker.wish(tenant.next_turn);
        }
        if self.kernel.debts_have_grown {
            self.follow_debts();
        }
    }

    /// Samples the cgroups that have started on a burst, so that they get higher caps before they meet the present ones.
    pub(super) fn handle_alarms(&mut self, now: Duration) {
        if let Ok(probe) = &mut self.kernel.probe {
            probe.clear_alarms();
        }
        for tenant in self.tenants.values_mut() {
            tenant.sample_between_steps(now, &mut self.node, &mut self.kernel, |member, kernel| {
                member.check_alarms(kernel)
            });
            self.ticker.wish(tenant.next_turn);
        }
    }

    /// Takes note of cgroups that have appeared, gone, emptied or filled.
    pub(super) fn handle_events(&mut self, now: Duration) {
        let changed = self.kernel.events.take();
        for subtree in subtrees(&mut self.tenants) {
            subtree.stale |=
                changed.as_ref().is_none_or(|cgroups| cgroups.iter().any(|cgroup| subtree.concerns(cgroup)));
        }
        self.refresh(now);
    }

    /// Replaces all that this node enforces.
    pub(super) fn apply(&mut self, now: Duration, assignment: Arc<Assignment>) {
        let model = iorm_policy::cost_model(self.settings.model, assignment.hardware.as_ref());
        self.kernel.set_model(&model);
        let owners =
            self.tenants.iter().flat_map(|(id, tenant)| tenant.subtrees.keys().map(|key| (key, *id))).collect();
        let plan = plan(&assignment, &owners, |device| self.disks.beneath(now, device));
        let keys: BTreeSet<CgroupDevice> = plan.values().flat_map(BTreeMap::keys).cloned().collect();

        // A limit is journalled before it is written and until it is removed, so that a crash leaves none unknown.
        self.journal.save(self.journal.entries().union(&keys).cloned().collect());
        self.kernel.bind(keys);
        let cgroup_v1 = self.kernel.is_v1();
        self.kernel.leaks.follow(now, &assignment, cgroup_v1, self.kernel.probe.as_mut().ok());
        self.retain_tenants(&plan);
        self.remove_obsolete_limits(true);
        self.disks.follow(now, &plan, &assignment, model, self.node.capacity_mut());
        self.update_tenants(now, &assignment, plan, model);

        for (id, gates) in &mut self.gates {
            if !self.tenants.get(id).is_some_and(|tenant| tenant.admits_gates) {
                gates.iter_mut().for_each(|gate| gate.dismiss(now));
            }
        }
        self.assignment = Some(assignment);
        self.refresh(now);
        self.run_due(now);
        self.follow_debts();
    }

    fn retain_tenants(&mut self, plan: &Plan) {
        self.tenants.retain(|id, tenant| {
            tenant.retain_subtrees(plan.get(id), &mut self.node, &mut self.kernel);
            let stays = plan.contains_key(id);
            if !stays {
                info!(tenant = ?tenant.name, "the tenant has left this node");
                tenant.unbilled.follow(&BTreeSet::new(), &mut self.kernel);
                self.holdings.leave(&tenant.name, &self.node);
                self.node.remove_tenant(*id);
            }
            stays
        });
    }

    fn update_tenants(&mut self, now: Duration, assignment: &Assignment, mut plan: Plan, model: CostModel) {
        for (name, assigned) in &assignment.tenants {
            let id = TenantId::of(name);
            let config = iorm_policy::throttle_config(model, &assigned.policy, self.settings.interval);
            let tenant = self.tenants.entry(id).or_insert_with(|| {
                info!(tenant = ?name, "the tenant has arrived on this node");
                Tenant::new(name, config)
            });
            let earlier = self.assignment.as_ref().and_then(|earlier| earlier.tenants.get(name));
            let retuned = earlier.is_none_or(|earlier| earlier.policy != assigned.policy) || tenant.config != config;
            tenant.update(config, retuned, assigned.gate, plan.remove(&id).unwrap_or_default());
            tenant.unbilled.follow(&assigned.unbilled, &mut self.kernel);
            if retuned || earlier.is_none_or(|earlier| earlier.hosts != assigned.hosts || earlier.gate != assigned.gate)
            {
                let everywhere = assigned.gate && self.settings.standalone;
                let hosts = if everywhere { Hosts::Everywhere(&assigned.hosts) } else { Hosts::Named(&assigned.hosts) };
                self.node.set_tenant(now, id, iorm_policy::policy(&assigned.policy), hosts);
            }
            self.holdings.arrive(name, &mut self.node);
        }
    }

    /// Forgets the journal's entries whose limits have been removed, and may `start` to remove those no longer assigned.
    fn remove_obsolete_limits(&mut self, start: bool) {
        if self.journal.entries().len() > self.kernel.bound.len() {
            let mut entries = self.journal.entries().clone();
            entries.retain(|key| self.kernel.bound.contains(key) || !self.kernel.remove_limits(key, start));
            self.journal.save(entries);
        }
    }

    /// Takes the outcome of every write that has ended.
    pub(super) fn collect_writes(&mut self) {
        let members = subtrees(&mut self.tenants).flat_map(|subtree| subtree.members.values_mut());
        members.for_each(|member| member.collect_write(&mut self.kernel));
        self.remove_obsolete_limits(false);
    }

    pub(super) fn attach_gate(&mut self, now: Duration, name: &str, end: GateEnd) {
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

    /// Brings stale subtrees up to date, and limits their new cgroups at once.
    fn refresh(&mut self, now: Duration) {
        let tenants = self.tenants.iter_mut();
        let stale: Vec<_> =
            tenants.filter_map(|(id, tenant)| tenant.refresh(now, &mut self.kernel).then_some(*id)).collect();
        for id in stale {
            self.step(now, id);
        }
    }

    fn find_shared_disks(&mut self) {
        let has_other_users = |id: &_| {
            self.disks.get(*id).is_some_and(|disk| disk.subtrees > 1)
                || !self.node.capacity().pools_of(*id).is_empty()
                || has_unattributed_load(&self.node, *id)
        };
        for subtree in subtrees(&mut self.tenants).filter(|subtree| subtree.waits()) {
            let shared = subtree.spec.identity.physical_disks.iter().copied().map(disk_id).find(has_other_users);
            subtree.members.values_mut().for_each(|member| member.shared_disk = shared);
        }
    }

    fn housekeeping(&mut self, now: Duration) {
        self.gates.retain(|_, gates| {
            gates.retain(Gate::is_connected);
            !gates.is_empty()
        });
        let retry = now >= self.next_slow_turn;
        if retry {
            self.next_slow_turn = now + SLOW_PERIOD;
            self.slow_turn(now);
        }
        if self.assignment.is_some() {
            self.remove_obsolete_limits(retry);
        }
        let count: usize = self.tenants.values().map(|tenant| tenant.subtrees.len()).sum();
        // On a small node each subtree is read back about once a second.
        let turn = self.audited..self.audited + AUDITS;
        self.audited = if turn.end >= count.max(5 * AUDITS) { 0 } else { turn.end };
        for (index, subtree) in subtrees(&mut self.tenants).enumerate() {
            if turn.contains(&index) {
                subtree.audit(&mut self.kernel);
            }
            subtree.stale |= retry && subtree.fault().is_some();
        }
        self.refresh(now);
    }

    fn slow_turn(&mut self, now: Duration) {
        if let Some(assignment) = &self.assignment {
            self.disks.look_around(now, assignment, self.node.capacity_mut());
            self.tenants.values_mut().for_each(|tenant| tenant.unbilled.sample(now, tenant.config, &mut self.kernel));
            self.kernel.leaks.save();
            self.holdings.repay_absent(SLOW_PERIOD.as_secs_f64(), &self.node);
            self.follow_debts();
            self.load_sources.iter().for_each(|sources| sources.ask(self.unattributed()));
        }
    }

    fn unattributed(&self) -> Question {
        let on_disks = self.tenants.values().flat_map(|tenant| &tenant.subtrees).flat_map(|(key, subtree)| {
            subtree.spec.identity.physical_disks.iter().map(|&device| CgroupDevice { device, ..key.clone() })
        });
        let disks =
            self.disks.iter().filter(|(id, _)| has_unattributed_load(&self.node, *id)).map(|(_, disk)| disk.device);
        Question { disks: disks.collect(), billed: on_disks.collect() }
    }

    /// Saves the holdings, and brings the bounds on dirty data and the limits on page cache up to date.
    fn follow_debts(&mut self) {
        self.holdings.save_if_changed(names(&self.tenants), &self.node);
        self.kernel.debts_have_grown = false;
        if let Some(writeback) = &self.writeback {
            writeback.update(buffered_writers(&mut self.tenants, &self.node, &self.settings));
        }
    }

    /// Saves what the next agent needs. The bounds on dirty data stay, as the limits do.
    pub(super) fn close(mut self) {
        if self.assignment.is_some() {
            if let Some(writeback) = self.writeback {
                writeback.finish(buffered_writers(&mut self.tenants, &self.node, &self.settings));
            }
            self.kernel.leaks.save();
            self.holdings.close(names(&self.tenants), &self.node);
        }
    }

    /// Moves each volume towards a steady share, since nothing will end a burst or a repayment. Says whether some have
    /// further to go.
    pub(super) fn leave(&mut self, now: Duration, first: bool) -> bool {
        let unfinished =
            self.tenants.values_mut().map(|tenant| tenant.leave(now, first, &mut self.node, &mut self.kernel));
        unfinished.filter(|unfinished| *unfinished).count() > 0
    }
}

fn has_unattributed_load(node: &Node, disk: DiskId) -> bool {
    node.capacity().unattributed(PlaceId::Disk(disk)).charge > OTHER_USERS
}

fn subtrees(tenants: &mut BTreeMap<TenantId, Tenant>) -> impl Iterator<Item = &mut Subtree> {
    tenants.values_mut().flat_map(|tenant| tenant.subtrees.values_mut())
}

fn names(tenants: &BTreeMap<TenantId, Tenant>) -> impl Iterator<Item = &str> {
    tenants.values().map(|tenant| tenant.name.as_str())
}

/// A flush counts as debt from its start, so that the page cache is limited before it is over.
fn buffered_writers(tenants: &mut BTreeMap<TenantId, Tenant>, node: &Node, settings: &Settings) -> Vec<BufferedWriter> {
    let mut writers = Vec::new();
    for (id, Tenant { subtrees, config, .. }) in tenants {
        let flushing: f64 = subtrees.values().map(|subtree| subtree.flush_seconds(*config)).sum();
        let debt = node.tenant(*id).filter(|_| settings.job_memory_high).map_or(0.0, |view| view.flush_debt + flushing);
        writers.extend(subtrees.values_mut().map(|subtree| subtree.buffered_writer(*config, debt)));
    }
    writers
}
