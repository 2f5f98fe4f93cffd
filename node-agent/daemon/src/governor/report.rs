//! The governor's state as the status document.

use std::collections::{BTreeMap, BTreeSet};

use iorm_agent_api::status::{AgentStatus, GossipStatus, Limits, Rates, STATUS_VERSION, TenantStatus, VolumeStatus};
use iorm_core::actuator::Throttle;
use iorm_core::capacity::PlaceId;
use iorm_core::{Bottleneck, DiskId, Flow, PoolId, TenantId, Usage, lift};
use iorm_crds::{Mode, TargetVolume};

use super::conditions::conditions;
use super::control::Governor;
use super::disks::disk_id;
use super::place_report::contention;
use super::plan::volume_id;
use super::snapshot::{Snapshot, TenantTotals, VolumeLabels, VolumeTotals};
use super::subtree::Subtree;
use super::tenant::Tenant;
use crate::assignment::{Assignment, Placement, TenantAssignment, Unenforced, VolumeAssignment};

const V1_CAVEAT: &str = "on cgroup v1 background writeback of buffered writes escapes the limit; cgroup v2 governs it";
const BLIND_CAVEAT: &str = "the probe does not watch this volume, so a sync by others may wait for its limit";

impl Governor {
    pub(super) fn snapshot(&self, ready: bool) -> Snapshot {
        let empty = Assignment::default();
        let assignment = self.assignment.as_deref().unwrap_or(&empty);
        let known = assignment.hardware.is_some();
        let tenants: Vec<_> =
            assignment.tenants.iter().filter_map(|(name, tenant)| self.tenant_status(name, tenant, known)).collect();
        let of_pools = assignment.pools.iter().flat_map(|pool| &pool.hosts.names);
        let hosts: BTreeSet<_> = assignment.tenants.values().flat_map(|tenant| &tenant.hosts).chain(of_pools).collect();
        let mut gossip = GossipStatus {
            peers: self.node.peers().map(str::to_owned).collect(),
            unreachable: hosts.into_iter().filter(|host| !self.node.reaches(host)).cloned().collect(),
        };
        gossip.peers.sort_unstable();
        let unattributed = self.node.capacity().unattributed(PlaceId::Node).busy;
        let status = AgentStatus {
            version: STATUS_VERSION,
            agent_version: env!("CARGO_PKG_VERSION").into(),
            node: self.settings.node_name.clone(),
            ready,
            cgroup_version: self.kernel.hierarchy.as_ref().ok().map(|hierarchy| hierarchy.version().to_string()),
            hardware: assignment.hardware.as_ref().map(|hardware| hardware.name.clone()),
            utilization: known
                .then(|| unattributed + tenants.iter().filter_map(|tenant| tenant.utilization).sum::<f64>()),
            conditions: conditions(self, known, &gossip, &tenants),
            gossip,
            problems: assignment.problems.clone(),
            tenants,
            disks: self.disk_statuses(assignment),
            pools: self.pool_statuses(assignment),
        };
        Snapshot {
            status,
            totals: self
                .tenants
                .values()
                .map(|tenant| (tenant.name.clone(), TenantTotals { unbilled: tenant.unbilled.total, ..tenant.totals }))
                .collect(),
            volumes: if self.settings.volume_metrics { self.volume_totals(assignment) } else { BTreeMap::new() },
            gossip: self.node.statistics(),
            kernel: self.kernel.counts,
        }
    }

    fn volume_totals(&self, assignment: &Assignment) -> BTreeMap<VolumeLabels, VolumeTotals> {
        let mut totals = BTreeMap::new();
        for (name, assigned) in &assignment.tenants {
            let Some(tenant) = self.tenants.get(&TenantId::of(name)) else { continue };
            let mut seen = BTreeSet::new();
            // Claims come first, so ephemeral storage that has joined one has no series of its own.
            for volume in assigned.volumes.iter().filter(|volume| seen.insert(&volume.volume)) {
                let (namespace, claim, pod) = match volume.pod.clone() {
                    Some(it) if TargetVolume::is_ephemeral(&it.claim) => (it.namespace, String::new(), Some(it.pod)),
                    Some(it) => (it.namespace, it.claim, None),
                    None => (String::new(), volume.name.clone(), None),
                };
                let labels = VolumeLabels { tenant: name.clone(), namespace, claim, pod };
                totals.extend(tenant.volumes.get(&volume_id(volume)).map(|counted| (labels, *counted)));
            }
        }
        totals
    }

    fn tenant_status(&self, name: &str, assigned: &TenantAssignment, hardware_known: bool) -> Option<TenantStatus> {
        let id = TenantId::of(name);
        let (tenant, view) = (self.tenants.get(&id)?, self.node.tenant(id)?);
        let gates = self.gates.get(&id).filter(|_| tenant.admits_gates).map_or(&[][..], Vec::as_slice);
        let flows = || tenant.subtrees.values().flat_map(Subtree::flows).chain(gates.iter().map(|gate| &gate.flow));
        let usage: Usage = flows().map(Flow::rate).sum();
        let mirror: Usage = flows().map(Flow::mirror_rate).sum();
        let limits = assigned.policy.limits;
        let mut firsts = BTreeMap::new();
        let volume_status = |volume: &VolumeAssignment| {
            let key = volume.placement.as_ref().ok().map(Placement::key);
            let first = key.map(|key| firsts.entry(key).or_insert_with(|| volume.name.clone()).clone());
            let counted_with = first.filter(|first| *first != volume.name);
            VolumeStatus { counted_with, ..self.volume_status(tenant, volume, assigned.policy.mode) }
        };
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
            unbilled: rates(tenant.unbilled.rate),
            credit_seconds: view.balance,
            utilization: hardware_known.then_some(usage.busy + mirror.busy),
            throttled: flows().any(Flow::waits),
            contended: view.contended,
            expected_hosts: view.hosts,
            lost_hosts: view.lost_hosts,
            gates: u32::try_from(gates.len()).unwrap_or(u32::MAX),
            volumes: assigned.volumes.iter().map(volume_status).collect(),
        })
    }

    fn volume_status(&self, tenant: &Tenant, volume: &VolumeAssignment, mode: Mode) -> VolumeStatus {
        let placement = volume.placement.as_ref().ok();
        let subtree = placement.and_then(|placement| tenant.subtrees.get(&placement.key()));
        let unenforced = self.unenforced(volume, subtree, mode);
        let flows = || subtree.into_iter().flat_map(Subtree::flows);
        let waiting = flows().find(|flow| flow.waits());
        // On v1 a pod's idle cgroups have ceilings too. The busiest one's is the share that matters.
        let busiest = waiting.or_else(|| flows().max_by(|a, b| a.rate().charge.total_cmp(&b.rate().charge)));
        let place = waiting.filter(|flow| flow.throttled()).and_then(Flow::contended_in);
        let throttled_by = waiting.and_then(Flow::waits_for).map(|bottleneck| match (place, bottleneck) {
            (Some((place, cause)), _) => contention(place, cause),
            (None, Bottleneck::Cap) => "VolumePolicy",
            (None, Bottleneck::PerVolume) => "PerVolume",
            (None, _) => "TenantLimit",
        });
        let place = place.map(|(place, _)| place);
        let mut pools = self.assignment.iter().flat_map(|assignment| &assignment.pools).map(|entry| &entry.pool.name);
        let throttles =
            || subtree.into_iter().flat_map(|subtree| subtree.members.values()).map(|member| &member.throttle);
        let throttled_by = throttled_by.or(throttles().any(Throttle::is_at_bound).then_some("OtherLimit"));
        let waits = throttles().filter_map(Throttle::recent_wait).reduce(|sum, more| (sum.0 + more.0, sum.1 + more.1));
        let disk_name = |id: DiskId| self.disks.get(id).map(|disk| disk.name.clone());
        let physical_disks = subtree.into_iter().flat_map(|subtree| &subtree.spec.identity.physical_disks);
        let own_caveat = placement.and_then(|placement| placement.caveat.as_deref());
        let blind = subtree.is_some_and(Subtree::is_blind_to_waiters).then_some(BLIND_CAVEAT);
        let caveats: Vec<_> =
            [own_caveat, self.kernel.is_v1().then_some(V1_CAVEAT), blind].into_iter().flatten().collect();
        VolumeStatus {
            name: volume.name.clone(),
            namespace: volume.pod.as_ref().map(|pod| pod.namespace.clone()),
            pod: volume.pod.as_ref().map(|pod| pod.pod.clone()),
            claim: volume.pod.as_ref().map(|pod| pod.claim.clone()),
            class: format!("{:?}", subtree.map_or(volume.class, |subtree| subtree.spec.identity.class)),
            cgroup: placement.map(|placement| placement.cgroup.clone()),
            device: placement.map(|placement| placement.device.to_string()),
            enforced: unenforced.is_none(),
            reason: unenforced.as_ref().map(|cause| cause.reason.to_owned()),
            share: busiest
                .filter(|_| unenforced.is_none())
                .map(|flow| ceilings(flow.allowance().rates))
                .unwrap_or_default(),
            message: unenforced
                .map(|cause| cause.message)
                .or_else(|| (!caveats.is_empty()).then(|| caveats.join("; "))),
            usage: rates(flows().map(Flow::rate).sum()),
            counted_with: None,
            throttled: throttled_by.is_some(),
            throttled_by: throttled_by.map(str::to_owned),
            throttled_on: if let Some(PlaceId::Disk(id)) = place { disk_name(id) } else { None },
            throttled_in_pool: place
                .and_then(|place| pools.find(|name| place == PlaceId::Pool(PoolId::of(name))))
                .cloned(),
            disks: physical_disks.filter_map(|device| disk_name(disk_id(*device))).collect(),
            paced: throttles().any(Throttle::is_paced),
            mean_wait_seconds: waits.map(|(seconds, requests)| seconds / requests.max(1.0)),
        }
    }

    /// Why a volume is not held to its budget.
    fn unenforced(&self, volume: &VolumeAssignment, subtree: Option<&Subtree>, mode: Mode) -> Option<Unenforced> {
        let because = |reason, message: &str| Some(Unenforced { reason, message: message.to_owned() });
        let (placement, subtree) = match (&volume.placement, subtree) {
            (Err(cause), _) => return Some(cause.clone()),
            (Ok(placement), Some(subtree)) => (placement, subtree),
            (Ok(_), None) => {
                let message = "a volume of another tenant has the same cgroup and disk, and that tenant pays for both; \
                               give one its own disk";
                return because("SharedWithTenant", message);
            }
        };
        if subtree.fault().is_some() {
            subtree.fault().cloned()
        } else if mode == Mode::Observe {
            because("ObserveMode", "the tenant is only measured; set mode: Enforce to limit it")
        } else if subtree.lift.cause() == Some(lift::Cause::Drain) {
            because("Draining", "the pod has ended; its last writes are billed and not held back")
        } else if subtree.is_flushing_for_long() {
            because("Flushing", "others keep waiting for its dirty data, so its writes are billed and not held back")
        } else if self.kernel.writer.is_frozen(placement.device) {
            because("DiskFrozen", "a write of a limit waits for the device's queue, which is frozen; check the device")
        } else {
            placement.leak.clone().or_else(|| self.kernel.leaks.of(placement.device))
        }
    }
}

fn ceilings(rates: iorm_core::Rates) -> Limits {
    let finite = |rate: f64| rate.is_finite().then_some(rate);
    Limits { iops: finite(rates.iops), throughput: finite(rates.throughput) }
}

pub(super) fn rates(usage: Usage) -> Rates {
    Rates { iops: usage.charge, throughput: usage.bytes }
}
