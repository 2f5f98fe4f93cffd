//! A tenant's claims on the node and on each physical disk that it uses.

use std::collections::BTreeMap;
use std::time::Duration;

use super::spread::{self, User};
use crate::capacity::{Capacity, Claim, Resource, Terms};
use crate::flow::Flow;
use crate::ids::TenantId;
use crate::policy::Policy;
use crate::usage::Usage;

#[derive(Debug)]
pub(super) struct Claims {
    tenant: TenantId,
    /// What one quantum last took of the node. It prices the flows that do nothing now.
    node_cost: f64,
}

impl Claims {
    pub fn new(tenant: TenantId) -> Self {
        Self { tenant, node_cost: 0.0 }
    }

    /// Claims what the flows would use of each resource, and lowers their allowances to what the tenant was given.
    ///
    /// The reservation is the whole tenant's, so the `loaded_hosts` divide it.
    pub fn apply(
        &mut self,
        now: Duration,
        flows: &mut [&mut Flow],
        policy: &Policy,
        loaded_hosts: u32,
        capacity: &mut Capacity,
    ) {
        let charge: f64 = flows.iter().map(|flow| flow.rate().charge).sum();
        for (resource, users) in self.users(flows, capacity) {
            let used: f64 = users.iter().map(|user| flows[user.index].rate().charge * user.cost).sum();
            // A disk counts mirror copies itself.
            let mirrored =
                if resource == Resource::Node { flows.iter().map(|flow| flow.mirror_rate().busy).sum() } else { 0.0 };
            if !policy.enforce {
                capacity.claim(now, resource, self.tenant, Claim { fixed: mirrored + used, ..Claim::default() });
                continue;
            }
            let cost = if charge > 0.0 { used / charge } else { users.first().map_or(0.0, |user| user.cost) };
            let terms =
                Terms { reservation: policy.reservation / f64::from(loaded_hosts) * cost, weight: policy.weight };
            let (ceiling, disk) = capacity.ceiling(resource, self.tenant, terms);
            let demand = spread::demand(flows, &users);
            let lowered = spread::fit(flows, &users, ceiling);
            lowered.iter().for_each(|index| flows[*index].contended_disk = disk);
            let claim = Claim {
                terms,
                demand,
                fixed: mirrored,
                quiet: used > 0.0 && !users.iter().any(|user| flows[user.index].throttled()),
                held: lowered.iter().any(|index| flows[*index].throttled()),
            };
            capacity.claim(now, resource, self.tenant, claim);
        }
    }

    /// The flows on each resource that can hold them back.
    fn users(&mut self, flows: &mut [&mut Flow], capacity: &mut Capacity) -> BTreeMap<Resource, Vec<User>> {
        let cost = |usage: Usage| (usage.charge > 0.0).then(|| usage.busy / usage.charge);
        self.node_cost = cost(flows.iter().map(|flow| flow.rate()).sum()).unwrap_or(self.node_cost);
        let on_node =
            |(index, flow): (usize, &&mut Flow)| User { index, cost: cost(flow.rate()).unwrap_or(self.node_cost) };
        let mut users = BTreeMap::from([(Resource::Node, flows.iter().enumerate().map(on_node).collect::<Vec<_>>())]);
        for (index, flow) in flows.iter_mut().enumerate() {
            for (disk, load) in &mut flow.disks {
                if let Some(cost) = capacity.attribute(*disk, self.tenant, load) {
                    users.entry(Resource::Disk(*disk)).or_default().push(User { index, cost });
                }
            }
        }
        users
    }
}
