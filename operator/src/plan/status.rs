//! Each tenant's status, from the plan and the agents' reports.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use iorm_crds::{
    Conflict, Mode, NodeTargetSpec, StorageTenantStatus, TargetTenant, TargetVolume, UnenforcedVolume, Usage,
    VolumeCounts, VolumeReport, condition,
};
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::capacity::Load;
use super::conditions::{Conditions, INVALID, UNENFORCED, clip, some_of};
use crate::world::{Target, Tenant, World};

/// The most entries in a status list.
const LISTED: usize = 20;
/// How long an agent may leave a plan unanswered before the volumes that wait for it count as unenforced.
const PATIENCE: SignedDuration = SignedDuration::from_secs(60);

/// What is known of one tenant, gathered node by node.
#[derive(Default)]
struct Tally<'a> {
    nodes: u64,
    volumes: VolumeCounts,
    unenforced: Vec<UnenforcedVolume>,
    usage: Usage,
    observing: bool,
    waiting_for: Vec<&'a str>,
    unknown_hardware: Vec<&'a str>,
    over_reserved: Vec<&'a str>,
    over_limited: Vec<&'a str>,
}

/// What one node's agent has said.
#[derive(Default)]
struct Reports<'a> {
    observed_generation: Option<i64>,
    silent: bool,
    /// By tenant, pod UID and claim.
    volumes: HashMap<[&'a str; 3], &'a VolumeReport>,
}

pub fn tenants(
    world: &World,
    targets: &BTreeMap<String, NodeTargetSpec>,
    loads: &BTreeMap<String, Load>,
    mut conflicts: BTreeMap<&str, BTreeSet<Conflict>>,
    now: Timestamp,
) -> BTreeMap<String, StorageTenantStatus> {
    let starting: HashSet<&str> = world.pods.values().filter(|pod| pod.starting).map(|pod| &*pod.kubelet_uid).collect();
    let mut tallies: HashMap<&str, Tally> = HashMap::new();
    for (node, spec) in targets {
        let stored = world.targets.get(node);
        let reports = stored.map(|target| Reports::of(target, now)).unwrap_or_default();
        for entry in &spec.tenants {
            let tally = tallies.entry(&entry.name).or_default();
            tally.add_node(node, loads.get(node));
            tally.add_volumes(node, entry, &reports, &starting);
        }
        let is_down = reports.silent || world.nodes.get(node).is_none_or(|node| !node.ready);
        for report in stored.iter().filter(|_| !is_down).flat_map(|target| &target.status.tenants) {
            // An agent speaks only for the tenants that its node hosts.
            if spec.tenants.binary_search_by(|entry| entry.name.cmp(&report.name)).is_ok() {
                let usage = &mut tallies.entry(&report.name).or_default().usage;
                usage.iops = usage.iops.saturating_add(report.iops);
                usage.throughput = usage.throughput.saturating_add(report.throughput);
                usage.throttled |= report.throttled;
            }
        }
    }
    let statuses = world.tenants.iter().map(|(name, tenant)| {
        let tally = tallies.remove(name.as_str()).unwrap_or_default();
        (name.clone(), tally.finish(tenant, conflicts.remove(name.as_str()).unwrap_or_default(), now))
    });
    statuses.collect()
}

impl<'a> Reports<'a> {
    fn of(target: &'a Target, now: Timestamp) -> Self {
        Self {
            observed_generation: target.status.observed_generation,
            silent: target.behind_since.is_some_and(|since| now.duration_since(since) > PATIENCE),
            volumes: target.status.volumes.iter().map(|it| ([&*it.tenant, &*it.pod_uid, &*it.claim], it)).collect(),
        }
    }
}

impl<'a> Tally<'a> {
    fn add_node(&mut self, node: &'a str, load: Option<&Load>) {
        self.nodes += 1;
        match load {
            None => self.unknown_hardware.push(node),
            Some(load) if load.reservations > 1.0 => self.over_reserved.push(node),
            Some(load) if load.limits > 1.0 => self.over_limited.push(node),
            Some(_) => {}
        }
    }

    fn add_volumes(&mut self, node: &'a str, entry: &TargetTenant, reports: &Reports, starting: &HashSet<&str>) {
        let applied = reports.observed_generation >= Some(entry.policy_since);
        if !applied {
            self.waiting_for.push(node);
        }
        self.observing = entry.policy.mode == Mode::Observe;
        for volume in entry.volumes.iter().filter(|volume| volume.departed_at.is_none()) {
            self.volumes.total += 1;
            let report = reports.volumes.get(&[&*entry.name, &*volume.pod_uid, &*volume.claim]).filter(|_| applied);
            let (reason, message) = match report {
                Some(_) if self.observing => {
                    self.volumes.unenforced += 1;
                    continue;
                }
                Some(report) if report.enforced => {
                    self.volumes.enforced += 1;
                    continue;
                }
                Some(report) if !is_passing(report, volume, starting) => {
                    (report.reason.as_deref().unwrap_or("Unknown"), report.message.as_deref().unwrap_or_default())
                }
                None if reports.silent => {
                    ("AgentSilent", "the node's agent does not answer its NodeTarget; check that its pod runs")
                }
                _ => {
                    self.volumes.pending += 1;
                    continue;
                }
            };
            self.volumes.unenforced += 1;
            if self.unenforced.len() < LISTED {
                self.unenforced.push(UnenforcedVolume {
                    node: node.to_owned(),
                    namespace: volume.namespace.clone(),
                    pod: volume.pod.clone(),
                    claim: volume.claim.clone(),
                    reason: clip(reason, 64),
                    message: clip(message, 512),
                });
            }
        }
    }

    fn finish(self, tenant: &Tenant, conflicts: BTreeSet<Conflict>, now: Timestamp) -> StorageTenantStatus {
        let mut conditions = Conditions::new(&tenant.status.conditions, tenant.identity.generation, now);
        self.set_ready(&mut conditions, tenant);
        self.set_enforced(&mut conditions);
        conditions.set_conflict(conflicts.first().map(|Conflict { namespace, claim, winner, loser }| {
            let first = format!("Claim {namespace}/{claim} goes to {winner}, which is older, and not to {loser}");
            format!("{first} ({} in all). Narrow spec.selector of one of them.", conflicts.len())
        }));
        self.set_capacity(&mut conditions);
        StorageTenantStatus {
            observed_generation: Some(tenant.identity.generation),
            conditions: conditions.finish(),
            nodes: self.nodes,
            volumes: self.volumes,
            unenforced: self.unenforced,
            conflicts: conflicts.into_iter().take(LISTED).collect(),
            usage: Usage { iops: coarse(self.usage.iops), throughput: coarse(self.usage.throughput), ..self.usage },
        }
    }

    fn set_ready(&self, conditions: &mut Conditions, tenant: &Tenant) {
        let (holds, reason, message) = if let Err(error) = &tenant.checked {
            (false, INVALID, format!("{error}. Running pods keep the last good policy, and new pods get none."))
        } else if !self.waiting_for.is_empty() {
            (false, "WaitingForAgents", format!("Not yet applied on {}.", some_of(&self.waiting_for)))
        } else {
            (true, "Applied", "Every node that hosts the tenant has applied this spec.".into())
        };
        conditions.set(condition::READY, holds, reason, &message);
    }

    fn set_enforced(&self, conditions: &mut Conditions) {
        let VolumeCounts { total, unenforced, pending, .. } = self.volumes;
        let (holds, reason, message) = if total == 0 {
            (Some(false), "NoVolumes", "No running pod uses a volume that belongs to this tenant.".into())
        } else if self.observing {
            (Some(false), "Observing", "spec.mode is Observe, so nothing is throttled.".into())
        } else if let Some(UnenforcedVolume { namespace, claim, reason, message, .. }) = self.unenforced.first() {
            let first = format!("Claim {namespace}/{claim}: {reason}: {message}");
            (Some(false), UNENFORCED, format!("Not enforced on {unenforced} of {total} volumes. {first}"))
        } else if pending > 0 {
            (None, "Pending", format!("Waiting for the pods or agents of {pending} of {total} volumes."))
        } else {
            (Some(true), "AllEnforced", "Every volume is held to the budget.".into())
        };
        conditions.set(condition::ENFORCED, holds, reason, &message);
    }

    fn set_capacity(&self, conditions: &mut Conditions) {
        if self.unknown_hardware.is_empty() {
            conditions.set(condition::HARDWARE_KNOWN, true, "Matched", "Every host has a HardwareGeneration.");
        } else {
            let message = format!(
                "No HardwareGeneration selects {}. The limit holds there, with equal costs and no reservation or \
                 weight. `iorm-agent calibrate` prints a generation.",
                some_of(&self.unknown_hardware)
            );
            conditions.set(condition::HARDWARE_KNOWN, false, "UnknownHardware", &message);
        }
        let excess = |what: &str, nodes: &[&str]| {
            format!(
                "The tenants' {what}, spread evenly, exceed the datasheet of {}. Lower them, or add nodes.",
                some_of(nodes)
            )
        };
        let (holds, reason, message) = if !self.over_reserved.is_empty() {
            (Some(true), "ReservationsExceedCapacity", excess("reservations", &self.over_reserved))
        } else if !self.over_limited.is_empty() {
            (Some(true), "LimitsExceedCapacity", excess("limits", &self.over_limited))
        } else if !self.unknown_hardware.is_empty() {
            (None, "UnknownHardware", "The capacity of some hosts is unknown.".into())
        } else {
            (Some(false), "WithinCapacity", "Every host can deliver its part of each tenant's limit.".into())
        };
        conditions.set(condition::OVERSUBSCRIBED, holds, reason, &message);
    }
}

/// Whether a volume is unenforced only because its pod is on its way in or out.
fn is_passing(report: &VolumeReport, volume: &TargetVolume, starting: &HashSet<&str>) -> bool {
    let reason = report.reason.as_deref().unwrap_or_default();
    starting.contains(&*volume.pod_uid)
        || matches!(reason, "Draining" | "Gone" | "PodEnded")
        || (reason == "NotMounted" && volume.kill_deadline.is_some())
}

/// Two significant digits, so that a steady load is not a stream of writes. It always fits the API's integers.
fn coarse(value: u64) -> u64 {
    let value = value.min(1 << 62);
    let unit = 10u64.pow(value.max(10).ilog10() - 1);
    (value + unit / 2) / unit * unit
}
