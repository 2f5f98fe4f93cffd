//! `iorm-agent run`: puts the agent together, and waits for the signal to stop.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use iorm_core::cost::CostModel;
use iorm_core::{Node, NodeConfig};
use iorm_crds::agent::AgentSettings;
use iorm_linux::cgroup::Hierarchy;
use iorm_log::LogFormat;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use crate::governor::{self, Governor, Kernel, Settings};
use crate::journal::Journal;
use crate::{gossip, grpc, http, metrics, release, sources, uninstall};

const INTERVALS: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(1);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[group(id = "run")]
pub struct Args {
    /// This node's name, unique among the agents
    #[arg(long, env = "IORM_NODE_NAME", value_name = "NAME", value_parser = node_name)]
    node_name: String,
    /// Where the agent keeps what it needs after a restart; made if missing
    #[arg(long, env = "IORM_STATE_DIR", value_name = "DIR")]
    state_dir: PathBuf,
    /// The Unix socket for CSI sidecars and gates [default: STATE_DIR/agent.sock]
    #[arg(long, env = "IORM_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Where the host's cgroups are mounted
    #[arg(long, env = "IORM_CGROUP_ROOT", value_name = "DIR", default_value = "/sys/fs/cgroup")]
    cgroup_root: PathBuf,
    /// Where the host's /sys/devices/virtual/bdi is mounted, in which dirty data is bounded
    #[arg(long, env = "IORM_BDI_ROOT", value_name = "DIR", default_value = iorm_linux::bdi::ROOT)]
    bdi_root: PathBuf,
    /// Whether to limit a pod's page cache with memory.high while its tenant owes for flushes
    #[arg(long, env = "IORM_JOB_MEMORY_HIGH", value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    job_memory_high: bool,
    /// The size of one quantum; the same on all agents
    #[arg(long, env = "IORM_BASELINE_BLOCK", value_name = "BYTES", default_value = "8Ki", value_parser = size)]
    baseline_block: NonZeroU64,
    /// Requests of this size or more are large; the same on all agents
    #[arg(long, env = "IORM_LARGE_THRESHOLD", value_name = "BYTES", default_value = "64Ki", value_parser = size)]
    large_threshold: NonZeroU64,
    /// The control interval, from 100ms to 1s; the same on all agents
    #[arg(long = "quantum", env = "IORM_QUANTUM", value_name = "TIME", default_value = "200ms", value_parser = interval)]
    interval: Duration,
    /// Whether to price each request with eBPF where the kernel allows it
    #[arg(long, env = "IORM_EXACT_COST", value_enum, default_value = "auto")]
    exact_cost: ExactCost,
    /// Whether /metrics counts each volume apart
    #[arg(long, env = "IORM_VOLUME_METRICS", value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    volume_metrics: bool,
    /// The form of the log; RUST_LOG sets its level
    #[arg(long, env = "IORM_LOG_FORMAT", value_enum, default_value = "text")]
    log_format: LogFormat,
    #[command(flatten)]
    http: http::Args,
    #[command(flatten)]
    source: sources::Args,
    #[command(flatten)]
    gossip: gossip::Args,
    #[command(flatten)]
    uninstall: uninstall::Args,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum ExactCost {
    Auto,
    Off,
}

fn node_name(text: &str) -> Result<String, &'static str> {
    let valid = (1..=253).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if valid { Ok(text.to_owned()) } else { Err("use 1 to 253 letters, digits, dots, dashes and underscores") }
}

fn size(text: &str) -> Result<NonZeroU64, &'static str> {
    let bytes = iorm_crds::parse_bytes(text).filter(|bytes| (512..=1 << 30).contains(bytes));
    bytes.and_then(NonZeroU64::new).ok_or("write a size from 512 to 1Gi, such as 8Ki")
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|interval| INTERVALS.contains(interval))
        .ok_or("write a time from 100ms to 1s")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.large_threshold >= args.baseline_block, "--large-threshold is less than --baseline-block; raise it");
    let _log = args.log_format.install_non_blocking("info", Some("RUST_LOG"));
    // Each cgroup holds up to three descriptors. If this fails, the volumes beyond the limit say why.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(args));
    // A thread that is stuck in a name lookup or on a dead mount must not keep the process.
    runtime.shutdown_background();
    result
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let journal = Journal::open(&args.state_dir)?;
    let endpoint = args.gossip.open()?;
    let server = args.http.bind().await?;
    let installation = args.uninstall.watch().await?;
    let leftovers = release::Args {
        state_dir: args.state_dir.clone(),
        cgroup_root: args.cgroup_root.clone(),
        bdi_root: args.bdi_root.clone(),
    };

    let model = CostModel {
        baseline_block: args.baseline_block,
        large_threshold: args.large_threshold.get(),
        ..CostModel::default()
    };
    let hierarchy = Hierarchy::detect(&args.cgroup_root);
    let kernel = Kernel::new(hierarchy.clone(), model, args.exact_cost == ExactCost::Auto);
    let Args { node_name, state_dir, interval, .. } = args;
    let config = NodeConfig {
        name: node_name.clone(),
        address: endpoint.address,
        keys: endpoint.keys,
        interval,
        model,
        seed: rand::random(),
    };
    let settings = Settings {
        node_name: node_name.clone(),
        model,
        interval,
        standalone: !args.source.kubernetes,
        volume_metrics: args.volume_metrics,
        state_dir: state_dir.clone(),
        bdi_root: args.bdi_root,
        job_memory_high: args.job_memory_high,
    };
    let governor = Governor::new(settings, Node::new(Duration::ZERO, config), kernel, journal)?;
    let durations = metrics::durations();
    let handle = governor::spawn(governor, governor::epoch(), endpoint.socket, durations.clone())?;
    args.gossip.follow(&handle);

    let socket = args.socket.unwrap_or_else(|| state_dir.join("agent.sock"));
    let settings = AgentSettings {
        baseline_block: args.baseline_block.get(),
        large_threshold: args.large_threshold.get(),
        control_interval_millis: interval.as_millis().try_into()?,
    };
    let exact_cost = args.exact_cost == ExactCost::Auto;
    let context = sources::Context {
        node_name,
        state_dir,
        settings,
        exact_cost,
        hierarchy: hierarchy.ok(),
        handle: handle.clone(),
    };
    let services = async {
        let hook = sources::start(args.source, context).await?;
        grpc::serve(&socket, handle.clone(), hook)?.await
    };
    info!(version = env!("CARGO_PKG_VERSION"), http = %server.address()?, gossip = %endpoint.address, "the agent is running");
    let result = tokio::select! {
        result = services => result,
        result = server.serve(handle.clone(), durations) => result,
        () = handle.stopped() => bail!("the control loop has ended; its limits stay as they are"),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    let uninstalled = installation.is_being_removed().await;
    tokio::time::timeout(STOP_TIMEOUT, handle.stop())
        .await
        .context("the control loop is stuck; its limits stay as they are")?;
    if uninstalled {
        info!("iorm is being uninstalled, so the limits are removed");
        return release::run(&leftovers);
    }
    info!("stopped, with steady limits in place; `iorm-agent release` removes them");
    result
}
