//! One physical disk: who uses it, what belongs to no tenant, and what each tenant may have.
//!
//! Its unit is the whole of its datasheet. Without a datasheet it is one quantum a second.

use std::collections::BTreeMap;
use std::time::Duration;

use super::claim::{Claim, Claimant, Terms};
use super::contention::Contention;
use super::histogram::Sample;
use super::latency::{LatencyController, LatencyView, Load};
use super::load::Counts;
use crate::cost::{CostModel, Direction, Prices, Quanta, Traffic};
use crate::ids::TenantId;
use crate::keyed::{DIRECTIONS, PerDirection};
use crate::policy::FLOOR_IOPS;
use crate::usage::Usage;

/// Unattributed load is smoothed over this time. Tenants' requests are counted when they are issued and the disk's
/// when they end, so their difference is noisy.
const SMOOTHING: Duration = Duration::from_millis(800);
/// The disk counts each piece of a request that was split. So requests count as unattributed only as far as there are
/// this many unattributed bytes for each.
const SMALLEST_REQUEST: f64 = 4096.0;

/// Why a disk holds a tenant back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Its tenants ask for more than its datasheet gives.
    Datasheet,
    /// Another tenant's latency target.
    LatencyTarget,
}

/// A physical disk as of its last sample. In each `Usage`, `busy` is the part of the disk's own datasheet.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskView {
    /// Whether it has a datasheet.
    pub has_datasheet: bool,
    /// The load of no tenant.
    pub unattributed: Usage,
    /// Why it holds tenants back, if it does.
    pub contended_by: Option<Cause>,
    /// Its tenants.
    pub tenants: BTreeMap<TenantId, DiskTenantView>,
}

/// One tenant on one physical disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DiskTenantView {
    /// What it uses, with mirror copies.
    pub usage: Usage,
    /// Absent if it has no latency target, or no latency has been recorded.
    pub latency: Option<LatencyView>,
}

#[derive(Clone, Debug, Default)]
struct DiskTenant {
    counts: Counts,
    /// In the last sample, with `busy` in the disk's unit.
    charged: Usage,
    mirrored: Usage,
    claimant: Claimant,
    latency: Option<LatencyController>,
    /// The lowest ceiling that other tenants' latency targets set.
    latency_ceiling: Option<f64>,
    /// The tenant whose target sets it.
    slowed_for: Option<TenantId>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Disk {
    model: CostModel,
    tenants: BTreeMap<TenantId, DiskTenant>,
    /// A second, smoothed, and negative where the tenants' counts ran ahead.
    unattributed_requests: PerDirection<f64>,
    unattributed_bytes: PerDirection<f64>,
    contention: Contention,
}

impl Disk {
    pub fn set_model(&mut self, model: CostModel) {
        if std::mem::replace(&mut self.model, model) != model {
            // The unit has changed, and with it all that was learned.
            *self = Self { model, ..Self::default() };
        }
    }

    pub fn prices(&self) -> Prices {
        self.model.utilization_prices().unwrap_or(Prices::EQUAL)
    }

    /// Whether anything can make it hold a tenant back.
    pub fn is_governed(&self) -> bool {
        self.model.datasheet.is_some() || self.tenants.values().any(|tenant| tenant.latency.is_some())
    }

    pub fn retain_tenants(&mut self, mut stays: impl FnMut(TenantId) -> bool) {
        self.tenants.retain(|id, _| stays(*id));
    }

    pub fn attribute(&mut self, tenant: TenantId, counts: &Counts) {
        self.tenants.entry(tenant).or_default().counts.add(counts);
    }

    pub fn record_latency(&mut self, now: Duration, tenant: TenantId, sample: Sample) {
        self.tenants.entry(tenant).or_default().latency.get_or_insert_default().record(now, sample);
    }

    /// Takes all that the disk did in `elapsed`, and sets it against what the tenants did.
    pub fn record(&mut self, elapsed: Duration, total: PerDirection<Traffic>) {
        let (prices, per_second) = (self.prices(), elapsed.as_secs_f64().max(1e-3).recip());
        let mut attributed = Counts::default();
        for tenant in self.tenants.values_mut() {
            let counts = std::mem::take(&mut tenant.counts);
            attributed.add(&counts);
            let usage = |quanta: Quanta, bytes| Usage { charge: quanta.total() as f64, bytes, busy: prices.of(quanta) };
            tenant.charged = usage(counts.charged, counts.bytes.iter().map(|bytes| *bytes as f64).sum()) * per_second;
            tenant.mirrored = usage(counts.mirrored, 0.0) * per_second;
        }
        let weight = 1.0 - (-elapsed.div_duration_f64(SMOOTHING)).exp();
        let smooth = |rate: &mut f64, total: u64, attributed: u64| {
            *rate += weight * ((total as f64 - attributed as f64) * per_second - *rate);
        };
        for direction in DIRECTIONS {
            smooth(
                &mut self.unattributed_requests[direction],
                total[direction].requests,
                attributed.requests[direction],
            );
            smooth(&mut self.unattributed_bytes[direction], total[direction].bytes, attributed.bytes[direction]);
        }
    }

    /// The quanta and the bytes a second of no tenant.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the casts saturate, also at zero")]
    pub fn unattributed(&self) -> (Quanta, u64) {
        let of = |direction: Direction| {
            let bytes = self.unattributed_bytes[direction];
            let requests = self.unattributed_requests[direction].min(bytes / SMALLEST_REQUEST);
            (self.model.estimate(direction, requests as u64, bytes as u64), bytes as u64)
        };
        let PerDirection { read, write } = PerDirection::from_fn(of);
        (read.0 + write.0, read.1.saturating_add(write.1))
    }

    pub fn claim(&mut self, now: Duration, id: TenantId, claim: Claim, interval: Duration) {
        let tenant = self.tenants.entry(id).or_default();
        tenant.claimant.update(now, Claim { fixed: claim.fixed + tenant.mirrored.busy, ..claim }, interval);
    }

    /// The most that a tenant may have, and why.
    pub fn ceiling(&self, tenant: TenantId, terms: Terms) -> (f64, Cause) {
        let by_datasheet = self.contention.ceiling(terms);
        match self.tenants.get(&tenant).and_then(|tenant| tenant.latency_ceiling) {
            Some(ceiling) if ceiling < by_datasheet => (ceiling, Cause::LatencyTarget),
            _ => (by_datasheet, Cause::Datasheet),
        }
    }

    /// Works out the ceilings of the next interval.
    pub fn resolve(&mut self, now: Duration, targets: &BTreeMap<TenantId, Duration>) {
        if self.model.datasheet.is_some() {
            let claims: Vec<_> = self.tenants.values().map(|tenant| tenant.claimant.claim).collect();
            self.contention = Contention::of_datasheet(&claims, self.prices().of(self.unattributed().0));
        }
        let mut ceilings = BTreeMap::<TenantId, (f64, TenantId)>::new();
        let measured = self.tenants.iter().filter(|(_, tenant)| tenant.latency.is_some());
        for protected in measured.map(|(id, _)| *id).collect::<Vec<_>>() {
            for (slowed, ceiling) in self.protect(now, protected, targets) {
                if ceilings.get(&slowed).is_none_or(|(lowest, _)| ceiling < *lowest) {
                    ceilings.insert(slowed, (ceiling, protected));
                }
            }
        }
        for (id, tenant) in &mut self.tenants {
            (tenant.latency_ceiling, tenant.slowed_for) = ceilings.get(id).copied().unzip();
        }
    }

    /// The ceilings that one tenant's latency target sets for the others.
    fn protect(&mut self, now: Duration, id: TenantId, targets: &BTreeMap<TenantId, Duration>) -> Vec<(TenantId, f64)> {
        let own = self.tenants.get(&id).map_or(0.0, |tenant| tenant.charged.busy);
        // A target of its own is no licence for a heavy tenant to slow a lighter one that has a target too.
        let can_be_slowed = |(other, tenant): &(&TenantId, &DiskTenant)| {
            let claim = tenant.claimant.claim;
            **other != id && claim.terms.weight > 0.0 && (tenant.latency.is_none() || tenant.charged.busy > own)
        };
        let others: Vec<_> = self.tenants.iter().filter(can_be_slowed).collect();
        let reducible = |tenant: &DiskTenant| {
            let floor = FLOOR_IOPS * tenant.charged.busy / tenant.charged.charge.max(1.0);
            (tenant.charged.busy - 1.2 * tenant.claimant.claim.terms.reservation.max(floor)).max(0.0)
        };
        let load = Load {
            own,
            others: others.iter().map(|(_, tenant)| tenant.charged.busy).sum(),
            reducible: others.iter().map(|(_, tenant)| reducible(tenant)).sum(),
            binding: others.iter().any(|(other, tenant)| {
                let claim = tenant.claimant.claim;
                tenant.slowed_for == Some(id)
                    && claim.held
                    && self.ceiling(**other, claim.terms).1 == Cause::LatencyTarget
            }),
        };
        let (ids, claims): (Vec<_>, Vec<_>) = others.iter().map(|(id, tenant)| (**id, tenant.claimant.claim)).unzip();
        let Some(tenant) = self.tenants.get_mut(&id) else { return Vec::new() };
        let Some((controller, target)) = tenant.latency.as_mut().zip(targets.get(&id)) else {
            tenant.latency = None;
            return Vec::new();
        };
        let Some(allowance) = controller.step(now, *target, load) else { return Vec::new() };
        let contention = Contention::above_reservations(&claims, allowance);
        // A neighbour that wakes is held at once, and not only when its claim has been weighed.
        let ceiling = |claim: &Claim| contention.ceiling(claim.terms).min(allowance.max(claim.terms.reservation));
        ids.into_iter().zip(claims.iter().map(ceiling)).collect()
    }

    pub fn view(&self) -> DiskView {
        let has_datasheet = self.model.datasheet.is_some();
        let shown = |usage: Usage| Usage { busy: if has_datasheet { usage.busy } else { 0.0 }, ..usage };
        let (quanta, bytes) = self.unattributed();
        let unattributed = Usage { charge: quanta.total() as f64, bytes: bytes as f64, busy: self.prices().of(quanta) };
        let held = self.tenants.iter().find(|(_, tenant)| tenant.claimant.claim.held);
        let tenant_view = |tenant: &DiskTenant| DiskTenantView {
            usage: shown(tenant.charged + tenant.mirrored),
            latency: tenant.latency.as_ref().map(LatencyController::view),
        };
        DiskView {
            has_datasheet,
            unattributed: shown(unattributed),
            contended_by: held.map(|(id, tenant)| self.ceiling(*id, tenant.claimant.claim.terms).1),
            tenants: self.tenants.iter().map(|(id, tenant)| (*id, tenant_view(tenant))).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The unattributed quanta a second, when the disk and one tenant read this many requests and KiB a second.
    fn unattributed(disk: (u64, u64), tenant: (u64, u64)) -> u64 {
        let mut state = Disk::default();
        for _ in 0..20 {
            let counts =
                Counts { requests: [tenant.0, 0].into(), bytes: [tenant.1 << 10, 0].into(), ..Counts::default() };
            state.attribute(TenantId::of("acme"), &counts);
            let read = Traffic { requests: disk.0, bytes: disk.1 << 10, ..Traffic::default() };
            state.record(Duration::from_secs(1), [read, Traffic::default()].into());
        }
        state.unattributed().0.total()
    }

    #[test]
    fn what_no_tenant_did_is_unattributed() {
        assert!((99..=100).contains(&unattributed((300, 2400), (200, 1600))));
    }

    #[test]
    fn the_pieces_of_a_tenants_large_requests_are_not() {
        assert_eq!(unattributed((80, 10_240), (10, 10_240)), 0);
    }
}
