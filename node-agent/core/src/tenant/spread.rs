//! Spreads a host's grants over its outlets, within the ceiling for each volume and the node's capacity.

use std::collections::BTreeMap;

use crate::controller::Grant;
use crate::divide::{Part, divide};
use crate::outlet::{Allowance, Bottleneck, CLASSES, Class, Outlet, Usage};
use crate::policy::{LANES, Lane, Rates};

/// Idle users of a volume keep this part of its ceiling between them.
const IDLE_USERS: f64 = 0.25;
/// On a contended node, bulk I/O keeps this part of the tenant's capacity.
const BULK_FLOOR: f64 = 0.1;

/// By lane, then by class; absent where the tenant has no limit.
pub(super) type Grants = [Option<[Grant; 2]>; 2];

fn part(outlet: &Outlet, lane: Lane, ceiling: f64) -> Part {
    Part { throttled: outlet.throttled(), usage: outlet.rate().get(lane), peak: outlet.gauge.peak.get(lane), ceiling }
}

/// Each outlet's part of the ceiling of its volume.
fn volume_ceilings(outlets: &[&mut Outlet], per_volume: Rates) -> Vec<Rates> {
    let mut ceilings = vec![Rates::UNLIMITED; outlets.len()];
    if per_volume == Rates::UNLIMITED {
        return ceilings;
    }
    let mut users = BTreeMap::<u64, Vec<usize>>::new();
    for (index, outlet) in outlets.iter().enumerate().filter(|(_, outlet)| outlet.volume != 0) {
        users.entry(outlet.volume).or_default().push(index);
    }
    for (users, lane) in users.values().flat_map(|users| LANES.map(|lane| (users, lane))) {
        let parts: Vec<_> = users.iter().map(|index| part(outlets[*index], lane, f64::INFINITY)).collect();
        let total = per_volume.get(lane);
        for (index, ceiling) in users.iter().zip(divide(total, total * IDLE_USERS, &parts)) {
            *ceilings[*index].get_mut(lane) = ceiling;
        }
    }
    ceilings
}

/// Divides `totals`, with `idle` for the idle, among the outlets of one class.
fn share_out(
    outlets: &[&mut Outlet],
    class: Class,
    ceilings: &[Rates],
    totals: Rates,
    idle: Rates,
    into: &mut [Rates],
) {
    let members = || (0..outlets.len()).filter(|index| outlets[*index].class == class);
    if members().next().is_none() {
        return;
    }
    for lane in LANES {
        let parts: Vec<_> = members().map(|index| part(outlets[index], lane, ceilings[index].get(lane))).collect();
        for (index, rate) in members().zip(divide(totals.get(lane), idle.get(lane), &parts)) {
            *into[index].get_mut(lane) = rate;
        }
    }
}

/// Sets every outlet's allowance. `capacity` is the most utilisation that the tenant may have here.
///
/// Returns what it would use without that bound. While that is nothing, its `last_mix` prices the bound.
pub(super) fn spread(
    outlets: &mut [&mut Outlet],
    grants: &Grants,
    per_volume: Rates,
    capacity: f64,
    last_mix: Usage,
) -> Usage {
    let ceilings = volume_ceilings(outlets, per_volume);
    let of = |class: Class, figure: fn(&Grant) -> f64| {
        Rates::from_fn(|lane| grants[lane as usize].map_or(f64::INFINITY, |grants| figure(&grants[class as usize])))
    };
    let mut budgeted = ceilings.clone();
    let mut steady = ceilings.clone();
    for class in CLASSES {
        let idle = of(class, |grant| grant.idle);
        share_out(outlets, class, &ceilings, of(class, |grant| grant.rate), idle, &mut budgeted);
        share_out(outlets, class, &ceilings, of(class, |grant| grant.steady), idle, &mut steady);
    }
    let appetite = |class: Option<Class>, rates: &[Rates]| -> Usage {
        let members = outlets.iter().zip(rates).filter(|(outlet, _)| class.is_none_or(|class| outlet.class == class));
        members.map(|(outlet, rates)| outlet.pace_under(*rates)).sum()
    };
    let wanted = appetite(None, &budgeted);

    let mut rates = budgeted.clone();
    let whole_mix = if wanted.busy > 0.0 { wanted } else { last_mix };
    if capacity.is_finite() && whole_mix.busy > 0.0 {
        let bulk = appetite(Some(Class::Bulk), &budgeted).busy;
        let mut left = capacity - bulk.min(BULK_FLOOR * capacity);
        for class in [Class::Latency, Class::Bulk] {
            let mix = Some(appetite(Some(class), &budgeted)).filter(|mix| mix.busy > 0.0).unwrap_or(whole_mix);
            // Priced quanta follow utilisation more closely than bytes do when the mix changes.
            let totals = Rates { iops: mix.charge * left / mix.busy, throughput: f64::INFINITY };
            let idle = Rates::from_fn(|lane| totals.get(lane) * IDLE_USERS);
            let own_mix = |(outlet, rates): (&&mut Outlet, &Rates)| {
                let most = outlet.rate().fit(*rates).map_or(rates.iops, |(_, factor)| outlet.rate().charge * factor);
                Rates { iops: most, ..*rates }
            };
            let most: Vec<_> = outlets.iter().zip(&budgeted).map(own_mix).collect();
            let mut shares = most.clone();
            share_out(outlets, class, &most, totals, idle, &mut shares);
            for (index, share) in shares.iter().enumerate().filter(|(index, share)| share.iops < most[*index].iops) {
                rates[index].iops = share.iops;
            }
            left = (capacity - appetite(Some(class), &rates).busy).max(BULK_FLOOR * capacity);
        }
    }

    for (index, outlet) in outlets.iter_mut().enumerate() {
        let rates = rates[index];
        let lane = outlet.rate().fit(rates).map_or(Lane::Iops, |(lane, _)| lane);
        let bottleneck = if rates.get(lane) < budgeted[index].get(lane) {
            Bottleneck::NodeCapacity
        } else if rates.get(lane).is_finite() && rates.get(lane) >= ceilings[index].get(lane) {
            Bottleneck::PerVolume
        } else {
            Bottleneck::TenantLimit
        };
        let steady = Rates::from_fn(|lane| {
            let contended = rates.get(lane) < budgeted[index].get(lane);
            steady[index].get(lane).min(if contended { rates.get(lane) } else { f64::INFINITY })
        });
        outlet.allowance = Allowance { rates, steady, bottleneck };
    }
    wanted
}
