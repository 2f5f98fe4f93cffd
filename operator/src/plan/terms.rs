//! What a tenant's entries hold alike on all of its nodes.

use iorm_crds::{Ceilings, TargetTenant, TenantPolicy, VolumeLimitPolicy};

use super::{budget, stored};
use crate::world::World;

#[derive(PartialEq)]
pub struct Terms {
    pub policy: TenantPolicy,
    latency_target_micros: Option<u64>,
    burst_limits: Ceilings,
    volume_limits: Vec<VolumeLimitPolicy>,
}

impl Terms {
    /// A budget's terms or, while its tenant's spec is invalid, the last good ones.
    pub fn find(world: &World, name: &str) -> Option<Self> {
        match &world.tenants.get(budget::tenant(name))?.checked {
            Ok((spec, policy)) => Some(Self {
                policy: policy.clone(),
                latency_target_micros: spec.latency_target_micros(),
                burst_limits: spec.burst_limits(),
                volume_limits: spec.volume_limits(),
            }),
            Err(_) => world.targets.keys().find_map(|node| stored(world, node, name)).map(Self::of),
        }
    }

    fn of(entry: &TargetTenant) -> Self {
        Self {
            policy: entry.policy.clone(),
            latency_target_micros: entry.latency_target_micros,
            burst_limits: entry.burst_limits,
            volume_limits: entry.volume_limits.clone(),
        }
    }

    /// A budget's entry on a node, with nothing but these terms.
    pub fn entry(&self, world: &World, node: &str, name: &str) -> TargetTenant {
        TargetTenant {
            name: name.to_owned(),
            policy: self.policy.clone(),
            latency_target_micros: self.latency_target_micros,
            burst_limits: self.burst_limits,
            volume_limits: self.volume_limits.clone(),
            policy_since: self.since(world, node, name),
            ..TargetTenant::default()
        }
    }

    /// With this, one tenant's edit does not make all its neighbours look unapplied until the agent catches up.
    fn since(&self, world: &World, node: &str, name: &str) -> i64 {
        let generation = world.targets.get(node).map_or(0, |target| target.identity.generation);
        stored(world, node, name)
            .filter(|entry| Self::of(entry) == *self && (1..=generation).contains(&entry.policy_since))
            .map_or(generation + 1, |entry| entry.policy_since)
    }
}
