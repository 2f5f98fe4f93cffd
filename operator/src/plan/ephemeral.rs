//! Which pods' ephemeral storage is billed, and which is only measured.
//!
//! Billed storage is listed as volumes are. The rest is listed apart and by UID alone, so that its node takes no share
//! of the budget.

use std::collections::{BTreeMap, HashMap};

use iorm_crds::{Ephemeral, NodeTargetSpec, ObservedTenant};

use super::ownership::Owners;
use super::{Settings, budget, system};
use crate::world::{Pod, World};

/// Twice what the fullest nodes run. A tenant can bind any number of pods to a node, and these fit in the margin that
/// `size` leaves.
const MAX_OBSERVED_PODS: usize = 500;

pub fn is_billed(pod: &Pod, owners: &Owners, settings: &Settings) -> bool {
    !system::is_exempt(pod, &settings.namespace) && owners.of_ephemeral(&pod.namespace, Ephemeral::Enforce).is_some()
}

pub fn list_observed(
    world: &World,
    owners: &Owners,
    settings: &Settings,
    targets: &mut BTreeMap<String, NodeTargetSpec>,
) {
    let kept = of_invalid_tenants(world);
    let current = |pod: &Pod| {
        let (tenant, spec) = owners.of_ephemeral(&pod.namespace, Ephemeral::Observe)?;
        let (_, policy) = world.tenants.get(tenant)?.checked.as_ref().ok()?;
        Some((budget::name(tenant, spec, &pod.namespace), policy.limits, policy.mode))
    };
    let mut by_node: HashMap<&str, Vec<_>> = HashMap::new();
    for pod in world.pods.values().filter(|pod| !system::is_exempt(pod, &settings.namespace)) {
        let last_good = kept.get(&*pod.kubelet_uid).map(|entry| (entry.name.clone(), entry.limits, entry.mode));
        if let Some(owner) = last_good.or_else(|| current(pod)) {
            by_node.entry(&pod.node).or_default().push((pod, owner));
        }
    }
    for (node, mut pods) in by_node {
        let Some(target) = targets.get_mut(node) else { continue };
        if pods.len() > MAX_OBSERVED_PODS {
            pods.sort_by_key(|(pod, _)| pod.starting);
            pods.truncate(MAX_OBSERVED_PODS);
        }
        let mut observed = BTreeMap::new();
        for (pod, (name, limits, mode)) in pods {
            let entry = observed.entry(name).or_insert_with_key(|name| ObservedTenant {
                name: name.clone(),
                limits,
                mode,
                pod_uids: Vec::new(),
            });
            entry.pod_uids.push(pod.kubelet_uid.clone());
        }
        target.observed = observed.into_values().collect();
    }
}

/// The stored entries of tenants whose spec has become invalid, by pod UID. Those pods stay where they are.
fn of_invalid_tenants(world: &World) -> HashMap<&str, &ObservedTenant> {
    let is_invalid = |name| world.tenants.get(budget::tenant(name)).is_some_and(|tenant| tenant.checked.is_err());
    let stored = world.targets.values().flat_map(|target| &target.spec).flat_map(|spec| &spec.observed);
    let kept = stored.filter(|entry| is_invalid(&entry.name));
    kept.flat_map(|entry| entry.pod_uids.iter().map(move |uid| (uid.as_str(), entry))).collect()
}
