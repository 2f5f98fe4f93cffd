//! From a NodeTarget to an assignment: each pod's cgroup and each volume's disk.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;
use std::time::Duration;

use iorm_crds::{Bypass, NodeTargetSpec, SharedFilesystems, TargetVolume, VolumeReport};
use iorm_linux::pods::find_pod_cgroups;
use iorm_linux::storage::Storage;
use k8s_openapi::jiff::Timestamp;

use super::kubelet::{Kubelet, PodVolume};
use super::observed;
use crate::assignment::{Assignment, Placement, PodClaim, TenantAssignment, Unenforced, VolumeAssignment};
use crate::sources::machine::Machine;
use crate::sources::place::{self, reason};

/// Kubelet gives every container this long after its deadline.
const KILL_MARGIN: Duration = Duration::from_secs(2);

/// What has become of one entry of the NodeTarget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Placed,
    /// The volume is there, and the pod's cgroup is not ready. No event will tell when it is.
    AwaitingCgroup,
    Unenforced,
}

/// The result of one look at the machine.
#[derive(Default)]
pub struct Scan {
    pub assignment: Assignment,
    pub outcomes: HashMap<PodVolume, Outcome>,
    /// For each entry, its report as far as the NodeTarget knows it, and its name in the assignment. A volume whose
    /// pod has ended has no name there.
    pub entries: Vec<(VolumeReport, Option<String>)>,
    /// How long until the next pod counts as killed.
    pub next_kill: Option<Duration>,
}

/// Remembers what it has found, since a pod's last I/O comes after its volume has left the mount table.
pub struct Scanner {
    node: String,
    pub kubelet_dir: PathBuf,
    /// By pod UID.
    cgroups: BTreeMap<String, String>,
    /// Volumes that have been placed.
    placed: HashMap<PodVolume, Storage>,
}

impl Scanner {
    pub fn new(node: String, kubelet_dir: PathBuf) -> Self {
        Self { node, kubelet_dir, cgroups: BTreeMap::new(), placed: HashMap::new() }
    }

    pub fn scan(&mut self, spec: &NodeTargetSpec, machine: &Machine, now: Timestamp) -> Scan {
        let kubelet_dir = self.kubelet_dir.clone();
        let kubelet = Kubelet::new(&kubelet_dir, &machine.resolver);
        let (mut found, mut unmounted) = (Vec::new(), HashSet::new());
        for tenant in &spec.tenants {
            for volume in &tenant.volumes {
                let seen = kubelet.storage(volume, tenant.policy.shared_filesystems);
                if seen.as_ref().is_err_and(|why| why.reason == reason::NOT_MOUNTED) {
                    unmounted.insert(PodVolume::of(volume));
                }
                found.push((tenant, volume, self.storage(volume, seen, machine)));
            }
        }
        // The pod that is still running keeps the plain name, if a departed one had the same. Of volumes with one
        // cgroup and disk the first gives its ceiling to all, so a claim comes before ephemeral storage.
        found.sort_by_key(|(_, volume, _)| (volume.departed_at.is_some(), TargetVolume::is_ephemeral(&volume.claim)));
        let mounted = found.iter().filter(|(_, _, storage)| storage.is_ok());
        let observed = spec.observed.iter().flat_map(|tenant| &tenant.pod_uids);
        let uids = mounted.map(|(_, volume, _)| &volume.pod_uid).chain(observed);
        self.find_cgroups(uids.map(String::as_str).collect(), machine);

        let mut scan = Scan::default();
        scan.assignment.hardware.clone_from(&spec.hardware);
        scan.assignment.disks.clone_from(&spec.disks);
        for tenant in &spec.tenants {
            let assigned = TenantAssignment {
                policy: tenant.policy.clone(),
                latency_target: tenant.latency_target_micros.map(Duration::from_micros),
                hosts: tenant.hosts.clone(),
                gate: tenant.gate,
                volumes: Vec::new(),
                burst_limits: tenant.burst_limits,
                unbilled: BTreeSet::new(),
            };
            scan.assignment.tenants.insert(tenant.name.clone(), assigned);
        }
        let mut names = HashSet::new();
        for (tenant, volume, storage) in found {
            let pod_volume = PodVolume::of(volume);
            let Some(assigned) = scan.assignment.tenants.get_mut(&tenant.name) else { continue };
            let is_ephemeral = TargetVolume::is_ephemeral(&volume.claim);
            let sharing = if is_ephemeral { SharedFilesystems::Enforce } else { tenant.policy.shared_filesystems };
            let placement = storage.and_then(|storage| {
                let placement = self.place(&pod_volume, &storage, machine);
                place::skip_shared(placement, &storage, sharing, &mut assigned.unbilled)
            });
            let placement = placement.map(|placement| qualify(placement, volume, &kubelet));
            let until_killed = volume.kill_deadline.as_ref().map(|deadline| until(deadline.0, now));
            scan.next_kill = scan.next_kill.into_iter().chain(until_killed.flatten()).min();
            let killed = until_killed == Some(None);
            // Kubelet unmounts a pod's volumes after its last container and before it removes the cgroup. That tells
            // of the ends that the operator cannot foresee, such as an eviction.
            let pod_ending = !volume.may_restart || (placement.is_ok() && unmounted.contains(&pod_volume));

            let reason = placement.as_ref().err().map(|why| why.reason);
            let ended = matches!(reason, Some(reason::NOT_MOUNTED | reason::CGROUP_NOT_FOUND))
                && (killed || volume.departed_at.is_some() || self.placed.contains_key(&pod_volume));
            let outcome = match reason {
                None => Outcome::Placed,
                Some(reason::CGROUP_NOT_FOUND | reason::NO_IO_CONTROLLER) if !ended && machine.hierarchy.is_some() => {
                    Outcome::AwaitingCgroup
                }
                Some(_) => Outcome::Unenforced,
            };
            scan.outcomes.insert(pod_volume, outcome);

            let name = (!ended).then(|| unique_name(volume, &mut names));
            if let Some(name) = &name {
                let TargetVolume { namespace, pod, claim, persistent_volume, class, .. } = volume.clone();
                assigned.volumes.push(VolumeAssignment {
                    name: name.clone(),
                    volume: if is_ephemeral { volume.pod_uid.clone() } else { persistent_volume },
                    pod: Some(PodClaim { namespace, pod, claim }),
                    class,
                    ceiling: tenant.ceiling(volume),
                    killed,
                    pod_ending,
                    placement,
                });
            }
            scan.entries.push((blank_report(&tenant.name, volume), name));
        }
        observed::assign(&spec.observed, &self.node, &self.cgroups, &kubelet, &mut scan.assignment);
        self.placed.retain(|pod_volume, _| scan.outcomes.contains_key(pod_volume));
        scan
    }

    fn storage(
        &self,
        volume: &TargetVolume,
        seen: Result<Storage, Unenforced>,
        machine: &Machine,
    ) -> Result<Storage, Unenforced> {
        if volume.system {
            let message = "the pod is a CSI node plugin or an iorm agent, and a limit on it could hang other pods' \
                           mounts; take its claim out of the tenant's selector";
            return Err(Unenforced::because(reason::SYSTEM_POD, message));
        }
        seen.or_else(|why| {
            let before = self.placed.get(&PodVolume::of(volume)).filter(|_| why.reason == reason::NOT_MOUNTED);
            before.filter(|storage| machine.resolver.is_attached(&storage.disk)).cloned().ok_or(why)
        })
    }

    fn find_cgroups(&mut self, mut uids: BTreeSet<&str>, machine: &Machine) {
        let Some(hierarchy) = &machine.hierarchy else { return };
        self.cgroups.retain(|uid, cgroup| hierarchy.path(cgroup).is_dir() && uids.remove(uid.as_str()));
        self.cgroups.extend(find_pod_cgroups(hierarchy.root(), &uids));
    }

    fn place(&mut self, pod_volume: &PodVolume, storage: &Storage, machine: &Machine) -> Result<Placement, Unenforced> {
        let hierarchy = place::usable(machine.hierarchy.as_ref())?;
        let cgroup = self.cgroups.get(&pod_volume.pod_uid).ok_or_else(|| {
            let message = format!(
                "the pod has no cgroup under {:?}; if it is running, mount the host's /sys/fs/cgroup there, and leave \
                 kubelet's cgroupsPerQOS on",
                hierarchy.root()
            );
            Unenforced::because(reason::CGROUP_NOT_FOUND, message)
        })?;
        let placement = place::place(hierarchy, cgroup, storage, &machine.resolver)?;
        self.placed.insert(pod_volume.clone(), storage.clone());
        Ok(placement)
    }
}

/// Adds what only Kubernetes knows of why the limit may miss the volume's I/O.
fn qualify(placement: Placement, volume: &TargetVolume, kubelet: &Kubelet) -> Placement {
    let bypass = volume.bypass.map(Bypass::explain).map(|(reason, message)| Unenforced::because(reason, message));
    let caveats = placement.caveat.into_iter().chain(kubelet.caveat(volume).map(str::to_owned));
    let caveat = caveats.reduce(|first, second| format!("{first}; {second}"));
    Placement { leak: bypass.or(placement.leak), caveat, ..placement }
}

/// The time left until a pod with this deadline counts as killed; none if it does.
fn until(deadline: Timestamp, now: Timestamp) -> Option<Duration> {
    let moment = deadline.checked_add(KILL_MARGIN).unwrap_or(Timestamp::MAX);
    Duration::try_from(moment.duration_since(now)).ok()
}

fn unique_name(volume: &TargetVolume, taken: &mut HashSet<String>) -> String {
    let plain = format!("{}/{}/{}", volume.namespace, volume.pod, volume.claim);
    if taken.insert(plain.clone()) { plain } else { format!("{plain}/{}/{}", volume.pod_uid, volume.persistent_volume) }
}

fn blank_report(tenant: &str, volume: &TargetVolume) -> VolumeReport {
    let TargetVolume { namespace, pod, pod_uid, claim, .. } = volume.clone();
    VolumeReport { tenant: tenant.to_owned(), namespace, pod, pod_uid, claim, ..VolumeReport::default() }
}
