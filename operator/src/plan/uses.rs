//! Which pod uses which volume on which node, whoever's it is.
//!
//! A tenant can delete its pod's or its claim's object while the processes run on and the volume stays mounted. So
//! a use that a NodeTarget lists outlives both objects.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use iorm_crds::{Bypass, TargetVolume, VolumeReport};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::conditions::stamp;
use super::system;
use crate::world::{Pod, World};

/// How long a departed pod's volumes stay listed at the least.
pub const DEPARTED_RETENTION: SignedDuration = SignedDuration::from_secs(30);

/// How many volumes of one namespace a node lists for pods that do not run. A tenant can bind any number of those to a
/// node, and would lose its limit there if they filled the NodeTarget.
const MAX_WAITING: usize = 250;

pub struct Use<'a> {
    pub node: &'a str,
    pub volume: TargetVolume,
    /// The budget under which the stored NodeTarget lists it.
    pub listed_under: Option<&'a str>,
}

/// A pod's ephemeral storage counts as a use if `bills_ephemeral` says so, or if it is listed already.
pub fn find<'a>(
    world: &'a World,
    own_namespace: &str,
    bills_ephemeral: impl Fn(&Pod) -> bool,
    now: Timestamp,
) -> Vec<Use<'a>> {
    let mut listed = listed(world);
    let last_bound = LazyCell::new(|| last_bound(world));
    let mut uses = Vec::new();
    // A pod can name any node, and one that does not exist must not become a host.
    for pod in
        world.pods.values().filter(|it| world.nodes.contains_key(&it.node) || world.targets.contains_key(&it.node))
    {
        for claim in &pod.claims {
            let mut found = listed.remove(&(&*pod.node, &*pod.kubelet_uid, &**claim)).unwrap_or_default();
            // Once the pod runs, a new claim of the same name changes nothing about what it has mounted.
            if pod.starting || found.is_empty() {
                let key = format!("{}/{claim}", pod.namespace);
                let name = bound(world, &key).or_else(|| (!pod.starting).then(|| last_bound.get(&*key).copied())?);
                if let Some(name) = name.filter(|name| found.iter().all(|it| it.volume.persistent_volume != *name)) {
                    found.push(new_use(pod, claim, name));
                }
            }
            uses.extend(found.into_iter().map(|used| refresh(world, own_namespace, pod, used)));
        }
        for &part in pod.ephemeral {
            let found = listed.remove(&(&*pod.node, &*pod.kubelet_uid, part)).and_then(|mut found| found.pop());
            let found = found.or_else(|| bills_ephemeral(pod).then(|| new_use(pod, part, part)));
            uses.extend(found.map(|used| refresh(world, own_namespace, pod, used)));
        }
    }
    let mut departed: Vec<_> = listed.into_iter().collect();
    departed.sort_by_key(|(key, _)| *key);
    for mut used in departed.into_iter().flat_map(|(_, uses)| uses) {
        used.volume.may_restart = false;
        used.volume.departed_at.get_or_insert_with(|| stamp(now));
        uses.push(used);
    }
    uses.retain(|used| {
        let departed_at = used.volume.departed_at.as_ref();
        departed_at.is_none_or(|time| now.duration_since(time.0) <= DEPARTED_RETENTION || is_still_mounted(world, used))
    });
    bound_waiting(world, &mut uses);
    uses
}

fn bound_waiting(world: &World, uses: &mut Vec<Use>) {
    let starting: HashSet<_> = world.pods.values().filter(|pod| pod.starting).map(|pod| &pod.kubelet_uid).collect();
    let mut counts = HashMap::<_, usize>::new();
    uses.retain(|used| {
        if used.volume.departed_at.is_none() && !starting.contains(&used.volume.pod_uid) {
            return true;
        }
        let count = counts.entry((used.node, used.volume.namespace.clone())).or_default();
        *count += 1;
        *count <= MAX_WAITING || is_still_mounted(world, used)
    });
}

/// What the stored NodeTargets list, by node, pod UID and claim.
fn listed(world: &World) -> HashMap<(&str, &str, &str), Vec<Use<'_>>> {
    let mut listed: HashMap<_, Vec<_>> = HashMap::new();
    for (node, target) in &world.targets {
        for tenant in target.spec.iter().flat_map(|spec| &spec.tenants) {
            for volume in &tenant.volumes {
                let used = Use { node, volume: volume.clone(), listed_under: Some(&tenant.name) };
                listed
                    .entry((&**node, &*volume.pod_uid, &*volume.claim))
                    .or_insert_with(|| Vec::with_capacity(1))
                    .push(used);
            }
        }
    }
    listed
}

/// The claim's volume, if the volume agrees: a claim may name any volume it likes.
fn bound<'a>(world: &'a World, claim: &str) -> Option<&'a str> {
    let name = world.claims.get(claim)?.volume.as_deref()?;
    (world.volumes.get(name)?.claim.as_deref() == Some(claim)).then_some(name)
}

/// For each claim's name, the newest volume that points to it. The pointer stays after the claim is deleted.
fn last_bound(world: &World) -> HashMap<&str, &str> {
    let mut volumes: Vec<_> = world.volumes.iter().collect();
    volumes.sort_by_key(|(_, volume)| volume.created);
    volumes.into_iter().filter_map(|(name, volume)| Some((volume.claim.as_deref()?, name.as_str()))).collect()
}

fn new_use<'a>(pod: &'a Pod, claim: &str, persistent_volume: &str) -> Use<'a> {
    let volume = TargetVolume {
        namespace: pod.namespace.clone(),
        pod: pod.name.clone(),
        pod_uid: pod.kubelet_uid.clone(),
        claim: claim.to_owned(),
        persistent_volume: persistent_volume.to_owned(),
        ..TargetVolume::default()
    };
    Use { node: &pod.node, volume, listed_under: None }
}

fn refresh<'a>(world: &World, own_namespace: &str, pod: &Pod, mut used: Use<'a>) -> Use<'a> {
    let entry = &mut used.volume;
    if let Some(volume) = world.volumes.get(&entry.persistent_volume) {
        entry.storage_class.clone_from(&volume.storage_class);
        entry.source.clone_from(&volume.source);
        entry.mode = volume.mode;
        entry.capacity = volume.capacity;
    }
    if entry.claim == TargetVolume::CONTAINERS {
        entry.source.kind = pod.inline_volumes;
    }
    entry.system = system::is_exempt(pod, own_namespace);
    entry.bypass = bypass(world, pod, entry.bypass);
    entry.may_restart = pod.may_restart;
    entry.kill_deadline = entry.kill_deadline.take().max(pod.kill_deadline.map(Time));
    entry.departed_at = pod.vanished_at.map(|time| entry.departed_at.take().unwrap_or_else(|| stamp(time)));
    used
}

fn bypass(world: &World, pod: &Pod, before: Option<Bypass>) -> Option<Bypass> {
    if pod.is_hotplug_holder {
        return Some(Bypass::HotplugVolume);
    }
    match world.runtime_classes.get(pod.runtime_class.as_ref()?) {
        Some(class) => class.bypasses_cgroup.then_some(Bypass::SandboxedRuntime),
        // Deleting a class changes nothing for the pods that it started.
        None => before,
    }
}

/// The word of a dead node's agent does not count: its volumes would keep it among the hosts for ever.
fn is_still_mounted(world: &World, used: &Use) -> bool {
    let reports = world.targets.get(used.node).map(|target| target.status.volumes.as_slice()).unwrap_or_default();
    // A volume that leaks is not enforced, and yet has a limit to keep.
    let has_limit = |report: &VolumeReport| report.enforced || report.device.is_some();
    world.nodes.get(used.node).is_some_and(|node| node.ready)
        && reports.iter().any(|it| has_limit(it) && it.pod_uid == used.volume.pod_uid && it.claim == used.volume.claim)
}
