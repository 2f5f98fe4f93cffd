//! All the places of one node, side by side.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::census::TallyReport;
use super::claim::{Claim, Terms};
use super::disk::Disk;
use super::load::DiskLoad;
use super::place::{Elsewhere, Place};
use super::pool::PoolHosts;
use super::view::{Cause, PlaceView};
use crate::cost::{CostModel, Datasheet, Direction, Traffic, Work};
use crate::gossip::{Gossip, Grid};
use crate::ids::{DiskId, NodeId, PoolId, TenantId};
use crate::keyed::PerDirection;
use crate::timing::Timing;
use crate::usage::Usage;

/// Where tenants compete. A flow is held to these in this order, so that it claims no more of a pool or of the node
/// than its disks let it use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PlaceId {
    /// One physical disk.
    Disk(DiskId),
    /// Some disks of this node, and perhaps of others, that share a cap or a back end.
    Pool(PoolId),
    /// All disks of this node.
    Node,
}

/// A pool, as one node has it.
#[derive(Clone, Debug)]
pub struct PoolSpec<'a> {
    /// What all of it gives, if that is known.
    pub datasheet: Option<Datasheet>,
    /// Its disks on this node.
    pub disks: Vec<DiskId>,
    /// The nodes that share it. This one always counts.
    pub hosts: &'a [String],
}

/// What a node's tenants compete for. [`Node::capacity`](crate::Node::capacity) gives it.
///
/// A driver names the disks and the pools. Once an interval, after the tenants' steps, it records what each disk did and
/// how long requests took. A driver that does none of this still has the node shared.
#[derive(Clone, Debug)]
pub struct Capacity {
    own: NodeId,
    timing: Timing,
    model: CostModel,
    disks: BTreeMap<DiskId, Disk>,
    places: BTreeMap<PlaceId, Place>,
    /// The pools that each disk is in.
    pools_of: BTreeMap<DiskId, Vec<PoolId>>,
    pools: BTreeMap<PoolId, PoolHosts>,
    /// Whether the hosts of some pool have changed.
    pub(crate) hosts_changed: bool,
}

impl Capacity {
    pub(crate) fn new(own: NodeId, timing: Timing) -> Self {
        Self {
            own,
            timing,
            model: CostModel::default(),
            disks: BTreeMap::new(),
            places: BTreeMap::from([(PlaceId::Node, Place::default())]),
            pools_of: BTreeMap::new(),
            pools: BTreeMap::new(),
            hosts_changed: false,
        }
    }

    /// Replaces the node's `model`, its physical disks with their datasheets, those that its own counts, and its pools.
    pub fn configure(
        &mut self,
        model: CostModel,
        disks: &BTreeMap<DiskId, Option<Datasheet>>,
        of_node: Vec<DiskId>,
        pools: BTreeMap<PoolId, PoolSpec<'_>>,
    ) {
        (self.model, self.hosts_changed) = (model, true);
        self.disks.retain(|id, _| disks.contains_key(id));
        self.pools.retain(|id, _| pools.contains_key(id));
        self.pools_of.clear();
        let mut earlier = std::mem::take(&mut self.places);
        let mut keep = |id, datasheet, disks| {
            let place = self.places.entry(id).or_insert(earlier.remove(&id).unwrap_or_default());
            place.configure(CostModel { datasheet, ..model }, disks);
        };
        keep(PlaceId::Node, model.datasheet, of_node);
        for (id, datasheet) in disks {
            self.disks.entry(*id).or_default();
            keep(PlaceId::Disk(*id), *datasheet, vec![*id]);
        }
        for (id, PoolSpec { datasheet, disks, hosts }) in pools {
            disks.iter().for_each(|disk| self.pools_of.entry(*disk).or_default().push(id));
            keep(PlaceId::Pool(id), datasheet, disks);
            let grid = Grid::new(self.own, hosts.iter().map(|name| NodeId::of(name)));
            self.pools.entry(id).or_insert_with(|| PoolHosts::new(grid.clone(), self.timing)).set_grid(grid);
        }
    }

    /// Takes the requests and bytes that a disk has served in `elapsed`, for tenants and others alike.
    pub fn record_disk(&mut self, id: DiskId, elapsed: Duration, total: PerDirection<Traffic>) {
        if let Some(disk) = self.disks.get_mut(&id) {
            disk.record(elapsed, total);
        }
    }

    /// Takes the latencies of a tenant's requests on a disk since the last call, each with its number of requests.
    pub fn record_latency(&mut self, disk: DiskId, tenant: TenantId, requests: &[(Duration, u64)]) {
        for id in places_of(disk, &self.pools_of) {
            self.places.get_mut(&id).into_iter().for_each(|place| place.record_latency(tenant, requests));
        }
    }

    /// A place as of the last interval.
    pub fn view(&self, id: PlaceId) -> Option<PlaceView> {
        self.places.get(&id).map(Place::view)
    }

    /// This host's load of no tenant in a place.
    pub fn unattributed(&self, id: PlaceId) -> Usage {
        self.places.get(&id).map(Place::unattributed).unwrap_or_default()
    }

    /// The pools that a disk is in.
    pub fn pools_of(&self, disk: DiskId) -> &[PoolId] {
        self.pools_of.get(&disk).map_or(&[], Vec::as_slice)
    }

    /// Whether the pool has hosts besides this one.
    pub(crate) fn spans_hosts(&self, id: PlaceId) -> bool {
        matches!(id, PlaceId::Pool(pool) if self.pools.get(&pool).is_some_and(|pool| pool.hosts().nth(1).is_some()))
    }

    pub(crate) fn pool_hosts(&self) -> impl Iterator<Item = NodeId> {
        self.pools.values().flat_map(PoolHosts::hosts)
    }

    /// Takes the hosts of every tenant of this node.
    pub(crate) fn set_tenants(&mut self, tenants: &BTreeMap<TenantId, BTreeSet<NodeId>>) {
        self.pools.values_mut().for_each(|pool| pool.set_tenants(self.own, tenants));
    }

    /// Adds a flow's counts to its tenant's, and returns what one quantum of its charge takes of each place beneath it.
    pub(crate) fn attribute(&mut self, tenant: TenantId, loads: &mut [(DiskId, DiskLoad)]) -> Vec<(PlaceId, f64)> {
        let bytes = self.model.baseline_block.get();
        let read =
            Work::of(Direction::Read, Traffic { requests: 1, bytes, quanta: self.model.quanta(Direction::Read, 1) });
        let mut work = BTreeMap::<PlaceId, Work>::new();
        for (id, load) in loads {
            let Some(disk) = self.disks.get_mut(id) else { continue };
            disk.attribute(tenant, std::mem::take(&mut load.counts));
            for place in places_of(*id, &self.pools_of) {
                *work.entry(place).or_default() += load.work_per_quantum().unwrap_or(read);
            }
        }
        work.into_iter().filter_map(|(id, work)| Some((id, self.places.get(&id)?.units(work)))).collect()
    }

    /// What a tenant's mirror copies take of a place.
    pub(crate) fn mirrored(&self, id: PlaceId, tenant: TenantId) -> f64 {
        self.places.get(&id).map_or(0.0, |place| place.mirrored(tenant))
    }

    pub(crate) fn claim(&mut self, now: Duration, id: PlaceId, tenant: TenantId, claim: Claim) {
        self.places.get_mut(&id).into_iter().for_each(|place| place.claim(now, tenant, claim, self.timing.interval));
    }

    /// The most that a tenant may have of a place on this host, and why.
    pub(crate) fn ceiling(&self, id: PlaceId, tenant: TenantId, terms: Terms) -> (f64, Cause) {
        self.places.get(&id).map_or((f64::INFINITY, Cause::Datasheet), |place| place.ceiling(tenant, terms))
    }

    pub(crate) fn receive(&mut self, now: Duration, sender: NodeId, report: TallyReport) {
        let place = self.places.get(&PlaceId::Pool(report.topic.pool));
        let pool = self.pools.get_mut(&report.topic.pool);
        if let Some(pool) =
            pool.filter(|_| place.is_some_and(|place| place.has_datasheet() == report.topic.has_datasheet))
        {
            pool.receive(now, sender, report);
        }
    }

    /// Works out the ceilings of the next interval, and tells the other hosts of each pool.
    pub(crate) fn resolve(&mut self, now: Duration, gossip: &mut Gossip) {
        for (id, place) in &mut self.places {
            place.measure(now.saturating_sub(self.timing.lease), &self.disks);
            match id {
                PlaceId::Pool(id) => {
                    let Some(pool) = self.pools.get_mut(id) else { continue };
                    place.resolve(now, pool.elsewhere(now));
                    pool.report(now, *id, place, gossip);
                }
                _ => place.resolve(now, Elsewhere::default()),
            }
        }
    }

    pub(crate) fn remove_tenant(&mut self, id: TenantId) {
        self.places.values_mut().for_each(|place| place.remove_tenant(id));
    }
}

/// The places in which a disk's latency tells of congestion. The node is none: its disks have queues of their own.
fn places_of(disk: DiskId, pools_of: &BTreeMap<DiskId, Vec<PoolId>>) -> impl Iterator<Item = PlaceId> {
    pools_of.get(&disk).into_iter().flatten().copied().map(PlaceId::Pool).chain([PlaceId::Disk(disk)])
}
