//! One tenant's sites on this node, and its turn in the control loop.

use std::collections::BTreeMap;
use std::mem::take;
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
        sample(&mut self.sites, now, setup, kernel, &mut count);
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

/// Samples every site. What a pod has paid in advance covers its flush on whichever disk that comes.
fn sample(
    sites: &mut BTreeMap<SiteKey, Site>,
    now: Duration,
    setup: Setup,
    kernel: &mut Kernel,
    mut count: impl FnMut(Traffic, bool),
) {
    let mut sites: Vec<_> = sites.iter_mut().collect();
    for pod in sites.chunk_by_mut(|(one, _), (other, _)| one.cgroup == other.cgroup) {
        let mut prepaid = pod.iter_mut().map(|(_, site)| take(&mut site.prepaid)).fold(0, u64::saturating_add);
        pod.iter_mut().for_each(|(_, site)| site.sample(now, setup, &mut prepaid, kernel, &mut count));
        pod[0].1.prepaid = prepaid;
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use iorm_core::cost::CostModel;
    use iorm_crds::VolumeClass;
    use iorm_linux::cgroup::Hierarchy;

    use super::*;

    #[test]
    fn case_5_a_pod_with_two_disks_pays_for_its_dirty_data_once() {
        const DIRTY: u64 = 8 << 20;
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| fs::write(root.path().join(name), text).unwrap();
        fs::create_dir(root.path().join("pod")).unwrap();
        write("cgroup.controllers", "io\n");
        write("pod/io.max", "");
        write("pod/io.stat", "");
        write("pod/cgroup.events", "populated 0\n");
        write("pod/memory.stat", &format!("anon 0\nfile_dirty {DIRTY}\nfile_writeback 0\n"));

        let model = CostModel::default();
        let policy = serde_json::from_str(r#"{"limits": {"iops": 100}}"#).unwrap();
        let setup = iorm_policy::setup(model, &policy, Duration::from_millis(200));
        let mut kernel = Kernel::new(Hierarchy::detect(root.path()), model, false);
        kernel.bound =
            ["7:0", "7:1"].map(|disk| SiteKey { cgroup: "/pod".into(), device: disk.parse().unwrap() }).into();
        let spec = SiteSpec { class: VolumeClass::Bulk, volume: 1, is_pod: true, killed: false };
        let mut tenant = Tenant::new("acme", setup);
        tenant.update(setup, true, false, kernel.bound.iter().map(|key| (key.clone(), spec)).collect());
        let prepaid = |tenant: &Tenant| tenant.sites.values().map(|site| site.prepaid).sum::<u64>();

        tenant.refresh(Duration::ZERO, &mut kernel);
        assert!(tenant.sites.values().all(Site::is_lifted));
        assert_eq!(prepaid(&tenant), DIRTY);

        write("pod/io.stat", &format!("7:1 rbytes=0 wbytes={} rios=0 wios=6 dbytes=0 dios=0\n", DIRTY / 4 * 3));
        sample(&mut tenant.sites, Duration::from_millis(200), setup, &mut kernel, |_, _| ());
        assert_eq!(prepaid(&tenant), DIRTY / 4);
    }
}
