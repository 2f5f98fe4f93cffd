//! The operator's Prometheus metrics. Gauges are made at scrape time, so they vanish with their tenant or node.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use iorm_crds::VolumeCounts;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::plan::{Load, Plan};

/// Every value is a constant or an object's name, so none needs escaping.
type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge<f64, AtomicU64>>;

pub struct Metrics {
    plan_duration: Histogram,
    writes: Family<Labels, Counter>,
    watch_errors: Family<Labels, Counter>,
    /// `None` on a replica that does not lead.
    latest: Mutex<Option<Summary>>,
}

struct Summary {
    tenants: Vec<TenantSummary>,
    loads: Vec<(String, Load)>,
    silent: BTreeMap<String, bool>,
}

struct TenantSummary {
    name: String,
    volumes: VolumeCounts,
    conditions: Vec<(String, bool)>,
}

impl Default for Metrics {
    fn default() -> Self {
        let writes = Family::<Labels, Counter>::default();
        // A counter that starts at zero shows its first increase.
        for (part, succeeded) in [("spec", true), ("spec", false), ("status", true), ("status", false)] {
            writes.get_or_create_owned(&write_labels(part, succeeded));
        }
        Self {
            plan_duration: Histogram::new(exponential_buckets(0.001, 4.0, 7)),
            writes,
            watch_errors: Family::default(),
            latest: Mutex::default(),
        }
    }
}

fn write_labels(part: &str, succeeded: bool) -> Labels {
    vec![("part", part.into()), ("result", if succeeded { "ok" } else { "error" }.into())]
}

impl Metrics {
    pub fn planned(&self, plan: &Plan, took: Duration) {
        self.plan_duration.observe(took.as_secs_f64());
        let tenants = plan.tenants.iter().map(|(name, status)| TenantSummary {
            name: name.clone(),
            volumes: status.volumes,
            conditions: status.conditions.iter().map(|it| (it.type_.clone(), it.status == "True")).collect(),
        });
        let loads = plan.loads.iter().map(|(node, load)| (node.clone(), *load)).collect();
        *self.latest.lock() = Some(Summary { tenants: tenants.collect(), loads, silent: plan.silent.clone() });
    }

    pub fn stand_by(&self) {
        *self.latest.lock() = None;
    }

    pub fn wrote(&self, part: &str, succeeded: bool) {
        self.writes.get_or_create(&write_labels(part, succeeded)).inc();
    }

    pub fn watch_failed(&self, resource: &str) {
        self.watch_errors.get_or_create(&vec![("resource", resource.into())]).inc();
    }

    pub fn encode(&self) -> String {
        let mut registry = Registry::with_prefix("iorm_operator");
        registry.register("plan_duration_seconds", "The time that one plan takes", self.plan_duration.clone());
        registry.register("writes", "Writes of NodeTarget specs and of statuses", self.writes.clone());
        registry.register("watch_errors", "Failures of a list or a watch", self.watch_errors.clone());
        let latest = self.latest.lock();
        registry.register(
            "leader",
            "Whether this replica plans and writes",
            ConstGauge::new(i64::from(latest.is_some())),
        );
        if let Some(summary) = &*latest {
            summary.register(&mut registry);
        }
        drop(latest);
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}

impl Summary {
    fn register(&self, registry: &mut Registry) {
        let [volumes, conditions, limits, reservations, silent]: [Gauges; 5] = Default::default();
        for tenant in &self.tenants {
            let labels = |key, value: &str| vec![("tenant", tenant.name.clone()), (key, value.to_owned())];
            let VolumeCounts { enforced, unenforced, pending, .. } = tenant.volumes;
            for (state, count) in [("enforced", enforced), ("unenforced", unenforced), ("pending", pending)] {
                volumes.get_or_create(&labels("state", state)).set(count as f64);
            }
            for (type_, holds) in &tenant.conditions {
                conditions.get_or_create(&labels("type", type_)).set(f64::from(*holds));
            }
        }
        for (node, load) in &self.loads {
            let labels = vec![("target", node.clone())];
            limits.get_or_create(&labels).set(load.limits);
            reservations.get_or_create(&labels).set(load.reservations);
        }
        for (node, is_silent) in &self.silent {
            silent.get_or_create(&vec![("target", node.clone())]).set(f64::from(*is_silent));
        }
        registry.register("agent_silent", "Whether the last report of a node that hosts tenants has expired", silent);
        registry.register("tenant_volumes", "A tenant's volumes by state", volumes);
        registry.register("tenant_condition", "Whether a tenant's condition is True", conditions);
        registry.register("node_limits_ratio", "Limits, spread evenly, over the node's capacity", limits);
        registry.register(
            "node_reservations_ratio",
            "Reservations, spread evenly, over the node's capacity",
            reservations,
        );
    }
}
