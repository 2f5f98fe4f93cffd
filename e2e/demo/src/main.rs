//! Real agents on this machine, in two scenes.
//!
//! In the first, a hot spot moves among eight nodes. Two tenants have the same limit and the same load: one has static
//! shares, and the other iorm's default. In the second, a quiet reader shares a slow disk with a noisy one.

mod agents;
mod load;
mod neighbour;
mod on_cgroups;
mod on_gates;
mod slow_disk;
mod view;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, MissedTickBehavior, interval};

use on_cgroups::OnCgroups;
use on_gates::OnGates;
use view::{Frame, View};

const NODES: usize = 8;
/// Each tenant's name and `redistribution`.
const TENANTS: [(&str, &str); 2] = [("static", "Static"), ("iorm", "Adaptive")];
/// The nodes take these in turn. The figures are illustrative: small reads, small writes and throughput.
const GENERATIONS: [(&str, u32, u32, &str); 3] =
    [("gen3", 400_000, 150_000, "6Gi"), ("gen4", 1_000_000, 400_000, "16Gi"), ("gen5", 2_800_000, 900_000, "40Gi")];
/// The seconds that the hot spot stays on a node.
const DWELL: u64 = 3;
/// What a node that is not hot asks for, as a part of the limit.
const TRICKLE: f64 = 0.01;
const FRAMES_PER_SECOND: u32 = 5;
const VOLUME_BYTES: u64 = 2 << 20;

/// A value for each tenant on each node.
type Grid = [[f64; NODES]; TENANTS.len()];

/// Shows eight agents on this machine sharing a budget, and then a noisy neighbour being limited.
///
/// It runs the `iorm-agent` that lies beside it.
#[derive(Debug, Parser)]
#[command(disable_help_subcommand = true)]
struct Args {
    /// Each tenant's limit across all nodes, in IOPS.
    #[arg(long, env = "IORM_DEMO_LIMIT", default_value_t = 8000, value_parser = clap::value_parser!(u32).range(400..=100_000))]
    limit: u32,
    /// How long the hot node moves.
    #[arg(long, env = "IORM_DEMO_SECONDS", default_value_t = 27, value_parser = clap::value_parser!(u64).range(5..=45))]
    seconds: u64,
    /// Where cgroups are mounted.
    #[arg(long, env = "IORM_CGROUP_ROOT", default_value = "/sys/fs/cgroup")]
    cgroup_root: PathBuf,
    /// Use iorm-gate on temporary files, as without root, even if cgroups could be used.
    #[arg(long, env = "IORM_DEMO_GATE")]
    gate: bool,
    /// Show one scene only.
    #[arg(long, env = "IORM_DEMO_SCENE")]
    scene: Option<Scene>,
    #[command(subcommand)]
    helper: Option<Helper>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Scene {
    /// One budget follows its load across eight nodes.
    HotNode,
    /// A quiet reader shares a slow disk with a noisy one. It needs root.
    Neighbour,
}

#[derive(Debug, clap::Subcommand)]
enum Helper {
    #[command(hide = true)]
    SlowDisk(slow_disk::Args),
    #[command(hide = true)]
    Load(load::Args),
}

/// Agents, and a load for each tenant on each node. Dropping it removes them all.
trait Stage {
    /// One line on what is real.
    fn description(&self) -> String;
    /// Waits until every load is governed.
    async fn start(&mut self) -> Result<()>;
    /// Sets the requests a second that each node's loads ask for.
    fn demand(&mut self, rate_on: impl Fn(usize) -> f64) -> Result<()>;
    /// The requests completed so far.
    fn completed(&self) -> Result<Grid>;
}

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = match &args.helper {
        Some(Helper::SlowDisk(args)) => slow_disk::run(args),
        Some(Helper::Load(args)) => load::run(args),
        None => run_until_signal(&args),
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

#[tokio::main(worker_threads = 1)]
async fn run_until_signal(args: &Args) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut view = View::new(args.limit.into());
    // Whichever branch loses is dropped, and the stage with it.
    tokio::select! {
        outcome = scenes(args, &mut view) => outcome?,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        _ = hangup.recv() => {}
    }
    view.summary()?;
    Ok(view.farewell()?)
}

async fn scenes(args: &Args, view: &mut View) -> Result<()> {
    if args.scene != Some(Scene::Neighbour) {
        hot_node(args, view).await?;
        view.summary()?;
    }
    let scene = match args.scene {
        Some(Scene::HotNode) => return Ok(()),
        Some(Scene::Neighbour) => neighbour::Scene::prepare(args)?,
        None if args.gate => return Ok(()),
        None => match neighbour::Scene::prepare(args) {
            Ok(scene) => scene,
            Err(error) => return Ok(view.explain_no_neighbour(&error)?),
        },
    };
    view.introduce_neighbour()?;
    Ok(view.show_neighbour(&scene.perform().await?)?)
}

async fn hot_node(args: &Args, view: &mut View) -> Result<()> {
    if !args.gate {
        match OnCgroups::prepare(args) {
            Ok(stage) => return perform(stage, args, view).await,
            Err(error) => view.explain_fallback(&error)?,
        }
    }
    perform(OnGates::prepare(args)?, args, view).await
}

async fn perform(mut stage: impl Stage, args: &Args, view: &mut View) -> Result<()> {
    view.introduce(&stage.description())?;
    stage.start().await?;

    let start = Instant::now();
    let mut frames = interval(Duration::from_secs(1) / FRAMES_PER_SECOND);
    frames.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut last_second = VecDeque::from([(start, stage.completed()?)]);
    let mut first_move = None;
    let mut hot = None;
    loop {
        frames.tick().await;
        let sample = (Instant::now(), stage.completed()?);
        let elapsed = sample.0 - start;
        if let Some(node) = hot {
            if elapsed.as_secs() >= DWELL {
                view.set_means(rates(first_move.get_or_insert(sample), &sample));
            }
            let rates = rates(&last_second[0], &sample);
            view.show(&Frame { second: elapsed.as_secs(), of: args.seconds, hot: node, rates })?;
            last_second.push_back(sample);
            if last_second.len() > FRAMES_PER_SECOND as usize {
                last_second.pop_front();
            }
        }
        if elapsed.as_secs() >= args.seconds {
            return Ok(());
        }
        let next = usize::try_from(elapsed.as_secs() / DWELL)? % NODES;
        if hot.replace(next) != Some(next) {
            stage.demand(|node| if node == next { f64::INFINITY } else { f64::from(args.limit) * TRICKLE })?;
        }
    }
}

fn rates((from, before): &(Instant, Grid), (to, after): &(Instant, Grid)) -> Grid {
    let seconds = (*to - *from).as_secs_f64().max(f64::MIN_POSITIVE);
    std::array::from_fn(|tenant| std::array::from_fn(|node| (after[tenant][node] - before[tenant][node]) / seconds))
}

fn generation(node: usize) -> &'static str {
    GENERATIONS[node % GENERATIONS.len()].0
}
