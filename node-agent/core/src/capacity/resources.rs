//! The node and its physical disks, side by side.

use std::collections::BTreeMap;
use std::time::Duration;

use super::claim::{Claim, Claimant, Terms};
use super::contention::Contention;
use super::disk::{Cause, Disk, DiskView};
use super::load::DiskLoad;
use crate::cost::{CostModel, Datasheet, Traffic};
use crate::ids::{DiskId, TenantId};
use crate::keyed::PerDirection;

/// Something that tenants contend for. A flow is held to its disks first, so that it claims no more of the node than
/// they let it use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    Disk(DiskId),
    Node,
}

/// What a node's tenants contend for. [`Node::capacity`](crate::Node::capacity) gives it.
///
/// A driver names the disks, and once an interval, after the tenants' steps, records what each disk did and how long
/// the requests of tenants with a latency target took. A driver that does none of this still has the node shared.
#[derive(Clone, Debug)]
pub struct Capacity {
    interval: Duration,
    node_model: CostModel,
    claimants: BTreeMap<TenantId, Claimant>,
    contention: Contention,
    disks: BTreeMap<DiskId, Disk>,
    targets: BTreeMap<TenantId, Duration>,
}

impl Capacity {
    pub(crate) fn new(interval: Duration) -> Self {
        Self {
            interval,
            node_model: CostModel::default(),
            claimants: BTreeMap::new(),
            contention: Contention::default(),
            disks: BTreeMap::new(),
            targets: BTreeMap::new(),
        }
    }

    /// Adds or changes a physical disk, with the tenants that have volumes on it. `model` is the node's.
    pub fn set_disk(&mut self, id: DiskId, model: CostModel, datasheet: Option<Datasheet>, tenants: &[TenantId]) {
        self.node_model = model;
        let disk = self.disks.entry(id).or_default();
        disk.set_model(CostModel { datasheet, ..model });
        disk.retain_tenants(|tenant| tenants.contains(&tenant));
    }

    /// Removes a physical disk.
    pub fn remove_disk(&mut self, id: DiskId) {
        self.disks.remove(&id);
    }

    /// Sets or removes the 99th percentile of latency that is held for a tenant.
    pub(crate) fn set_latency_target(&mut self, tenant: TenantId, target: Option<Duration>) {
        match target {
            Some(target) => self.targets.insert(tenant, target),
            None => self.targets.remove(&tenant),
        };
    }

    /// Takes the requests and bytes that a disk has served in `elapsed`, for tenants and others alike.
    pub fn record_disk(&mut self, id: DiskId, elapsed: Duration, total: PerDirection<Traffic>) {
        if let Some(disk) = self.disks.get_mut(&id) {
            disk.record(elapsed, total);
        }
    }

    /// Takes the latencies of a tenant's requests on a disk since the last call, each with its number of requests.
    pub fn record_latency(&mut self, now: Duration, id: DiskId, tenant: TenantId, requests: Vec<(Duration, u64)>) {
        if let Some(disk) = self.disks.get_mut(&id) {
            disk.record_latency(now, tenant, requests);
        }
    }

    /// A disk as of its last sample.
    pub fn disk(&self, id: DiskId) -> Option<DiskView> {
        self.disks.get(&id).map(Disk::view)
    }

    /// The part of the node's datasheet that load of no tenant takes, on the disks that are recorded.
    pub fn unattributed_utilization(&self) -> f64 {
        let Some(prices) = self.node_model.utilization_prices() else { return 0.0 };
        self.disks.values().map(|disk| prices.of(disk.unattributed().0)).fold(0.0, |sum, part| sum + part)
    }

    pub(crate) fn remove_tenant(&mut self, id: TenantId) {
        self.claimants.remove(&id);
        self.targets.remove(&id);
        self.disks.values_mut().for_each(|disk| disk.retain_tenants(|tenant| tenant != id));
    }

    /// Credits a flow's counts to its tenant. If the disk can hold tenants back, returns what one quantum of the
    /// flow's charge takes of it.
    pub(crate) fn attribute(&mut self, id: DiskId, tenant: TenantId, load: &mut DiskLoad) -> Option<f64> {
        let disk = self.disks.get_mut(&id)?;
        let prices = disk.prices();
        disk.attribute(tenant, &load.take(prices));
        disk.is_governed().then(|| load.cost().unwrap_or(prices.small_read))
    }

    pub(crate) fn claim(&mut self, now: Duration, resource: Resource, tenant: TenantId, claim: Claim) {
        match resource {
            Resource::Node => self.claimants.entry(tenant).or_default().update(now, claim, self.interval),
            Resource::Disk(id) => {
                self.disks.get_mut(&id).into_iter().for_each(|disk| disk.claim(now, tenant, claim, self.interval))
            }
        }
    }

    /// The most that a tenant may have of a resource, and if that is a disk, why.
    pub(crate) fn ceiling(&self, resource: Resource, tenant: TenantId, terms: Terms) -> (f64, Option<(DiskId, Cause)>) {
        match resource {
            Resource::Node => (self.contention.ceiling(terms), None),
            Resource::Disk(id) => self.disks.get(&id).map_or((f64::INFINITY, None), |disk| {
                let (ceiling, cause) = disk.ceiling(tenant, terms);
                (ceiling, Some((id, cause)))
            }),
        }
    }

    /// Works out the ceilings of the next interval.
    pub(crate) fn resolve(&mut self, now: Duration) {
        let claims: Vec<_> = self.claimants.values().map(|claimant| claimant.claim).collect();
        self.contention = Contention::of_datasheet(&claims, self.unattributed_utilization());
        self.disks.values_mut().for_each(|disk| disk.resolve(now, &self.targets));
    }
}
