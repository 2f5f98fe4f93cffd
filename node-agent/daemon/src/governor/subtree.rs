//! A cgroup with its descendants, on one device: what carries the limit of one or more volumes.
//!
//! On v2 its top cgroup is its only member. On v1 a limit does not bind child cgroups, so each of them is one too.

use std::collections::BTreeMap;
use std::time::Duration;

use iorm_core::actuator::{Config, Traffic};
use iorm_core::cost::Direction;
use iorm_core::{Class, Flow, PerDirection, Rates, Usage};
use iorm_crds::VolumeClass;
use iorm_linux::cgroup::{Hierarchy, Version};
use tracing::{info, warn};

use super::drain::{Drain, Signs};
use super::events::Watch;
use super::flush::{Flush, Waiters};
use super::kernel::Kernel;
use super::latency::LatencyMeter;
use super::limits::{is_within, members};
use super::member::{Member, unwritable};
use super::plan::SubtreeSpec;
use crate::assignment::Unenforced;
use crate::cgroup_device::CgroupDevice;
use crate::writeback::BufferedWriter;

/// A limit that has been lifted for a flush for this long is reported as not in force.
const LONG_FLUSH: Duration = Duration::from_secs(2);
/// The sizes between which the requests of writeback lie.
const WRITEBACK_BYTES: (u64, u64) = (4 << 10, 1 << 20);

pub struct Subtree {
    key: CgroupDevice,
    pub spec: SubtreeSpec,
    /// By the cgroup's id, so the top one comes first.
    pub members: BTreeMap<u64, Member>,
    pub latency: Option<LatencyMeter>,
    watches: Vec<Watch>,
    /// Some change would go unnoticed, so it is refreshed at each audit.
    unwatched: bool,
    fault: Option<Unenforced>,
    /// Its pod was known from the start to run only once.
    is_job: bool,
    drain: Drain,
    /// The limit is lifted because the pod has ended.
    draining: bool,
    waiters: Option<Waiters>,
    flush: Flush,
    /// What its members have done since the tenant last took it.
    pub traffic: PerDirection<Traffic>,
    /// Dirty bytes that were billed when the limit was lifted, and have not been counted yet. A pod's subtrees pool them.
    pub prepaid: u64,
    /// Its cgroups must be looked at again.
    pub stale: bool,
}

impl Subtree {
    pub fn new(key: CgroupDevice, spec: SubtreeSpec) -> Self {
        Self {
            key,
            is_job: spec.pod_ending,
            spec,
            members: BTreeMap::new(),
            latency: None,
            watches: Vec::new(),
            unwatched: false,
            fault: None,
            drain: Drain::default(),
            draining: false,
            waiters: None,
            flush: Flush::default(),
            traffic: PerDirection::default(),
            prepaid: 0,
            stale: true,
        }
    }

    /// Gives back what it holds. Its limits stay.
    pub fn close(&mut self, kernel: &mut Kernel) {
        std::mem::take(&mut self.members).into_values().for_each(|member| member.close(kernel));
        self.latency.take().into_iter().for_each(|meter| meter.close(kernel));
        self.waiters.take().into_iter().for_each(|waiters| waiters.close(kernel));
        self.watches.drain(..).for_each(|watch| kernel.events.unwatch(watch));
    }

    /// Why it is not limited.
    pub fn fault(&self) -> Option<&Unenforced> {
        self.fault.as_ref().or_else(|| self.members.values().find_map(|member| member.fault.as_ref()))
    }

    pub fn is_lifted(&self) -> bool {
        self.draining || self.flush.lifted_for().is_some()
    }

    pub fn is_draining(&self) -> bool {
        self.draining
    }

    pub fn is_flushing_for_long(&self) -> bool {
        self.flush.lifted_for().is_some_and(|time| time > LONG_FLUSH)
    }

    pub fn is_mirror(&self) -> bool {
        self.spec.identity.class == VolumeClass::Mirror
    }

    pub fn flows(&self) -> impl Iterator<Item = &Flow> {
        self.members.values().map(|member| &member.flow)
    }

    /// Whether a change to `cgroup` can matter to it.
    pub fn concerns(&self, cgroup: &str) -> bool {
        is_within(cgroup, &self.key.cgroup)
    }

    fn config(&self, mut tenant: Config) -> Config {
        tenant.mirror = self.is_mirror();
        tenant
    }

    pub fn reconfigure(&mut self, tenant: Config) {
        let config = self.config(tenant);
        self.members.values_mut().for_each(|member| member.reconfigure(config));
    }

    /// Opens the cgroups that are new, drops those that are gone, and lifts the limit of a pod that has ended.
    pub fn refresh(&mut self, now: Duration, tenant: Config, kernel: &mut Kernel) {
        self.stale = false;
        // The old watches go last, so that no event falls between the two.
        let old_watches = std::mem::take(&mut self.watches);
        let fault = match kernel.hierarchy.clone() {
            Ok(hierarchy) => self.open(now, &hierarchy, self.config(tenant), kernel).err(),
            Err(cause) => Some(Unenforced { reason: cause.reason(), message: cause.to_string() }),
        };
        old_watches.into_iter().for_each(|watch| kernel.events.unwatch(watch));
        if let Some(fault) =
            fault.as_ref().filter(|fault| self.fault.as_ref() != Some(*fault) && fault.reason != "Gone")
        {
            warn!(cgroup = ?self.key.cgroup, reason = fault.reason, message = ?fault.message, "a volume is not limited");
        }
        self.fault = fault;
        self.members.values_mut().for_each(|member| member.flow.ceiling = self.spec.ceiling);
        self.follow_latency(kernel);
        self.follow_waiters(kernel);
        self.follow_drain(tenant, kernel);
    }

    fn open(
        &mut self,
        now: Duration,
        hierarchy: &Hierarchy,
        config: Config,
        kernel: &mut Kernel,
    ) -> Result<(), Unenforced> {
        let (name, identity) = (self.key.cgroup.as_str(), &self.spec.identity);
        let own = kernel.own_cgroup.as_deref().is_some_and(|own| is_within(own, name));
        if name.is_empty() || own || name.split('/').any(|part| part == "..") {
            let message = "iorm never limits the root cgroup or its own; give the workload a cgroup to itself".into();
            return Err(Unenforced { reason: "ProtectedCgroup", message });
        }
        let parent = name.rsplit_once('/').map_or("", |(parent, _)| parent);
        let mut watches = vec![kernel.events.watch_children(hierarchy, parent)];
        if identity.is_pod && hierarchy.version() == Version::V2 {
            watches.push(kernel.events.watch_population(hierarchy, name));
        }
        let groups = members(hierarchy, &self.key, &kernel.bound, |cgroup| {
            watches.push(kernel.events.watch_children(hierarchy, cgroup));
        });
        self.unwatched = watches.iter().any(Option::is_none);
        self.watches.extend(watches.into_iter().flatten());

        let mut old = std::mem::take(&mut self.members);
        let mut fault = groups.as_ref().err().map(unwritable);
        let class = if identity.class == VolumeClass::Latency { Class::Latency } else { Class::Bulk };
        for (index, (_, cgroup)) in groups.into_iter().flatten().enumerate() {
            let (id, flow) = (cgroup.id(), Flow::new(class, Some(identity.volume)));
            let open = || Member::open(now, cgroup, &self.key, &identity.physical_disks, flow, config, kernel);
            match old.remove(&id).map_or_else(open, Ok) {
                Ok(member) => drop(self.members.insert(id, member)),
                Err(cause) if index > 0 && cause.reason == "Gone" => {}
                Err(cause) => fault = Some(cause),
            }
        }
        old.into_values().for_each(|member| member.close(kernel));
        fault.map_or(Ok(()), Err)
    }

    fn follow_latency(&mut self, kernel: &mut Kernel) {
        let wanted = self.members.keys().next().copied().filter(|_| self.spec.measures_latency);
        if self.latency.as_ref().map(|meter| meter.cgroup_id) != wanted {
            self.latency.take().into_iter().for_each(|meter| meter.close(kernel));
            self.latency = wanted.map(|id| LatencyMeter::open(id, &self.spec.identity.physical_disks, kernel));
        }
    }

    fn holds_writes(&self) -> bool {
        self.spec.enforced && !self.is_mirror() && !self.members.is_empty()
    }

    fn follow_waiters(&mut self, kernel: &mut Kernel) {
        let wanted = self.members.keys().next().copied().filter(|_| self.holds_writes());
        if self.waiters.as_ref().map(|waiters| waiters.cgroup_id) != wanted {
            self.waiters.take().into_iter().for_each(|waiters| waiters.close(kernel));
            self.waiters = wanted.and_then(|id| Waiters::open(id, self.key.device, self.spec.tenant, kernel));
            self.flush = Flush::default();
        }
    }

    /// Lifts the limit while an outsider waits for a backlog of dirty data.
    fn follow_flush(&mut self, now: Duration, tenant: Config, kernel: &mut Kernel) {
        let (Some(waiters), Some(top)) = (&self.waiters, self.members.values().next()) else { return };
        let was_lifted = self.is_lifted();
        let backlog = || {
            let dirty_bytes = top.cgroup.memory().map_or(0, |memory| memory.dirty);
            dirty_bytes as f64 / flush_rate(&top.flow, top.flow.allowance().steady, tenant)
        };
        self.flush.observe(now, waiters.read(kernel), self.spec.own_device, backlog);
        if self.is_lifted() && !was_lifted {
            kernel.counts.flushes += 1;
            self.members.values_mut().for_each(|member| member.lift(kernel));
        }
    }

    pub fn buffered_writer(&self, tenant: Config, slow_jobs: bool) -> BufferedWriter {
        let flow = self.flows().next().filter(|_| self.holds_writes());
        // A volume that does not wait can have more than its present share for the asking.
        let rates = |flow: &Flow| if flow.throttled() { flow.allowance().steady } else { self.spec.most };
        BufferedWriter {
            key: self.key.clone(),
            flush_rate: flow.map(|flow| flush_rate(flow, rates(flow), tenant)),
            own_device: self.spec.own_device,
            busy: flow.is_some_and(|flow| flow.rate().charge >= 1.0),
            slowed_job: slow_jobs && self.is_job,
        }
    }

    fn follow_drain(&mut self, tenant: Config, kernel: &mut Kernel) {
        let mirror = self.is_mirror();
        let Some(top) = self.members.values_mut().next().filter(|_| self.spec.identity.is_pod) else { return };
        let (populated, killed) = (top.cgroup.populated(), self.spec.killed);
        let may_lift = (populated == Some(false) || killed) && !self.draining;
        let dirty_bytes = if may_lift { top.cgroup.memory().map_or(0, |memory| memory.dirty) } else { 0 };
        self.drain.observe(Signs { populated, ending: self.spec.pod_ending, killed, dirty_bytes });
        let lifted = self.drain.is_lifted();
        if lifted && !self.draining {
            // The cgroup, and its counters with it, may be gone before the flush is over. So that is billed now.
            // The kernel does not say which disk a dirty page is for, so each of the pod's takes an equal part.
            self.prepaid = 0;
            if !mirror {
                let disks = kernel.bound.iter().filter(|key| key.cgroup == self.key.cgroup).count();
                self.prepaid = dirty_bytes / disks.max(1) as u64;
                let block = tenant.model.baseline_block.get();
                let quanta = tenant.model.estimate(Direction::Write, self.prepaid.div_ceil(block), self.prepaid);
                top.flow.bill_once(Usage::of(&tenant.model, tenant.pricing, quanta, self.prepaid));
            }
            self.members.values_mut().for_each(|member| member.lift(kernel));
            info!(cgroup = ?self.key.cgroup, dirty_bytes, "the pod has ended; its last writes drain with no limit");
        }
        self.draining = lifted;
    }

    /// Reads the counters, and records them in the flows. A flush draws on the pod's `prepaid` bytes first.
    pub fn sample(&mut self, now: Duration, tenant: Config, prepaid: &mut u64, kernel: &mut Kernel) {
        let (mirror, lifted) = (self.is_mirror(), self.is_lifted());
        for member in self.members.values_mut() {
            let traffic = member.sample(lifted, kernel);
            add(&mut self.traffic, traffic);
            let flushed = [(traffic.read, false), (traffic.write, mirror)].into_iter().filter(|_| lifted);
            for (traffic, mirrored) in flushed.filter(|(traffic, _)| traffic.bytes > 0) {
                self.drain.spend(traffic.bytes);
                if !mirrored {
                    let covered = traffic.bytes.min(*prepaid);
                    *prepaid -= covered;
                    let unpaid = 1.0 - covered as f64 / traffic.bytes as f64;
                    member
                        .flow
                        .bill_once(Usage::of(&tenant.model, tenant.pricing, traffic.quanta, traffic.bytes) * unpaid);
                }
            }
        }
        self.stale |= self.draining && !self.drain.is_lifted();
        self.follow_flush(now, tenant, kernel);
        if self.members.values().any(|member| member.suspect) {
            self.audit(kernel);
        }
    }

    /// Samples and enforces the members that are `chosen`, between two steps of the tenant. Each flow is then shown
    /// to `notice`.
    pub fn sample_between_steps(
        &mut self,
        now: Duration,
        kernel: &mut Kernel,
        mut chosen: impl FnMut(&mut Member, &Kernel) -> bool,
        mut notice: impl FnMut(&Flow) -> bool,
    ) {
        let lifted = self.is_lifted();
        for member in self.members.values_mut().filter(|_| !lifted) {
            if chosen(member, kernel) {
                add(&mut self.traffic, member.sample(false, kernel));
                // A step is about to change its allowance, and a write now would make that one wait.
                if !notice(&member.flow) {
                    member.enforce(now, kernel);
                }
            }
        }
    }

    pub fn enforce(&mut self, now: Duration, kernel: &mut Kernel) {
        if !self.is_lifted() {
            self.members.values_mut().for_each(|member| member.enforce(now, kernel));
        }
    }

    pub fn needs_fast_samples(&self) -> bool {
        !self.is_lifted() && self.members.values().any(|member| member.throttle.needs_fast_samples())
    }

    /// Reads the limits back, and repairs them.
    pub fn audit(&mut self, kernel: &mut Kernel) {
        let gone: Vec<_> = self.members.extract_if(.., |_, member| !member.audit(kernel)).collect();
        self.stale |= self.unwatched || !gone.is_empty();
        gone.into_iter().for_each(|(_, member)| member.close(kernel));
    }

    pub fn write_final_limits(&mut self, now: Duration, kernel: &mut Kernel) {
        if !self.draining {
            self.members.values_mut().for_each(|member| member.write_final_limits(now, kernel));
        }
    }
}

/// The bytes a second that a flow's writeback gets under `rates`. Only a flow that waits shows what its requests cost.
fn flush_rate(flow: &Flow, rates: Rates, tenant: Config) -> f64 {
    let usage = |bytes| Usage::of(&tenant.model, tenant.pricing, tenant.model.quanta(Direction::Write, bytes), bytes);
    let [least, most] = [WRITEBACK_BYTES.0, WRITEBACK_BYTES.1].map(usage).map(|usage| usage.bytes / usage.charge);
    let bytes_a_quantum =
        if flow.throttled() { (flow.rate().bytes / flow.rate().charge).min(most).max(least) } else { most };
    (rates.iops * bytes_a_quantum).min(rates.throughput)
}

fn add(sum: &mut PerDirection<Traffic>, more: PerDirection<Traffic>) {
    for (sum, more) in [(&mut sum.read, more.read), (&mut sum.write, more.write)] {
        sum.requests = sum.requests.saturating_add(more.requests);
        sum.bytes = sum.bytes.saturating_add(more.bytes);
        sum.quanta += more.quanta;
    }
}
