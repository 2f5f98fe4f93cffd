//! A cgroup with its descendants, on one device: what carries the limit of one or more volumes.
//!
//! On v2 its top cgroup is its only member. On v1 a limit does not bind child cgroups, so each of them is one too.

use std::collections::BTreeMap;
use std::time::Duration;

use iorm_core::actuator::{Config, Traffic};
use iorm_core::cost::Direction;
use iorm_core::{Class, Flow, PerDirection, Usage};
use iorm_crds::VolumeClass;
use iorm_linux::cgroup::{Hierarchy, Version};
use tracing::{info, warn};

use super::drain::{Drain, Signs};
use super::events::Watch;
use super::kernel::Kernel;
use super::latency::LatencyMeter;
use super::limits::{is_within, members};
use super::member::{Member, unwritable};
use super::plan::SubtreeSpec;
use crate::assignment::Unenforced;
use crate::cgroup_device::CgroupDevice;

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
    drain: Drain,
    lifted: bool,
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
            spec,
            members: BTreeMap::new(),
            latency: None,
            watches: Vec::new(),
            unwatched: false,
            fault: None,
            drain: Drain::default(),
            lifted: false,
            traffic: PerDirection::default(),
            prepaid: 0,
            stale: true,
        }
    }

    /// Gives back what it holds. Its limits stay.
    pub fn close(&mut self, kernel: &mut Kernel) {
        std::mem::take(&mut self.members).into_values().for_each(|member| member.close(kernel));
        self.latency.take().into_iter().for_each(|meter| meter.close(kernel));
        self.watches.drain(..).for_each(|watch| kernel.events.unwatch(watch));
    }

    /// Why it is not limited.
    pub fn fault(&self) -> Option<&Unenforced> {
        self.fault.as_ref().or_else(|| self.members.values().find_map(|member| member.fault.as_ref()))
    }

    pub fn is_lifted(&self) -> bool {
        self.lifted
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
        self.members.values_mut().for_each(|member| member.flow.set_ceiling(self.spec.ceiling));
        self.follow_latency(kernel);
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

    fn follow_drain(&mut self, tenant: Config, kernel: &mut Kernel) {
        let mirror = self.is_mirror();
        let Some(top) = self.members.values_mut().next().filter(|_| self.spec.identity.is_pod) else { return };
        let (populated, killed) = (top.cgroup.populated(), self.spec.killed);
        let may_lift = (populated == Some(false) || killed) && !self.lifted;
        let dirty_bytes = if may_lift { top.cgroup.memory().map_or(0, |memory| memory.dirty) } else { 0 };
        self.drain.observe(Signs { populated, ending: self.spec.pod_ending, killed, dirty_bytes });
        let lifted = self.drain.is_lifted();
        if lifted && !self.lifted {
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
        self.lifted = lifted;
    }

    /// Reads the counters, and records them in the flows. A flush draws on the pod's `prepaid` bytes first.
    pub fn sample(&mut self, now: Duration, tenant: Config, prepaid: &mut u64, kernel: &mut Kernel) {
        let mirror = self.is_mirror();
        for member in self.members.values_mut() {
            let traffic = member.sample(now, self.lifted, kernel);
            add(&mut self.traffic, traffic);
            let flushed = [(traffic.read, false), (traffic.write, mirror)].into_iter().filter(|_| self.lifted);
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
        self.stale |= self.lifted && !self.drain.is_lifted();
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
        for member in self.members.values_mut().filter(|_| !self.lifted) {
            if chosen(member, kernel) {
                add(&mut self.traffic, member.sample(now, false, kernel));
                // A step is about to change its allowance, and a write now would make that one wait.
                if !notice(&member.flow) {
                    member.enforce(now, kernel);
                }
            }
        }
    }

    pub fn enforce(&mut self, now: Duration, kernel: &mut Kernel) {
        if !self.lifted {
            self.members.values_mut().for_each(|member| member.enforce(now, kernel));
        }
    }

    pub fn needs_fast_samples(&self) -> bool {
        !self.lifted && self.members.values().any(|member| member.throttle.needs_fast_samples())
    }

    /// Reads the limits back, and repairs them.
    pub fn audit(&mut self, kernel: &mut Kernel) {
        let gone: Vec<_> = self.members.extract_if(.., |_, member| !member.audit(kernel)).collect();
        self.stale |= self.unwatched || !gone.is_empty();
        gone.into_iter().for_each(|(_, member)| member.close(kernel));
    }

    pub fn write_final_limits(&mut self, now: Duration, kernel: &mut Kernel) {
        if !self.lifted {
            self.members.values_mut().for_each(|member| member.write_final_limits(now, kernel));
        }
    }
}

fn add(sum: &mut PerDirection<Traffic>, more: PerDirection<Traffic>) {
    for (sum, more) in [(&mut sum.read, more.read), (&mut sum.write, more.write)] {
        sum.requests = sum.requests.saturating_add(more.requests);
        sum.bytes = sum.bytes.saturating_add(more.bytes);
        sum.quanta += more.quanta;
    }
}
