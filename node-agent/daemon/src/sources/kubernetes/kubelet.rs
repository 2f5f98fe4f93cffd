//! Where kubelet puts a pod's volumes.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use iorm_crds::{SharedFilesystems, SourceKind, TargetVolume, VolumeMode};
use iorm_linux::mountinfo::Mount;
use iorm_linux::storage::{Resolver, Storage, StorageError};

use crate::assignment::Unenforced;
use crate::sources::place::{self, reason};

const CSI: &str = "kubernetes.io~csi";
const ISCSI: &str = "kubernetes.io~iscsi";
const FC: &str = "kubernetes.io~fc";

/// One pod's use of one PersistentVolume.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PodVolume {
    pub pod_uid: String,
    pub volume: String,
}

impl PodVolume {
    pub fn of(volume: &TargetVolume) -> Self {
        Self { pod_uid: volume.pod_uid.clone(), volume: volume.persistent_volume.clone() }
    }

    /// Reads a CSI target path. Only its end counts: the driver may know kubelet's folder by another name.
    pub fn of_target(path: &Path) -> Option<Self> {
        match components(path)?[..] {
            [.., "pods", pod_uid, "volumes", _, volume, "mount"]
            | [.., "volumeDevices", "publish", volume, pod_uid] => {
                Some(Self { pod_uid: pod_uid.to_owned(), volume: volume.to_owned() })
            }
            _ => None,
        }
    }
}

fn components(path: &Path) -> Option<Vec<&str>> {
    path.iter().map(|part| part.to_str()).collect()
}

/// How long ago kubelet first heard of a pod.
pub fn pod_age(kubelet_dir: &Path, pod_uid: &str) -> Option<Duration> {
    let metadata = kubelet_dir.join("pods").join(pod_uid).metadata().ok()?;
    metadata.created().or_else(|_| metadata.modified()).ok()?.elapsed().ok()
}

/// Kubelet's folder at one moment.
pub struct Kubelet<'a> {
    dir: &'a Path,
    resolver: &'a Resolver,
    /// By pod UID, plugin and volume.
    mounts: HashMap<(&'a str, &'a str, &'a str), &'a Mount>,
}

impl<'a> Kubelet<'a> {
    pub fn new(dir: &'a Path, resolver: &'a Resolver) -> Self {
        let volume_at = |point: &'a Path| match components(point.strip_prefix(dir).ok()?)?[..] {
            ["pods", pod_uid, "volumes", CSI, volume, "mount"] => Some((pod_uid, CSI, volume)),
            ["pods", pod_uid, "volumes", plugin, volume] if plugin != CSI => Some((pod_uid, plugin, volume)),
            _ => None,
        };
        let table = resolver.mounts();
        let mounts = table.points().filter_map(|point| Some((volume_at(point)?, table.at(point)?))).collect();
        Self { dir, resolver, mounts }
    }

    /// What a volume is stored on. A mounted filesystem is never touched.
    pub fn storage(&self, volume: &TargetVolume, sharing: SharedFilesystems) -> Result<Storage, Unenforced> {
        match (volume.source.kind, volume.mode) {
            _ if volume.claim == TargetVolume::EMPTY_DIR => self.empty_dirs(),
            _ if volume.claim == TargetVolume::CONTAINERS => self.containers(),
            (SourceKind::Nfs, _) => Err(StorageError::NoBlockDevice("nfs".to_owned()).into()),
            (SourceKind::HostPath, _) => self.host_path(volume.source.path.as_deref().unwrap_or_default(), sharing),
            (_, VolumeMode::Block) => self.raw_block(volume),
            (_, VolumeMode::Filesystem) => self.filesystem(volume),
        }
    }

    /// What every pod's `emptyDir` volumes are stored on.
    pub fn empty_dirs(&self) -> Result<Storage, Unenforced> {
        let mount = self.resolver.mounts().containing(&self.dir.join("pods")).ok_or_else(|| self.not_mounted())?;
        Ok(Storage { shared: true, ..self.resolver.resolve_mount(mount)? })
    }

    /// What every container's own filesystem is stored on.
    pub fn containers(&self) -> Result<Storage, Unenforced> {
        let message = "the container runtime's folder is on no single disk; a disk is limited once the pod uses it";
        self.resolver.resolve_container_root().ok_or_else(|| Unenforced::because(reason::DEVICE_NOT_FOUND, message))
    }

    /// The plugin has to match: a pod can name an `emptyDir` after its PersistentVolume, to pass as its mount.
    fn filesystem(&self, volume: &TargetVolume) -> Result<Storage, Unenforced> {
        let plugins: &[&str] = match volume.source.kind {
            SourceKind::Csi => &[CSI],
            SourceKind::Local => &["kubernetes.io~local-volume"],
            // Kubelet hands the in-tree volumes of the clouds to their CSI drivers.
            _ => &[CSI, ISCSI, FC],
        };
        let mount = |plugin| self.mounts.get(&(volume.pod_uid.as_str(), plugin, volume.persistent_volume.as_str()));
        Ok(self.resolver.resolve_mount(plugins.iter().copied().find_map(mount).ok_or_else(|| self.not_mounted())?)?)
    }

    /// The link in the pod's folder leads into the host's `/dev`, but these are device nodes themselves.
    fn raw_block(&self, volume: &TargetVolume) -> Result<Storage, Unenforced> {
        let TargetVolume { pod_uid, persistent_volume: name, .. } = volume;
        let nodes = match volume.source.kind {
            SourceKind::Local => vec![format!("plugins/kubernetes.io~local-volume/volumeDevices/{name}/{pod_uid}")],
            // Kubelet hands the in-tree volumes of the clouds to their CSI drivers, under the same name.
            _ => vec![
                format!("plugins/kubernetes.io/csi/volumeDevices/publish/{name}/{pod_uid}"),
                format!("plugins/kubernetes.io/csi/volumeDevices/{name}/dev/{pod_uid}"),
            ],
        };
        let device = |node: &String| self.resolver.resolve(&self.dir.join(node)).ok().filter(|it| it.folder.is_none());
        nodes.iter().find_map(device).ok_or_else(|| {
            let link = |plugin| self.dir.join(format!("pods/{pod_uid}/volumeDevices/{plugin}/{name}"));
            if volume.source.kind == SourceKind::Other && [ISCSI, FC].iter().any(|plugin| link(plugin).is_symlink()) {
                let message = "the agent cannot find the raw block device of an iscsi or fc volume; use a CSI driver";
                Unenforced::because(reason::DEVICE_NOT_FOUND, message)
            } else {
                self.not_mounted()
            }
        })
    }

    /// What the volumes that kubelet has mounted for a pod are stored on, whoever's they are.
    pub fn mounted_by(&self, pod_uid: &str) -> Vec<Storage> {
        let mounts = self.mounts.iter().filter(|((uid, ..), _)| *uid == pod_uid);
        mounts.filter_map(|(_, mount)| self.resolver.resolve_mount(mount).ok()).collect()
    }

    /// Kubelet mounts nothing for these.
    fn host_path(&self, path: &str, sharing: SharedFilesystems) -> Result<Storage, Unenforced> {
        match self.resolver.resolve_on_host(Path::new(path)) {
            Ok(storage) => Ok(storage),
            Err(_) if sharing == SharedFilesystems::Skip => Err(place::shared_filesystem()),
            Err(error) => Err(error.into()),
        }
    }

    fn not_mounted(&self) -> Unenforced {
        let message = format!(
            "kubelet has not mounted the volume under {:?}; if the pod is running, set --kubelet-dir to kubelet's root \
             folder, and mount that with HostToContainer propagation",
            self.dir
        );
        Unenforced::because(reason::NOT_MOUNTED, message)
    }
}
