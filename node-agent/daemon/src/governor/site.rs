//! A cgroup and a disk that carry the limit of one or more volumes.
//!
//! The kernel cannot tell two volumes on one disk apart within one cgroup, so they are merged. On v1 a limit does not
//! bind child cgroups, so a site has a throttle for each of them.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use iorm_core::actuator::{Setup, Traffic};
use iorm_core::cost::Direction;
use iorm_core::{Class, Outlet, TenantId, Usage};
use iorm_crds::VolumeClass;
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{Hierarchy, Version};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::drain::{Drain, Signs};
use super::events::Ticket;
use super::kernel::{Kernel, is_within, members};
use super::throttle::{Throttle, unwritable};
use crate::assignment::{Assignment, Placement, Unenforced};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SiteKey {
    pub cgroup: String,
    pub device: DeviceNumber,
}

impl SiteKey {
    pub fn of(placement: &Placement) -> Self {
        let names = placement.cgroup.split('/').filter(|name| !matches!(*name, "" | "."));
        Self { cgroup: names.flat_map(|name| ["/", name]).collect(), device: placement.device }
    }
}

/// What the volumes of a site have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SiteSpec {
    pub class: VolumeClass,
    pub volume: u64,
    pub is_pod: bool,
    pub killed: bool,
}

/// Every tenant's sites. A site that two tenants have stays with its present owner, or goes to the first by name.
pub fn plan(
    assignment: &Assignment,
    owners: &BTreeMap<&SiteKey, TenantId>,
) -> BTreeMap<TenantId, BTreeMap<SiteKey, SiteSpec>> {
    let mut sites = BTreeMap::<SiteKey, (TenantId, SiteSpec)>::new();
    let mut tenants = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (name, tenant) in &assignment.tenants {
        let id = TenantId::of(name);
        tenants.entry(id).or_default();
        for volume in &tenant.volumes {
            let Ok(key) = volume.placement.as_ref().map(SiteKey::of) else { continue };
            let mut hasher = DefaultHasher::new();
            volume.volume.hash(&mut hasher);
            let spec = SiteSpec {
                class: volume.class,
                volume: hasher.finish(),
                is_pod: volume.pod.is_some(),
                killed: volume.killed,
            };
            let incumbent = owners.get(&key) == Some(&id);
            let (owner, merged) = sites.entry(key).or_insert((id, spec));
            if *owner != id && incumbent {
                (*owner, *merged) = (id, spec);
            } else if *owner == id && merged.class != spec.class {
                // Otherwise one mirror volume would make its neighbour's writes free.
                merged.class = VolumeClass::Bulk;
            }
        }
    }
    for (key, (owner, spec)) in sites {
        tenants.entry(owner).or_default().insert(key, spec);
    }
    tenants
}

pub struct Site {
    key: SiteKey,
    pub spec: SiteSpec,
    /// By the cgroup's id.
    pub throttles: BTreeMap<u64, Throttle>,
    tickets: Vec<Ticket>,
    /// Some change would go unnoticed, so the site is refreshed at each audit.
    unwatched: bool,
    fault: Option<Unenforced>,
    drain: Drain,
    lifted: bool,
    /// Dirty bytes that were billed when the limit was lifted, and have not been counted yet. A pod's sites pool them.
    pub prepaid: u64,
    /// Its cgroups must be looked at again.
    pub stale: bool,
}

impl Site {
    pub fn new(key: SiteKey, spec: SiteSpec) -> Self {
        Self {
            key,
            spec,
            throttles: BTreeMap::new(),
            tickets: Vec::new(),
            unwatched: false,
            fault: None,
            drain: Drain::default(),
            lifted: false,
            prepaid: 0,
            stale: true,
        }
    }

    /// Gives back what it holds. Its limits stay.
    pub fn close(&mut self, kernel: &mut Kernel) {
        std::mem::take(&mut self.throttles).into_values().for_each(|throttle| throttle.close(kernel));
        self.tickets.drain(..).for_each(|ticket| kernel.events.give_back(ticket));
    }

    /// Why it is not limited.
    pub fn fault(&self) -> Option<&Unenforced> {
        self.fault.as_ref().or_else(|| self.throttles.values().find_map(|throttle| throttle.fault.as_ref()))
    }

    pub fn is_lifted(&self) -> bool {
        self.lifted
    }

    /// Whether a change to `cgroup` can matter to it.
    pub fn concerns(&self, cgroup: &str) -> bool {
        is_within(cgroup, &self.key.cgroup)
    }

    fn setup(&self, tenant: Setup) -> Setup {
        Setup { mirror: self.spec.class == VolumeClass::Mirror, ..tenant }
    }

    pub fn reconfigure(&mut self, tenant: Setup) {
        let setup = self.setup(tenant);
        self.throttles.values_mut().for_each(|throttle| throttle.reconfigure(setup));
    }

    /// Opens the cgroups that are new, drops those that are gone, and lifts the limit of a pod that has ended.
    pub fn refresh(&mut self, now: Duration, tenant: Setup, kernel: &mut Kernel) {
        self.stale = false;
        // The old watches go last, so that no event falls between the two.
        let old_tickets = std::mem::take(&mut self.tickets);
        let fault = match kernel.hierarchy.clone() {
            Ok(hierarchy) => self.open(now, &hierarchy, self.setup(tenant), kernel).err(),
            Err(cause) => Some(Unenforced { reason: cause.reason(), message: cause.to_string() }),
        };
        old_tickets.into_iter().for_each(|ticket| kernel.events.give_back(ticket));
        if let Some(fault) =
            fault.as_ref().filter(|fault| self.fault.as_ref() != Some(*fault) && fault.reason != "Gone")
        {
            warn!(cgroup = ?self.key.cgroup, reason = fault.reason, message = ?fault.message, "a volume is not limited");
        }
        self.fault = fault;
        self.follow_drain(tenant, kernel);
    }

    fn open(
        &mut self,
        now: Duration,
        hierarchy: &Hierarchy,
        setup: Setup,
        kernel: &mut Kernel,
    ) -> Result<(), Unenforced> {
        let name = self.key.cgroup.as_str();
        let own = kernel.own_cgroup.as_deref().is_some_and(|own| is_within(own, name));
        if name.is_empty() || own || name.split('/').any(|part| part == "..") {
            let message = "iorm never limits the root cgroup or its own; give the workload a cgroup to itself".into();
            return Err(Unenforced { reason: "ProtectedCgroup", message });
        }
        let parent = name.rsplit_once('/').map_or("", |(parent, _)| parent);
        let mut tickets = vec![kernel.events.watch_children(hierarchy, parent)];
        if self.spec.is_pod && hierarchy.version() == Version::V2 {
            tickets.push(kernel.events.watch_population(hierarchy, name));
        }
        let groups = members(hierarchy, &self.key, &kernel.bound, |cgroup| {
            tickets.push(kernel.events.watch_children(hierarchy, cgroup));
        });
        self.unwatched = tickets.iter().any(Option::is_none);
        self.tickets.extend(tickets.into_iter().flatten());

        let mut old = std::mem::take(&mut self.throttles);
        let mut fault = groups.as_ref().err().map(unwritable);
        let class = if self.spec.class == VolumeClass::Latency { Class::Latency } else { Class::Bulk };
        for (index, (_, cgroup)) in groups.into_iter().flatten().enumerate() {
            let id = cgroup.id();
            let outlet = Outlet::new(class, Some(self.spec.volume));
            match old
                .remove(&id)
                .map_or_else(|| Throttle::open(now, cgroup, self.key.device, outlet, setup, kernel), Ok)
            {
                Ok(throttle) => drop(self.throttles.insert(id, throttle)),
                Err(cause) if index > 0 && cause.reason == "Gone" => {}
                Err(cause) => fault = Some(cause),
            }
        }
        old.into_values().for_each(|throttle| throttle.close(kernel));
        fault.map_or(Ok(()), Err)
    }

    fn follow_drain(&mut self, tenant: Setup, kernel: &mut Kernel) {
        let Some(top) = self.throttles.values_mut().next().filter(|_| self.spec.is_pod) else { return };
        let populated = top.cgroup.populated();
        let ending = populated == Some(false) || self.spec.killed;
        let dirty_bytes = if ending && !self.lifted { top.cgroup.memory().map_or(0, |memory| memory.dirty) } else { 0 };
        self.drain.observe(Signs { populated, killed: self.spec.killed, dirty_bytes });
        let lifted = self.drain.is_lifted();
        if lifted && !self.lifted {
            // The cgroup, and its counters with it, may be gone before the flush is over. So that is billed now.
            // The kernel does not say which disk a dirty page is for, so each of the pod's takes an equal part.
            self.prepaid = 0;
            if self.spec.class != VolumeClass::Mirror {
                let disks = kernel.bound.iter().filter(|key| key.cgroup == self.key.cgroup).count();
                self.prepaid = dirty_bytes / disks.max(1) as u64;
                let block = tenant.model.baseline_block.get();
                let quanta = tenant.model.estimate(Direction::Write, self.prepaid.div_ceil(block), self.prepaid);
                top.outlet.bill_once(Usage::of(&tenant.model, tenant.pricing, quanta, self.prepaid));
            }
            self.throttles.values_mut().for_each(|throttle| throttle.lift(kernel));
            info!(cgroup = ?self.key.cgroup, dirty_bytes, "the pod has ended; its last writes drain with no limit");
        }
        self.lifted = lifted;
    }

    /// Reads the counters, bills the outlets, and passes each sample to `count`. A flush draws on the pod's
    /// `prepaid` bytes first.
    pub fn sample(
        &mut self,
        now: Duration,
        tenant: Setup,
        prepaid: &mut u64,
        kernel: &mut Kernel,
        mut count: impl FnMut(Traffic, bool),
    ) {
        let mirror = self.spec.class == VolumeClass::Mirror;
        for throttle in self.throttles.values_mut() {
            let traffic = throttle.sample(now, self.lifted, kernel);
            for (traffic, mirrored) in traffic.into_iter().zip([false, mirror]) {
                count(traffic, mirrored);
                if self.lifted && traffic.bytes > 0 {
                    self.drain.spend(traffic.bytes);
                    if mirrored {
                        continue;
                    }
                    let covered = traffic.bytes.min(*prepaid);
                    *prepaid -= covered;
                    let unpaid = 1.0 - covered as f64 / traffic.bytes as f64;
                    throttle
                        .outlet
                        .bill_once(Usage::of(&tenant.model, tenant.pricing, traffic.quanta, traffic.bytes) * unpaid);
                }
            }
        }
        self.stale |= self.lifted && !self.drain.is_lifted();
        if self.throttles.values().any(|throttle| throttle.suspect) {
            self.audit(kernel);
        }
    }

    pub fn enforce(&mut self, now: Duration, stepped: bool, kernel: &mut Kernel) {
        if !self.lifted {
            self.throttles.values_mut().for_each(|throttle| throttle.enforce(now, stepped, kernel));
        }
    }

    /// Reads the limits back, and repairs them.
    pub fn audit(&mut self, kernel: &mut Kernel) {
        let gone: Vec<_> = self.throttles.extract_if(.., |_, throttle| !throttle.audit(kernel)).collect();
        self.stale |= self.unwatched || !gone.is_empty();
        gone.into_iter().for_each(|(_, throttle)| throttle.close(kernel));
    }

    pub fn part(&mut self, now: Duration, kernel: &mut Kernel) {
        if !self.lifted {
            self.throttles.values_mut().for_each(|throttle| throttle.part(now, kernel));
        }
    }
}
