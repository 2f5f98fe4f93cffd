//! The test driver, deployed under the names that a real driver uses, so that the patch for that driver fits it.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, text};
use iorm_cluster_tests::{Disk, Node, Scenario, Volume, image, wait};
use serde_json::{Value, json};

const PLUGINS: &str = "/var/lib/kubelet/plugins";

/// The parts of a driver's DaemonSet that its patch relies on.
#[derive(Clone, Copy)]
pub struct Layout {
    pub patch: &'static str,
    /// The driver's folder under kubelet's `plugins`. The tests use another, in case the real driver is installed.
    folder: &'static str,
    socket: &'static str,
    socket_volume: &'static str,
    /// The registrar's name, its arguments and its mount of the socket's folder, given that folder on the host.
    registrar: fn(&str) -> Value,
}

pub const TOPOLVM: Layout = Layout {
    patch: "topolvm",
    folder: "topolvm.io/node",
    socket: "csi-topolvm.sock",
    socket_volume: "node-plugin-dir",
    registrar: |folder| {
        let flags =
            ["csi-address", "kubelet-registration-path"].map(|flag| format!("--{flag}={folder}/csi-topolvm.sock"));
        json!({
            "name": "csi-registrar", "command": ["csi-node-driver-registrar", flags[0], flags[1]],
            "volumeMounts": [{"name": "node-plugin-dir", "mountPath": folder}],
        })
    },
};

pub const OPENEBS_LVM: Layout = Layout {
    patch: "openebs-lvm",
    folder: "lvm-localpv",
    socket: "csi.sock",
    socket_volume: "plugin-dir",
    registrar: |folder| {
        json!({
            "name": "csi-node-driver-registrar", "command": ["csi-node-driver-registrar"],
            "args": ["--csi-address=$(ADDRESS)", "--kubelet-registration-path=$(DRIVER_REG_SOCK_PATH)"],
            "env": [
                {"name": "ADDRESS", "value": "/plugin/csi.sock"},
                {"name": "DRIVER_REG_SOCK_PATH", "value": format!("{folder}/csi.sock")},
            ],
            "volumeMounts": [{"name": "plugin-dir", "mountPath": "/plugin"}],
        })
    },
};

pub const CEPH_RBD: Layout = Layout {
    patch: "ceph-csi-rbd",
    folder: "rbd.csi.ceph.com",
    socket: "csi.sock",
    socket_volume: "socket-dir",
    registrar: |folder| {
        json!({
            "name": "driver-registrar", "command": ["csi-node-driver-registrar"],
            "args": ["--csi-address=/csi/csi.sock", format!("--kubelet-registration-path={folder}/csi.sock")],
            "volumeMounts": [{"name": "socket-dir", "mountPath": "/csi"}],
        })
    },
};

/// How to deploy the driver.
#[derive(Clone, Copy)]
pub struct Setup {
    pub layout: Layout,
    pub stages: bool,
    pub sidecar: bool,
}

/// A driver on one node, in a namespace of its own.
pub struct Driver<'a> {
    home: &'a Scenario,
    pub node: &'a Node,
    name: String,
}

impl Setup {
    /// Runs `test` once kubelet has registered the driver. Scenarios that use it must end inside `test`.
    pub fn run<T>(self, name: &str, node: &Node, test: impl FnOnce(&Driver) -> Result<T>) -> Result<T> {
        Scenario::run(&format!("driver-{name}"), |home| {
            let driver = Driver { home, node, name: format!("{}.iorm.io", home.name) };
            driver.deploy(self)?;
            test(&driver)
        })
    }
}

impl Driver<'_> {
    fn deploy(&self, setup: Setup) -> Result<()> {
        let spec = json!({"attachRequired": false, "fsGroupPolicy": "None"});
        let metadata = json!({"name": self.name});
        self.home.apply(
            json!({"apiVersion": "storage.k8s.io/v1", "kind": "CSIDriver", "metadata": metadata, "spec": spec}),
        )?;

        let mut daemon_set = self.daemon_set(setup);
        if setup.sidecar {
            let path = format!("node-agent/csi-sidecar/patches/{}.yaml", setup.layout.patch);
            let patch = fs::read_to_string(command::repository().join(path))?
                .replace(setup.layout.folder, &self.name)
                .replace(concat!("localhost/iorm:", env!("CARGO_PKG_VERSION")), &image("iorm"));
            let arguments = ["patch", "--local", "--filename=-", "--output=json", "--patch", &patch];
            daemon_set = serde_json::from_str(&command::run("kubectl", &arguments, &daemon_set.to_string())?)?;
        }
        self.home.apply(daemon_set)?;
        wait::until("kubelet has registered the driver", || {
            let drivers = command::get(&["csinode", &self.node.name])?["spec"]["drivers"].take();
            ensure!(drivers.as_array().into_iter().flatten().any(|driver| driver["name"] == self.name), "{drivers}");
            Ok(())
        })
    }

    fn daemon_set(&self, Setup { layout, stages, .. }: Setup) -> Value {
        let folder = format!("{PLUGINS}/{}", self.name);
        let mut registrar = (layout.registrar)(&folder);
        // By default the registrar exits if its first call takes a second, as it can on an emulated node.
        if let Some(command) = registrar["command"].as_array_mut() {
            command.push("--timeout=60s".into());
        }
        registrar["image"] = image("iorm-csi").into();
        registrar["volumeMounts"] =
            json!([registrar["volumeMounts"][0], {"name": "registry", "mountPath": "/registration"}]);
        let driver = json!({
            "name": "driver", "image": image("iorm-csi"), "securityContext": {"privileged": true},
            "command": [
                "test-csi-driver", format!("--name={}", self.name), format!("--node={}", self.node.name),
                format!("--endpoint=/csi/{}", layout.socket), format!("--stage={stages}"),
            ],
            "volumeMounts": [
                {"name": layout.socket_volume, "mountPath": "/csi"},
                {"name": "dev", "mountPath": "/dev"},
                {"name": "kubelet", "mountPath": "/var/lib/kubelet", "mountPropagation": "Bidirectional"},
            ],
        });
        let host_paths = [
            (layout.socket_volume, folder.as_str()),
            ("registry", "/var/lib/kubelet/plugins_registry"),
            ("dev", "/dev"),
            ("kubelet", "/var/lib/kubelet"),
        ];
        let volumes = host_paths
            .map(|(name, path)| json!({"name": name, "hostPath": {"path": path, "type": "DirectoryOrCreate"}}));
        let pod = json!({
            "nodeSelector": {"kubernetes.io/hostname": self.node.hostname}, "automountServiceAccountToken": false,
            "terminationGracePeriodSeconds": 1, "containers": [driver, registrar], "volumes": volumes,
        });
        let labels = json!({"app": "driver"});
        json!({
            "apiVersion": "apps/v1", "kind": "DaemonSet", "metadata": {"name": "driver"},
            "spec": {"selector": {"matchLabels": labels}, "template": {"metadata": {"labels": labels}, "spec": pod}},
        })
    }

    /// Offers a new disk through this driver, and claims it. `mode` is `Block` or `Filesystem`.
    pub fn volume(&self, scenario: &Scenario, mode: &str) -> Result<(Disk, Volume)> {
        let disk = scenario.disk(self.node)?;
        let (claim, name) = (&disk.name, format!("{}-{}", scenario.name, disk.name));
        let common = json!({"accessModes": ["ReadWriteOnce"], "storageClassName": "iorm-e2e", "volumeMode": mode});
        let (mut offer, mut request, size) = (common.clone(), common, json!({"storage": "128Mi"}));
        offer["csi"] = json!({"driver": self.name, "volumeHandle": disk.path()});
        offer["claimRef"] = json!({"namespace": scenario.name, "name": claim});
        offer["capacity"] = size.clone();
        request["resources"] = json!({"requests": size});
        request["volumeName"] = json!(name);
        for (kind, name, spec) in [("PersistentVolume", &name, offer), ("PersistentVolumeClaim", claim, request)] {
            scenario.apply(json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "spec": spec}))?;
        }
        let volume = if mode == "Block" {
            Volume::block(self.node, claim)
        } else {
            disk.format()?;
            Volume::filesystem(self.node, claim)
        };
        Ok((disk, volume))
    }

    /// Runs a shell script in the driver's container.
    pub fn exec(&self, script: &str) -> Result<String> {
        self.home.kubectl(&["exec", "daemonset/driver", "--container=driver", "--", "sh", "-c", script])
    }

    /// What the sidecar logged of the first publish for a pod.
    pub fn publish_log(&self, scenario: &Scenario, pod: &str) -> Result<String> {
        let pod = scenario.get(&format!("pod/{pod}"))?;
        let uid = text(&pod, "/metadata/uid")?;
        let log = self.home.kubectl(&["logs", "daemonset/driver", "--container=iorm-csi-sidecar"])?;
        log.lines().find(|line| line.contains(uid)).map(str::to_owned).with_context(|| format!("no {uid} in:\n{log}"))
    }
}

impl Drop for Driver<'_> {
    fn drop(&mut self) {
        // Kubelet needs the driver to unstage, which it does after the pods have gone.
        let in_use = wait::within(Duration::from_secs(60), "the driver's volumes are unstaged", || {
            let mounts = self.node.sh("cat /proc/self/mountinfo")?;
            ensure!(!mounts.contains(&format!("csi/{}/", self.name)), "still in use");
            Ok(())
        });
        let name = format!("csidriver/{}", self.name);
        let steps = [
            in_use,
            self.home.kubectl(&["delete", "daemonset/driver", &name, "--wait=false"]).map(drop),
            self.node.sh(&format!("rm -rf {PLUGINS}/{0} {PLUGINS}_registry/{0}-reg.sock", self.name)).map(drop),
        ];
        steps.into_iter().filter_map(Result::err).for_each(|error| eprintln!("removing {}: {error:#}", self.name));
    }
}
