//! Ephemeral storage that is measured and not billed.

use std::collections::{BTreeMap, BTreeSet};

use iorm_crds::{ObservedTenant, TenantPolicy};

use super::kubelet::Kubelet;
use crate::assignment::{Assignment, TenantAssignment};
use crate::cgroup_device::CgroupDevice;

/// `cgroups` is by pod UID.
pub fn assign(
    observed: &[ObservedTenant],
    node: &str,
    cgroups: &BTreeMap<String, String>,
    kubelet: &Kubelet,
    assignment: &mut Assignment,
) {
    let disks = [kubelet.empty_dirs(), kubelet.containers()];
    let disks: BTreeSet<_> = disks.into_iter().flatten().map(|storage| storage.disk.number).collect();
    for tenant in observed {
        let assigned = assignment.tenants.entry(tenant.name.clone()).or_insert_with(|| not_hosted(tenant, node));
        for cgroup in tenant.pod_uids.iter().filter_map(|uid| cgroups.get(uid)) {
            assigned.unbilled.extend(disks.iter().map(|&device| CgroupDevice { cgroup: cgroup.clone(), device }));
        }
    }
}

/// A tenant that this node does not host. It talks to no peer, and banks no credit that it could bring along when the
/// node becomes a host.
fn not_hosted(tenant: &ObservedTenant, node: &str) -> TenantAssignment {
    TenantAssignment {
        policy: TenantPolicy { limits: tenant.limits, mode: tenant.mode, burst_millis: 0, ..TenantPolicy::default() },
        hosts: vec![node.to_owned()],
        gate: false,
        volumes: Vec::new(),
        unbilled: BTreeSet::new(),
    }
}
