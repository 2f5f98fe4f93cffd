//! One tenant's sites on this node, and its turn in the control loop.

use std::collections::BTreeMap;
use std::time::Duration;

use iorm_core::actuator::{Setup, Traffic};
use iorm_core::{Node, TenantId};

use super::gate::Gate;
use super::kernel::Kernel;
use super::site::{Site, SiteKey, SiteSpec};
use super::throttle::Throttle;

/// Counts since the tenant arrived on this node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// After pricing.
    pub quanta: f64,
    pub bytes: u64,
    pub mirror_quanta: u64,
    pub throttled_seconds: f64,
}

pub struct Tenant {
    pub name: String,
    pub setup: Setup,
    pub admits_gates: bool,
    pub sites: BTreeMap<SiteKey, Site>,
    pub totals: Totals,
    throttled_since: Option<Duration>,
}

impl Tenant {
    pub fn new(name: &str, setup: Setup) -> Self {
        Self {
            name: name.to_owned(),
            setup,
            admits_gates: false,
            sites: BTreeMap::new(),
            totals: Totals::default(),
            throttled_since: None,
        }
    }

    /// Closes the sites that are not `wanted` as they are. Their limits stay, for the caller to remove or hand on.
    pub fn retain_sites(&mut self, wanted: Option<&BTreeMap<SiteKey, SiteSpec>>, kernel: &mut Kernel) {
        self.sites.retain(|key, site| {
            let spec = wanted.and_then(|wanted| wanted.get(key));
            let stays = spec.is_some_and(|spec| SiteSpec { killed: site.spec.killed, ..*spec } == site.spec);
            if !stays {
                site.close(kernel);
            }
            stays
        });
    }

    /// Takes the sites that are `wanted`. If the tenant is `retuned`, every limit is written anew.
    pub fn update(&mut self, setup: Setup, retuned: bool, admits_gates: bool, wanted: BTreeMap<SiteKey, SiteSpec>) {
        (self.setup, self.admits_gates) = (setup, admits_gates);
        for (key, spec) in wanted {
            let site = self.sites.entry(key.clone()).or_insert_with(|| Site::new(key, spec));
            site.stale |= std::mem::replace(&mut site.spec, spec) != spec;
            if retuned {
                site.reconfigure(setup);
            }
        }
    }

    /// Refreshes the stale sites, and says whether the tenant needs a step for that.
    pub fn refresh(&mut self, now: Duration, kernel: &mut Kernel) -> bool {
        let mut changed = false;
        for site in self.sites.values_mut().filter(|site| site.stale) {
            let state = |site: &Site| (site.throttles.keys().copied().collect::<Vec<_>>(), site.is_lifted());
            let before = state(site);
            site.refresh(now, self.setup, kernel);
            changed |= state(site) != before;
        }
        changed
    }

    /// Counters in, limits out.
    pub fn step(&mut self, now: Duration, id: TenantId, gates: &mut [Gate], node: &mut Node, kernel: &mut Kernel) {
        let setup = self.setup;
        let prices = setup.model.prices(setup.pricing);
        let mut count = |traffic: Traffic, mirrored: bool| {
            if mirrored {
                self.totals.mirror_quanta += traffic.quanta.total();
            } else {
                self.totals.quanta += prices.of(traffic.quanta);
                self.totals.bytes += traffic.bytes;
            }
        };
        self.sites.values_mut().for_each(|site| site.sample(now, setup, kernel, &mut count));
        gates.iter_mut().for_each(|gate| gate.sample(now, setup, &mut count));

        let throttles = self.sites.values_mut().flat_map(|site| site.throttles.values_mut());
        let mut outlets: Vec<_> = throttles
            .map(|throttle| &mut throttle.outlet)
            .chain(gates.iter_mut().map(|gate| &mut gate.outlet))
            .collect();
        let throttled = outlets.iter().any(|outlet| outlet.throttled());
        if let Some(since) = std::mem::replace(&mut self.throttled_since, throttled.then_some(now)) {
            self.totals.throttled_seconds += now.saturating_sub(since).as_secs_f64();
        }
        let stepped = node.step(now, id, &mut outlets);
        if stepped {
            gates.iter().for_each(|gate| gate.enforce(setup));
        }
        self.sites.values_mut().for_each(|site| site.enforce(now, stepped, kernel));
        if self.sites.values().flat_map(|site| site.throttles.values()).any(Throttle::is_deferring) {
            node.revisit(now, id);
        }
    }
}
