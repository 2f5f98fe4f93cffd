//! Corrects the disks that the paths of a pod's volumes lead to, by where its I/O really goes.

use std::collections::{BTreeMap, BTreeSet};

use iorm_crds::{SharedFilesystems, SourceKind, TargetTenant, TargetVolume};
use iorm_linux::DeviceNumber;
use iorm_linux::storage::{Resolver, Storage};

use super::finder::PodDisks;
use super::kubelet::Kubelet;
use crate::assignment::Unenforced;

/// One entry of the NodeTarget, and its disks.
pub struct Entry<'a> {
    pub tenant: &'a TargetTenant,
    pub volume: &'a TargetVolume,
    /// What its path leads to.
    pub storage: Result<Storage, Unenforced>,
    /// The pod does no I/O of its own there, so that disk needs no limit for this entry.
    pub is_unused: bool,
    /// The disks that only the pod's I/O has shown.
    pub found: Vec<Storage>,
}

impl Entry<'_> {
    /// Whether it can lead to disks that no mount table shows. A `hostPath` may have a symbolic link in it, and so may
    /// the runtime's folder.
    pub fn is_open_ended(&self) -> bool {
        let is_enforced_folder = self.volume.source.kind == SourceKind::HostPath
            && self.tenant.policy.shared_filesystems == SharedFilesystems::Enforce;
        !self.volume.system && (self.volume.claim == TargetVolume::CONTAINERS || is_enforced_folder)
    }

    pub fn disk(&self) -> Option<DeviceNumber> {
        self.storage.as_ref().ok().map(|storage| storage.disk.number)
    }
}

/// The entries of each pod that has an open-ended one, by its cgroup. `cgroups` is by pod UID.
pub fn by_pod<'a, 'b, 'c>(
    entries: &'b mut [Entry<'a>],
    cgroups: &'c BTreeMap<String, String>,
) -> BTreeMap<&'c str, Vec<&'b mut Entry<'a>>> {
    let mut pods = BTreeMap::<_, Vec<_>>::new();
    for entry in entries {
        if let Some(cgroup) = cgroups.get(&entry.volume.pod_uid) {
            pods.entry(cgroup.as_str()).or_default().push(entry);
        }
    }
    pods.retain(|_, entries| entries.iter().any(|entry| entry.is_open_ended()));
    pods
}

/// `entries` are those of one pod, with its claims first.
pub fn correct(entries: &mut [&mut Entry], disks: &PodDisks, kubelet: &Kubelet, resolver: &Resolver) {
    for entry in entries.iter_mut() {
        entry.is_unused = entry.storage.as_ref().is_ok_and(|it| it.shared && disks.covered.contains(&it.disk.number));
    }
    let mut unexplained = &disks.used - &entries.iter().filter_map(|entry| entry.disk()).collect::<BTreeSet<_>>();
    if unexplained.is_empty() {
        return;
    }
    let inline = entries.iter().position(|entry| entry.volume.has_inline_volumes());
    let Some(index) = inline.or_else(|| entries.iter().position(|entry| entry.is_open_ended())) else { return };
    let entry = &mut *entries[index];
    // What no tenant bills stays that way: claims of other classes, and ephemeral storage that is only observed.
    let mut unbilled = if inline.is_some() { Vec::new() } else { kubelet.mounted_by(&entry.volume.pod_uid) };
    if entry.volume.claim != TargetVolume::CONTAINERS {
        unbilled.extend([kubelet.empty_dirs(), kubelet.containers()].into_iter().flatten());
    }
    unexplained.retain(|disk| unbilled.iter().all(|storage| storage.disk.number != *disk));
    entry.found = unexplained.into_iter().filter_map(|disk| resolver.filesystem_on(disk)).collect();
    let was_wrong = inline.is_none() && entry.disk().is_none_or(|disk| !disks.used.contains(&disk));
    entry.is_unused |= was_wrong && !entry.found.is_empty();
}
