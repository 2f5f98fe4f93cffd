//! The workloads' manifests.

use serde_json::{Value, json};

use crate::{Node, image};

/// Storage for a pod: a filesystem at `/data`, or a raw device at `/dev/data`.
#[derive(Clone, Debug)]
pub struct Volume {
    node: String,
    block: bool,
    /// An entry of a pod's `volumes`.
    entry: Value,
}

impl Volume {
    /// An existing claim on a filesystem on this node.
    pub fn filesystem(node: &Node, claim: &str) -> Self {
        Self::new(node, false, "persistentVolumeClaim", json!({"claimName": claim}))
    }

    /// An existing claim on a raw device on this node.
    pub fn block(node: &Node, claim: &str) -> Self {
        Self { block: true, ..Self::filesystem(node, claim) }
    }

    /// An inline `hostPath` volume on this node.
    pub fn host_path(node: &Node, folder: &str) -> Self {
        Self::new(node, false, "hostPath", json!({"path": folder}))
    }

    /// An `emptyDir` on this node.
    pub fn empty_dir(node: &Node) -> Self {
        Self::new(node, false, "emptyDir", json!({}))
    }

    pub(crate) fn new(node: &Node, block: bool, kind: &str, source: Value) -> Self {
        Self { node: node.name.clone(), block, entry: json!({"name": "data", kind: source}) }
    }

    /// A fio command that writes 8 KiB blocks at random to this volume until it is stopped.
    pub fn fio(&self, options: &str) -> String {
        let file = if self.block { "/dev/data" } else { "/data/file" };
        format!(
            "fio --name=load --filename={file} --size=32M --rw=randwrite --bs=8k --time_based --runtime=1h \
             --thread --disk_util=0 --eta=never {options}"
        )
    }
}

/// A pod with one container of the tools image, called `main`, on the node of its one volume.
#[derive(Clone, Debug)]
pub struct Pod {
    /// The pod's name.
    pub name: String,
    /// The pod's `spec`, for a test to adjust.
    pub spec: Value,
}

impl Pod {
    /// fio's options for direct writes, as fast as they will go.
    pub const DIRECT: &str = "--direct=1 --ioengine=libaio --iodepth=8";

    /// Runs a shell script.
    pub fn shell(name: &str, volume: &Volume, script: &str) -> Self {
        let mut container = json!({"name": "main", "image": image("iorm-tools"), "command": ["sh", "-c", script]});
        if volume.block {
            container["volumeDevices"] = json!([{"name": "data", "devicePath": "/dev/data"}]);
        } else {
            container["volumeMounts"] = json!([{"name": "data", "mountPath": "/data"}]);
        }
        let spec = json!({
            "nodeName": volume.node,
            "automountServiceAccountToken": false,
            "terminationGracePeriodSeconds": 5,
            "containers": [container],
            "volumes": [volume.entry],
        });
        Self { name: name.to_owned(), spec }
    }

    /// Does no I/O, and exits with success on SIGTERM.
    pub fn idle(name: &str, volume: &Volume) -> Self {
        Self::shell(name, volume, "trap 'exit 0' TERM; sleep 86400 & wait")
    }

    /// Saturates the volume with direct 8 KiB writes.
    pub fn fio(name: &str, volume: &Volume) -> Self {
        Self::shell(name, volume, &format!("exec {}", volume.fio(Self::DIRECT)))
    }

    /// The manifest of the pod by itself.
    pub fn manifest(&self) -> Value {
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": self.name}, "spec": self.spec})
    }

    /// The manifest of a Job of the same name that runs the pod once.
    pub fn job(&self) -> Value {
        let mut spec = self.spec.clone();
        spec["restartPolicy"] = json!("Never");
        json!({
            "apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": self.name},
            "spec": {"backoffLimit": 0, "template": {"spec": spec}},
        })
    }
}
