//! What to simulate, as users write it in YAML. Times are in seconds, and nodes and hosts count from 0.

use std::num::NonZeroU64;
use std::path::Path;

use anyhow::{Context, ensure};
use iorm_crds::{StorageTenantSpec, TenantPolicy};
use serde::Deserialize;

const LARGEST_FILE: u64 = 1 << 20;
const MOST_NODES: usize = 2000;
const MOST_DISKS: usize = 64;
const MOST_VOLUMES: usize = 100_000;
const MOST_DEPTH: f64 = 65_536.0;
const LONGEST: f64 = 3600.0;
/// Tenants × seconds. It bounds the trace to about 400 MB.
const LARGEST_TRACE: f64 = 1e6;

/// A cluster, its tenants and what goes wrong.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Scenario {
    /// The version of this format: 1.
    pub version: u32,
    /// The source of all chance.
    pub seed: u64,
    /// How long the loads run. Agents start, and meet, before that.
    pub seconds: f64,
    /// How many nodes there are.
    pub nodes: usize,
    /// The quanta a second that one volume's device can serve.
    pub device_iops: f64,
    /// Which throttle is modelled.
    pub kernel: Kernel,
    /// The length of its time slice.
    pub time_slice: f64,
    /// Its jiffies a second.
    pub hz: u32,
    /// Whether the agents have their probe, which counts each request and reads the throttle's queue.
    pub probe: bool,
    /// The disks that each node has for tenants to share.
    pub disks: Vec<Disk>,
    /// The most that a node's clock runs fast or slow, as a fraction.
    pub clock_drift: f64,
    /// The most by which a limit is written late, after the counters that it rests on were read.
    pub write_delay: f64,
    /// What happens to each datagram.
    pub network: Network,
    /// The tenants.
    pub tenants: Vec<Tenants>,
    /// What goes wrong.
    pub faults: Vec<Fault>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            version: 1,
            seed: 1,
            seconds: 30.0,
            nodes: 8,
            device_iops: 144_000.0,
            kernel: Kernel::V2,
            time_slice: 0.1,
            hz: 250,
            probe: true,
            disks: Vec::new(),
            clock_drift: 0.0001,
            write_delay: 0.0,
            network: Network::default(),
            tenants: Vec::new(),
            faults: Vec::new(),
        }
    }
}

/// A kernel's throttle and counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Kernel {
    /// Cgroup v2 on Linux 6.12: a write carries what is unused or owed over if requests wait.
    V2,
    /// The same on Linux 6.1 to 6.5, where a cap that starts with more than a slice owed does not bind in that slice.
    V2Old,
    /// Cgroup v2 on Linux 6.18, where a write that finds nothing waiting also clears what was carried over before.
    V2New,
    /// Cgroup v2 before Linux 6.1: a write forgives all that is owed, and restarts every wait.
    NoCarryover,
    /// Cgroup v1 on Linux 6.18, counted by the probe: each cap that changes is a write of its own.
    V1,
    /// The same with no probe. The cgroup's totals include queued requests.
    V1Totals,
}

impl Kernel {
    pub(crate) fn is_v1(self) -> bool {
        matches!(self, Self::V1 | Self::V1Totals)
    }
}

/// A disk that tenants share. Its figures are quanta a second.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Disk {
    /// What it can do.
    pub iops: f64,
    /// What the agent is told that it can do.
    #[serde(default)]
    pub datasheet: Option<NonZeroU64>,
    /// If present, every request takes the time of one quantum, and the datasheet has this `requestSize`.
    #[serde(default)]
    pub request_size: Option<NonZeroU64>,
    /// Its load of no tenant.
    #[serde(default)]
    pub unattributed: f64,
    /// It is one back end under all nodes, which the agents know as a pool. Otherwise each node has one.
    #[serde(default)]
    pub pool: bool,
    /// The requests that it serves at once.
    #[serde(default = "one")]
    pub servers: usize,
    /// The part of a request's time that is random, and exponentially distributed.
    #[serde(default)]
    pub spread: f64,
    /// When it is slower than usual.
    #[serde(default)]
    pub slowdowns: Vec<Slowdown>,
}

/// A time in which a disk is slow.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Slowdown {
    /// When it begins.
    pub from: f64,
    /// When it ends; never if absent.
    #[serde(default = "never")]
    pub until: f64,
    /// The part of its usual speed. Zero is a pause.
    pub speed: f64,
}

/// The network between agents.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Network {
    /// The fraction of datagrams that are lost.
    pub loss: f64,
    /// The fraction that arrive twice.
    pub duplication: f64,
    /// The least time that one takes.
    pub delay: f64,
    /// The most that is added to that at random.
    pub jitter: f64,
}

impl Default for Network {
    fn default() -> Self {
        Self { loss: 0.0, duplication: 0.0, delay: 0.0005, jitter: 0.0005 }
    }
}

/// One tenant, or several alike.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tenants {
    /// The `spec` of a StorageTenant.
    #[serde(rename = "spec", deserialize_with = "spec")]
    pub policy: TenantPolicy,
    /// How many such tenants there are. Each one's hot spot starts one host further on.
    #[serde(default = "one")]
    pub count: usize,
    /// How many nodes host each, chosen so that all nodes host equally many; all of them if absent.
    #[serde(default)]
    pub hosts: Option<usize>,
    /// Its hosts are the nodes from this one on, in place of that choice.
    #[serde(default)]
    pub first_node: Option<usize>,
    /// The most requests that each of its volumes has at a shared disk.
    #[serde(default)]
    pub depth: Option<usize>,
    /// Its volumes of the Bulk class on each host.
    #[serde(default = "one")]
    pub volumes: usize,
    /// Its volumes of the Latency class on each host.
    #[serde(default)]
    pub latency_volumes: usize,
    /// Which of the scenario's `disks` its volumes lie on. If absent, each has a device to itself.
    #[serde(default)]
    pub disk: Option<usize>,
    /// The bytes of each request.
    #[serde(default = "block")]
    pub request_size: u64,
    /// The fraction of requests that read.
    #[serde(default)]
    pub reads: f64,
    /// The load over time, in order.
    pub load: Vec<Load>,
}

fn one() -> usize {
    1
}

fn block() -> u64 {
    8 << 10
}

fn spec<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<TenantPolicy, D::Error> {
    use serde::de::Error;
    let spec = serde_json::Value::deserialize(deserializer)?;
    let manifest = serde_json::json!({"apiVersion": iorm_crds::API_VERSION, "kind": "StorageTenant", "metadata": {"name": "simulated"}, "spec": spec});
    // The manifest reader knows which fields exist, and how to word what is wrong.
    if let Some(error) = iorm_crds::manifest::parse("the tenant", manifest.to_string().as_bytes()).errors.first() {
        return Err(Error::custom(error));
    }
    let spec = StorageTenantSpec::deserialize(spec).map_err(Error::custom)?;
    spec.policy().map_err(Error::custom)
}

/// A tenant's load from some moment on.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Load {
    /// When it begins.
    pub from: f64,
    /// How many hosts take all that they can get.
    pub hot: usize,
    /// How many volumes of a hot host do so; all of its Bulk volumes if absent.
    pub hot_volumes: Option<usize>,
    /// How often they move on to the next hosts; never if absent.
    pub move_every: Option<f64>,
    /// What the other hosts ask for between them, as a fraction of the limit. Each varies by up to half.
    pub background: f64,
    /// What the volumes of the Latency class ask for between them, in the same way.
    pub latency: f64,
}

/// Something that goes wrong for a while.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Fault {
    /// What.
    pub kind: FaultKind,
    /// To which nodes.
    pub nodes: Vec<usize>,
    /// When it begins.
    pub from: f64,
    /// When it ends; never if absent.
    #[serde(default = "never")]
    pub until: f64,
}

fn never() -> f64 {
    f64::INFINITY
}

/// What can go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum FaultKind {
    /// The nodes and the rest cannot reach each other.
    Partition,
    /// The nodes hear the rest, and are not heard.
    Mute,
    /// The nodes are heard, and do not hear the rest.
    Deaf,
    /// The nodes cannot reach one another, and each reaches the rest.
    CutLinks,
    /// Their agents do not run, and then go on.
    Stall,
    /// Their agents are killed, and then start again. The loads and the kernel's limits stay.
    Restart,
    /// The nodes die with their loads, and stay expected hosts.
    Loss,
    /// The nodes leave in good order: their loads end, and they are no longer hosts.
    Absence,
    /// Their devices run at a twentieth of their speed.
    SlowDevice,
    /// Their agents are of a release that knows no pools.
    Outdated,
}

impl Fault {
    /// Whether it is in force on `node` at `time`.
    pub fn hits(&self, node: usize, time: f64) -> bool {
        (self.from..self.until).contains(&time) && self.nodes.contains(&node)
    }
}

impl Scenario {
    /// The seconds of one jiffy.
    pub(crate) fn jiffy(&self) -> f64 {
        f64::from(self.hz).recip()
    }

    pub(crate) fn has_probe(&self) -> bool {
        self.probe && self.kernel != Kernel::V1Totals
    }

    /// Whether the agents' counters include requests that still wait.
    pub(crate) fn counts_queued(&self) -> bool {
        self.kernel.is_v1() && !self.has_probe()
    }

    /// Reads and checks a file.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let read = || {
            ensure!(std::fs::metadata(path)?.len() <= LARGEST_FILE, "it is larger than {LARGEST_FILE} bytes");
            Self::parse(&iorm_crds::manifest::decode_text(&std::fs::read(path)?).map_err(anyhow::Error::msg)?)
        };
        read().with_context(|| format!("cannot use {}", path.display()))
    }

    /// Parses and checks YAML.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let scenario: Self = serde_yaml::from_str(text)?;
        scenario.check()?;
        Ok(scenario)
    }

    fn check(&self) -> anyhow::Result<()> {
        let within = |field: &str, value: f64, low: f64, high: f64| {
            ensure!(
                (low..=high).contains(&value),
                "{field}: {value} is out of range; write a number from {low} to {high}"
            );
            Ok(())
        };
        ensure!(self.version == 1, "version: this release reads only version 1");
        ensure!(!self.tenants.is_empty(), "tenants: add at least one");
        let nodes = self.nodes as f64;
        within("seconds", self.seconds, 4.0, LONGEST)?;
        within("nodes", nodes, 1.0, MOST_NODES as f64)?;
        within("deviceIops", self.device_iops, 1.0, 1e9)?;
        within("timeSlice", self.time_slice, 0.02, 0.1)?;
        within("hz", self.hz.into(), 100.0, 1000.0)?;
        within("disks: their number", self.disks.len() as f64, 0.0, MOST_DISKS as f64)?;
        for (index, disk) in self.disks.iter().enumerate() {
            within(&format!("disks[{index}].iops"), disk.iops, 1.0, 1e9)?;
            within(&format!("disks[{index}].unattributed"), disk.unattributed, 0.0, disk.iops)?;
            within(&format!("disks[{index}].servers"), disk.servers as f64, 1.0, MOST_DEPTH)?;
            within(&format!("disks[{index}].spread"), disk.spread, 0.0, 1.0)?;
            for (at, slowdown) in disk.slowdowns.iter().enumerate() {
                let field = |name| format!("disks[{index}].slowdowns[{at}].{name}");
                within(&field("speed"), slowdown.speed, if slowdown.until.is_finite() { 0.0 } else { 1e-3 }, 1.0)?;
                within(&field("from"), slowdown.from, 0.0, slowdown.until.min(LONGEST))?;
            }
        }
        within("clockDrift", self.clock_drift, 0.0, 0.1)?;
        within("writeDelay", self.write_delay, 0.0, 0.1)?;
        let Network { loss, duplication, delay, jitter } = self.network;
        for (field, value) in [("loss", loss), ("duplication", duplication), ("delay", delay), ("jitter", jitter)] {
            within(&format!("network.{field}"), value, 0.0, 1.0)?;
        }
        let (mut count, mut volumes) = (0.0, 0.0);
        for (index, tenants) in self.tenants.iter().enumerate() {
            let field = |name: &str| format!("tenants[{index}].{name}");
            let hosts = tenants.hosts.unwrap_or(self.nodes) as f64;
            within(&field("count"), tenants.count as f64, 1.0, MOST_VOLUMES as f64)?;
            within(&field("hosts"), hosts, 1.0, nodes)?;
            within(&field("firstNode"), tenants.first_node.unwrap_or(0) as f64, 0.0, nodes - hosts)?;
            within(&field("depth"), tenants.depth.unwrap_or(1) as f64, 1.0, MOST_DEPTH)?;
            within(&field("volumes"), tenants.volumes as f64, 1.0, MOST_VOLUMES as f64)?;
            within(&field("latencyVolumes"), tenants.latency_volumes as f64, 0.0, MOST_VOLUMES as f64)?;
            let on_a_disk = tenants.disk.is_none_or(|disk| disk < self.disks.len());
            ensure!(on_a_disk, "{}: there is no such disk; add it to `disks`, which count from 0", field("disk"));
            within(&field("requestSize"), tenants.request_size as f64, 512.0, f64::from(1 << 30))?;
            within(&field("reads"), tenants.reads, 0.0, 1.0)?;
            let mut earliest = 0.0;
            for (index, load) in tenants.load.iter().enumerate() {
                let field = |name: &str| field(&format!("load[{index}].{name}"));
                within(&field("from"), load.from, earliest, LONGEST)?;
                within(&field("hot"), load.hot as f64, 0.0, hosts)?;
                within(&field("moveEvery"), load.move_every.unwrap_or(1.0), 0.1, LONGEST)?;
                within(&field("background"), load.background, 0.0, 100.0)?;
                within(&field("latency"), load.latency, 0.0, 100.0)?;
                earliest = load.from;
            }
            count += tenants.count as f64;
            volumes += tenants.count as f64 * hosts * (tenants.volumes + tenants.latency_volumes) as f64;
        }
        within("tenants: count × hosts × volumes in all", volumes, 1.0, MOST_VOLUMES as f64)?;
        within("tenants: count in all × seconds", count * self.seconds, 1.0, LARGEST_TRACE)?;
        for (index, fault) in self.faults.iter().enumerate() {
            within(&format!("faults[{index}].from"), fault.from, 0.0, LONGEST)?;
            ensure!(fault.until > fault.from, "faults[{index}].until: write a time after `from`");
            fault
                .nodes
                .iter()
                .try_for_each(|node| within(&format!("faults[{index}].nodes"), *node as f64, 0.0, nodes - 1.0))?;
        }
        Ok(())
    }

    /// The quanta a second that a tenant's load and figures are fractions of: its limit, or else what its disk can do.
    pub fn unit(&self, tenants: &Tenants) -> f64 {
        let disk = tenants.disk.and_then(|index| self.disks.get(index)).map_or(self.device_iops, |disk| {
            disk.iops * if disk.request_size.is_some() { tenants.request_cost() } else { 1.0 }
        });
        Some(tenants.limit()).filter(|limit| limit.is_finite()).unwrap_or(disk)
    }

    /// Whether a fault of this kind is in force on `node` at `time`.
    pub fn suffers(&self, kind: FaultKind, node: usize, time: f64) -> bool {
        self.faults.iter().any(|fault| fault.kind == kind && fault.hits(node, time))
    }

    /// Whether the node's loads run.
    pub fn is_loaded(&self, node: usize, time: f64) -> bool {
        !self.suffers(FaultKind::Loss, node, time) && !self.suffers(FaultKind::Absence, node, time)
    }
}

impl Tenants {
    /// Quanta a second, of these requests, that the tighter limit allows.
    pub fn limit(&self) -> f64 {
        let limits = self.policy.limits;
        let by_bytes = limits.throughput.map(|bytes| bytes as f64 / self.request_size as f64 * self.request_cost());
        limits.iops.map(|iops| iops as f64).into_iter().chain(by_bytes).fold(f64::INFINITY, f64::min)
    }

    /// The quanta of one request.
    pub fn request_cost(&self) -> f64 {
        iorm_core::cost::CostModel::default().quanta(iorm_core::cost::Direction::Read, self.request_size).total() as f64
    }
}
