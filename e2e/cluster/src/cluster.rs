//! The cluster under test and its nodes.

use std::env;
use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::command::{self, text};
use crate::wait;

/// The full name of one of the suite's images: `iorm`, `iorm-tools` or `iorm-csi`.
pub fn image(name: &str) -> String {
    format!("{}/{name}:{}", registry(), if name == "iorm" { env!("CARGO_PKG_VERSION") } else { "e2e" })
}

pub(crate) fn registry() -> String {
    env::var("IORM_E2E_REGISTRY").unwrap_or_else(|_| "localhost".into())
}

/// There is no default, so a stray `cargo test` never touches the cluster of the user's own kubeconfig.
fn provider() -> Result<String> {
    env::var("IORM_E2E_PROVIDER").context("IORM_E2E_PROVIDER is not set: run this through e2e/cluster/run")
}

fn ask_provider(args: &[&str]) -> Result<String> {
    command::run(&provider()?, args, "")
}

/// The image from which kind can make a cluster here.
pub fn node_image() -> Result<String> {
    Ok(ask_provider(&["image"])?.trim().to_owned())
}

/// The nodes that take pods, fastest first.
#[derive(Debug)]
pub struct Cluster {
    nodes: Vec<Node>,
}

impl Cluster {
    /// The cluster that `KUBECONFIG` names. It has at least one node.
    pub fn get() -> Result<&'static Self> {
        static CLUSTER: OnceLock<Cluster> = OnceLock::new();
        if let Some(cluster) = CLUSTER.get() {
            return Ok(cluster);
        }
        provider()?;
        let objects = command::list(&["nodes"])?;
        let mut nodes = objects.iter().filter(|node| takes_pods(node)).map(Node::probe).collect::<Result<Vec<_>>>()?;
        ensure!(!nodes.is_empty(), "the cluster has no node that takes pods");
        nodes.sort_by_key(|node| node.emulated);
        Ok(CLUSTER.get_or_init(|| Self { nodes }))
    }

    /// Every node that takes pods.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The node for a test that any node will do for.
    pub fn fastest(&self) -> &Node {
        &self.nodes[0]
    }

    /// The two fastest nodes.
    pub fn pair(&self) -> Result<[&Node; 2]> {
        Ok([self.fastest(), self.nodes.get(1).context("this test needs two nodes")?])
    }

    /// A node with cgroup v2.
    pub fn v2_node(&self) -> Result<&Node> {
        self.nodes.iter().find(|node| node.cgroup_v2).context("this test needs a node with cgroup v2")
    }

    /// A node with cgroup v2 and another node: one with cgroup v1, if there is any.
    pub fn mixed_pair(&self) -> Result<[&Node; 2]> {
        let v2 = self.v2_node()?;
        let other = self.nodes.iter().filter(|node| node.name != v2.name).min_by_key(|node| node.cgroup_v2);
        Ok([v2, other.context("this test needs two nodes")?])
    }

    /// Runs `work` with the API server stopped, and starts it again whatever the outcome.
    pub fn without_api_server<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut watch = open_watch()?;
        let outcome = ask_provider(&["stop-api"]).and_then(|_| {
            ensure!(command::kubectl(&["get", "--raw=/readyz"]).is_err(), "the API server still answers");
            wait::within(Duration::from_secs(5), "its watches have ended", || watch.try_wait()?.context("one lives"))?;
            work()
        });
        let _ = watch.kill().and_then(|()| watch.wait());
        ask_provider(&["start-api"])?;
        outcome
    }
}

/// A kubectl that has had its first event, and ends when its connection does.
fn open_watch() -> Result<Child> {
    let mut command = Command::new("kubectl");
    command.args(["get", "--raw=/api/v1/namespaces?watch=true&fieldSelector=metadata.name=default"]);
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    watch.stdout.as_mut().context("no output")?.read_exact(&mut [0]).context("cannot watch")?;
    Ok(watch)
}

fn takes_pods(node: &Value) -> bool {
    node["spec"]["taints"].as_array().into_iter().flatten().all(|taint| taint["effect"] == "PreferNoSchedule")
}

/// One node.
#[derive(Clone, Debug)]
pub struct Node {
    /// The Node object's name.
    pub name: String,
    /// Its `kubernetes.io/hostname` label.
    pub hostname: String,
    /// Whether its I/O controller is in cgroup v2.
    pub cgroup_v2: bool,
    /// Whether it runs under emulation, where a load may be too slow to reach a limit above 200 IOPS.
    pub emulated: bool,
}

impl Node {
    fn probe(object: &Value) -> Result<Self> {
        let mut node = Self {
            name: text(object, "/metadata/name")?.to_owned(),
            hostname: text(object, "/metadata/labels/kubernetes.io~1hostname")?.to_owned(),
            cgroup_v2: false,
            emulated: object["metadata"]["labels"]["e2e.iorm.io/emulated"] == "true",
        };
        node.cgroup_v2 = node.sh("stat --file-system --format=%T /sys/fs/cgroup")?.trim() == "cgroup2fs";
        Ok(node)
    }

    /// Runs a bash script as root on the node, stopping at its first error, and returns its output.
    pub fn sh(&self, script: &str) -> Result<String> {
        ask_provider(&["on", &self.name, "bash", "-ec", script])
    }

    /// Starts a bash script on the node, with pipes for its input and output. It should end when its input does.
    pub fn spawn(&self, script: &str) -> Result<Child> {
        let mut command = Command::new(provider()?);
        command.args(["on", &self.name, "bash", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        command.spawn().with_context(|| format!("cannot run a script on {}", self.name))
    }

    /// Restarts the node's kubelet. It may not be back yet when this returns.
    pub fn restart_kubelet(&self) -> Result<()> {
        ask_provider(&["restart-kubelet", &self.name]).map(drop)
    }

    /// A shell command that lists the kernel's I/O limit files in pods' cgroups. Append more tests for `find`.
    pub fn find_limit_files(&self) -> &'static str {
        if self.cgroup_v2 {
            "find /sys/fs/cgroup -path '*pod*' -name io.max"
        } else {
            "find /sys/fs/cgroup/blkio/ -path '*pod*' -name 'blkio.throttle.*_device'"
        }
    }
}
