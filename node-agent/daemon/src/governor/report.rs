//! The governor's state as the status document, and the counters behind the metrics.

use std::collections::{BTreeMap, BTreeSet};

use iorm_agent_api::status::{
    AgentStatus, Condition, GossipStatus, Limits, Rates, STATUS_VERSION, TenantStatus, VolumeStatus, condition,
};
use iorm_core::gossip::Statistics;
use iorm_core::{Bottleneck, Outlet, TenantId, Usage};
use iorm_crds::Mode;

use super::Governor;
use super::kernel::KernelCounts;
use super::site::{Site, SiteKey};
use super::tenant::{Tenant, Totals};
use crate::assignment::{Assignment, TenantAssignment, Unenforced, VolumeAssignment};

/// The most names that a condition's message lists.
const NAMED: usize = 5;
const V1_CAVEAT: &str = "on cgroup v1 background writeback of buffered writes escapes the limit; cgroup v2 governs it";

#[derive(Debug)]
pub struct Snapshot {
    pub status: AgentStatus,
    /// By tenant.
    pub totals: BTreeMap<String, Totals>,
    pub gossip: Statistics,
    pub kernel: KernelCounts,
}

impl Governor {
    pub(super) fn snapshot(&self) -> Snapshot {
        let empty = Assignment::default();
        let assignment = self.assignment.as_deref().unwrap_or(&empty);
        let known = assignment.hardware.is_some();
        let tenants: Vec<_> =
            assignment.tenants.iter().filter_map(|(name, tenant)| self.tenant_status(name, tenant, known)).collect();
        let hosts: BTreeSet<_> = assignment.tenants.values().flat_map(|tenant| &tenant.hosts).collect();
        let mut gossip = GossipStatus {
            peers: self.node.peers().map(str::to_owned).collect(),
            unreachable: hosts.into_iter().filter(|host| !self.node.reaches(host)).cloned().collect(),
        };
        gossip.peers.sort_unstable();
        let status = AgentStatus {
            version: STATUS_VERSION,
            agent_version: env!("CARGO_PKG_VERSION").into(),
            node: self.settings.node_name.clone(),
            ready: self.assignment.is_some(),
            cgroup_version: self.kernel.hierarchy.as_ref().ok().map(|hierarchy| hierarchy.version().to_string()),
            hardware: assignment.hardware.as_ref().map(|hardware| hardware.name.clone()),
            utilization: known
                .then(|| tenants.iter().filter_map(|tenant| tenant.utilization).fold(0.0, |sum, part| sum + part)),
            conditions: self.conditions(known, &gossip, &tenants),
            gossip,
            problems: assignment.problems.clone(),
            tenants,
            disks: Vec::new(),
        };
        let totals = self.tenants.values().map(|tenant| (tenant.name.clone(), tenant.totals)).collect();
        Snapshot { status, totals, gossip: self.node.statistics(), kernel: self.kernel.counts }
    }

    fn conditions(&self, hardware_known: bool, gossip: &GossipStatus, tenants: &[TenantStatus]) -> Vec<Condition> {
        let fault = |reason: &str, message: &str| Some((reason.to_owned(), message.to_owned()));
        let controller =
            self.kernel.hierarchy.as_ref().err().and_then(|cause| fault(cause.reason(), &cause.to_string()));
        let hardware = fault(
            "NoGeneration",
            "no HardwareGeneration matches this node, so costs are equal and capacity is unknown; add one, which \
             `iorm-agent calibrate` can write",
        );
        let throttles =
            || self.tenants.values().flat_map(|tenant| tenant.sites.values()).flat_map(|site| site.throttles.values());
        let exact = match &self.kernel.probe {
            Err(cause) => fault(cause.reason, &format!("costs are estimated from totals: {cause}")),
            Ok(_) if throttles().all(|throttle| throttle.is_exact()) => None,
            Ok(_) => fault("TooManyVolumes", "the probe is full, so some volumes' costs are estimated from totals"),
        };
        let state = self.journal.fault().and_then(|message| fault("WriteFailed", message));
        [
            (condition::IO_CONTROLLER, "Available", controller),
            (condition::HARDWARE, "Matched", hardware.filter(|_| !hardware_known)),
            (condition::GOSSIP, "AllHostsHeard", gossip_fault(gossip, tenants)),
            (condition::EXACT_COST, "ProbeLoaded", exact),
            (condition::STATE, "Saved", state),
        ]
        .into_iter()
        .map(|(type_, healthy, fault)| {
            let status = fault.is_none();
            let (reason, message) = fault.unwrap_or_else(|| (healthy.to_owned(), String::new()));
            Condition { type_: type_.to_owned(), status, reason, message }
        })
        .collect()
    }

    fn tenant_status(&self, name: &str, assigned: &TenantAssignment, hardware_known: bool) -> Option<TenantStatus> {
        let id = TenantId::of(name);
        let (tenant, view) = (self.tenants.get(&id)?, self.node.tenant(id)?);
        let gates = self.gates.get(&id).filter(|_| tenant.admits_gates).map_or(&[][..], Vec::as_slice);
        let outlets = || tenant.sites.values().flat_map(outlets).chain(gates.iter().map(|gate| &gate.outlet));
        let usage: Usage = outlets().map(Outlet::rate).sum();
        let mirror: Usage = outlets().map(Outlet::mirror_rate).sum();
        let limits = assigned.policy.limits;
        let v1 = self.kernel.is_v1();
        Some(TenantStatus {
            name: name.to_owned(),
            mode: format!("{:?}", assigned.policy.mode),
            phase: format!("{:?}", view.phase),
            limit: ceilings(iorm_core::Rates::ceilings(limits.iops, limits.throughput)),
            share: ceilings(view.share),
            usage: rates(usage),
            cluster_usage: Rates {
                iops: usage.charge + view.peer_usage.iops,
                throughput: usage.bytes + view.peer_usage.throughput,
            },
            mirror: rates(mirror),
            credit_seconds: view.credit,
            utilization: hardware_known.then_some(usage.busy + mirror.busy),
            throttled: outlets().any(Outlet::throttled),
            contended: view.contended,
            expected_hosts: view.hosts,
            lost_hosts: view.lost_hosts,
            gates: u32::try_from(gates.len()).unwrap_or(u32::MAX),
            volumes: assigned
                .volumes
                .iter()
                .map(|volume| volume_status(tenant, volume, assigned.policy.mode, v1))
                .collect(),
        })
    }
}

fn gossip_fault(gossip: &GossipStatus, tenants: &[TenantStatus]) -> Option<(String, String)> {
    const FIX: &str = "check that their agents run, share this gossip key, and can be reached over UDP";
    let mut names = gossip.unreachable.iter().take(NAMED).map(String::as_str).collect::<Vec<_>>().join(", ");
    if gossip.unreachable.len() > NAMED {
        names += &format!(" and {} more", gossip.unreachable.len() - NAMED);
    }
    if !gossip.unreachable.is_empty() && gossip.peers.is_empty() {
        Some((
            "NoGossip".into(),
            format!("no other agent answers, so budgets are sliced statically; missing are {names}: {FIX}"),
        ))
    } else if !gossip.unreachable.is_empty() {
        Some(("HostsUnreachable".into(), format!("no answer from {names}: {FIX}")))
    } else {
        let tenant = tenants.iter().find(|tenant| tenant.lost_hosts > 0)?;
        Some(("HostsSilent".into(), format!("{} hosts of {} do not report: {FIX}", tenant.lost_hosts, tenant.name)))
    }
}

fn volume_status(tenant: &Tenant, volume: &VolumeAssignment, mode: Mode, v1: bool) -> VolumeStatus {
    let placement = volume.placement.as_ref().ok();
    let site = placement.and_then(|placement| tenant.sites.get(&SiteKey::of(placement)));
    let because = |reason, message: &str| Some(Unenforced { reason, message: message.to_owned() });
    let unenforced = match (&volume.placement, site) {
        (Err(cause), _) => Some(cause.clone()),
        (Ok(_), None) => because(
            "SharedWithTenant",
            "a volume of another tenant has the same cgroup and disk, and that tenant pays for both; give one its own disk",
        ),
        (Ok(_), Some(site)) if site.fault().is_some() => site.fault().cloned(),
        (Ok(_), Some(_)) if mode == Mode::Observe => {
            because("ObserveMode", "the tenant is only measured; set mode: Enforce to limit it")
        }
        (Ok(_), Some(site)) if site.is_lifted() => {
            because("Draining", "the pod has ended; its last writes are billed and not held back")
        }
        (Ok(_), Some(_)) => None,
    };
    let outlets = || site.into_iter().flat_map(outlets);
    let waiting = outlets().find(|outlet| outlet.throttled());
    // On v1 a pod's idle cgroups have ceilings too. The busiest one's is the share that matters.
    let busiest = waiting.or_else(|| outlets().max_by(|a, b| a.rate().charge.total_cmp(&b.rate().charge)));
    let throttled_by = waiting.map(|outlet| match outlet.allowance().bottleneck {
        Bottleneck::TenantLimit => "TenantLimit",
        Bottleneck::PerVolume => "PerVolume",
        Bottleneck::NodeCapacity => "NodeCapacity",
    });
    let own_caveat = placement.and_then(|placement| placement.caveat.as_deref());
    let caveats: Vec<_> = own_caveat.into_iter().chain(v1.then_some(V1_CAVEAT)).collect();
    VolumeStatus {
        name: volume.name.clone(),
        namespace: volume.pod.as_ref().map(|pod| pod.namespace.clone()),
        pod: volume.pod.as_ref().map(|pod| pod.pod.clone()),
        claim: volume.pod.as_ref().map(|pod| pod.claim.clone()),
        class: format!("{:?}", site.map_or(volume.class, |site| site.spec.class)),
        cgroup: placement.map(|placement| placement.cgroup.clone()),
        device: placement.map(|placement| placement.device.to_string()),
        enforced: unenforced.is_none(),
        reason: unenforced.as_ref().map(|cause| cause.reason.to_owned()),
        share: busiest
            .filter(|_| unenforced.is_none())
            .map(|outlet| ceilings(outlet.allowance().rates))
            .unwrap_or_default(),
        message: unenforced.map(|cause| cause.message).or_else(|| (!caveats.is_empty()).then(|| caveats.join("; "))),
        usage: rates(outlets().map(Outlet::rate).sum()),
        throttled: waiting.is_some(),
        throttled_by: throttled_by.map(str::to_owned),
        ..VolumeStatus::default()
    }
}

fn outlets(site: &Site) -> impl Iterator<Item = &Outlet> {
    site.throttles.values().map(|throttle| &throttle.outlet)
}

fn ceilings(rates: iorm_core::Rates) -> Limits {
    let finite = |rate: f64| rate.is_finite().then_some(rate);
    Limits { iops: finite(rates.iops), throughput: finite(rates.throughput) }
}

fn rates(usage: Usage) -> Rates {
    Rates { iops: usage.charge, throughput: usage.bytes }
}
