//! Benchmarks of real agents on real cgroups and loop devices. Needs root and an otherwise idle machine.

mod budget;
mod calibrate;
mod classes;
mod cluster;
mod cost;
mod exact;
mod experiments;
mod gate;
mod median;
mod report;
mod soak;
mod stream;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand, ValueEnum};
use iorm_kernel_tests::guest;

use report::Report;

/// Measures real agents at the devices, and prints each figure beside its target.
///
/// Exits with 1 if a target is missed, and with 2 if a benchmark cannot run.
#[derive(Debug, Parser)]
#[command(name = "iorm-bench")]
struct Cli {
    #[command(subcommand)]
    scenario: Scenario,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, Debug, Subcommand)]
enum Scenario {
    /// Runs hot-node, moving, shapes, wake, node-loss, limits and large.
    Budget,
    /// One node of eight has all the load.
    HotNode,
    /// The hot node moves every 3 s.
    Moving,
    /// Six nodes run different sizes, depths and directions at once.
    Shapes,
    /// All nodes wake after idling.
    Wake,
    /// An agent and its load are killed.
    NodeLoss,
    /// The limit is changed live, from 50 upwards.
    Limits,
    /// Requests of 4 MiB under a tiny limit.
    Large,
    /// A log writer of the latency class beside a saturating scan.
    Latency,
    /// Mirror copies beside a tenant at its limit.
    Mirror,
    /// Tenants ask for more than a node has; then one limit on three generations.
    Contended,
    /// An agent's processor time and memory, with 100 and with 1,000 volumes.
    Cost,
    /// The IOPS of a tenant under its limit, against those with no agent.
    Overhead,
    /// The bill for a mix of 4 KiB and 1 MiB, with the probe and without.
    ExactCost,
    /// What the probe takes from unthrottled IOPS.
    ProbeCost,
    /// One decision of the gate, beside one of the governor crate.
    Admit,
    /// The p99 at the limit, through the gate, the kernel throttle and nbdkit.
    GateLatency,
    /// The figures of iorm-agent calibrate, beside those of fio.
    Calibrate,
    /// One of the paper's experiments, for each controller. Writes EXPERIMENT-MODE.csv.
    Experiment { experiment: experiments::Experiment },
    /// Twenty minutes of light load, with volumes coming and going. Writes soak.csv.
    Soak,
}

#[derive(Clone, Debug, Args)]
struct Options {
    /// The tenant's controller [default: adaptive; experiments run all three].
    #[arg(long, global = true, ignore_case = true)]
    redistribution: Option<Redistribution>,
    /// The tenant's IOPS limit [default: the scenario's own; at most 1,000 in the guest].
    #[arg(long, global = true, value_parser = clap::value_parser!(u32).range(50..))]
    limit: Option<u32>,
    /// How long to measure [default: the scenario's own].
    #[arg(long, global = true, value_parser = clap::value_parser!(u32).range(6..))]
    seconds: Option<u32>,
    /// More of the tenant's spec, such as 'burst: 2s, controller: {gain: 0.3}'.
    #[arg(long, global = true, default_value = "")]
    spec: String,
    /// Run on cgroup v2, in an emulated machine.
    #[arg(long, global = true)]
    guest: bool,
    /// Write SCENARIO-trace.csv: each node's rate, share, credit and throttling, every 200 ms.
    #[arg(long, global = true)]
    trace: bool,
    /// The folder for CSV files.
    #[arg(long, global = true, default_value = "target/bench")]
    out: PathBuf,
    /// Print the end of each agent's log.
    #[arg(long, global = true)]
    logs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Redistribution {
    Static,
    Feedback,
    Adaptive,
}

impl Options {
    fn whole_limit_or(&self, usual: u32) -> u32 {
        self.limit.unwrap_or(if guest::inside() { usual.min(1000) } else { usual })
    }

    fn limit_or(&self, usual: u32) -> f64 {
        self.whole_limit_or(usual).into()
    }

    fn seconds_or(&self, usual: u32) -> f64 {
        self.seconds.unwrap_or(usual).into()
    }

    fn tenant_spec(&self, limit: f64) -> String {
        let redistribution = self.redistribution.unwrap_or(Redistribution::Adaptive);
        format!("limits: {{iops: {limit}}}, redistribution: {redistribution:?}, {}", self.spec)
    }

    fn write_csv(&self, name: &str, rows: &[String]) -> Result<()> {
        let folder = if guest::inside() { "/out".as_ref() } else { self.out.as_path() };
        std::fs::create_dir_all(folder)?;
        std::fs::write(folder.join(format!("{name}.csv")), rows.join("\n") + "\n")?;
        println!("  wrote {}/{name}.csv", self.out.display());
        Ok(())
    }
}

fn run(scenario: Scenario, options: &Options, report: &mut Report) -> Result<()> {
    use Scenario::*;
    match scenario {
        Budget => [HotNode, Moving, Shapes, Wake, NodeLoss, Limits, Large]
            .into_iter()
            .try_for_each(|scenario| run(scenario, options, report)),
        HotNode => budget::hot_node(options, report),
        Moving => budget::moving(options, report),
        Shapes => budget::shapes(options, report),
        Wake => budget::wake(options, report),
        NodeLoss => budget::node_loss(options, report),
        Limits => budget::limits(options, report),
        Large => budget::large(options, report),
        Latency => classes::latency(options, report),
        Mirror => classes::mirror(options, report),
        Contended => classes::contended(options, report),
        Cost => cost::agent(options, report),
        Overhead => cost::overhead(options, report),
        ExactCost => exact::bill(options, report),
        ProbeCost => exact::overhead(options, report),
        Admit => gate::admit(options, report),
        GateLatency => gate::latency(options, report),
        Calibrate => calibrate::beside_fio(options, report),
        Experiment { experiment } => experiments::run(experiment, options, report),
        Soak => soak::run(options, report),
    }
}

fn run_in_guest(options: &Options) -> Result<ExitCode> {
    std::fs::create_dir_all(&options.out)?;
    let arguments = std::env::args_os().skip(1).filter(|argument| argument != "--guest");
    let mut command = guest::command()?;
    let status = command.args(arguments).env("IORM_GUEST_OUT", &options.out).env("IORM_GUEST_TIMEOUT", "0").status()?;
    Ok(status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(2).into())
}

fn main() -> ExitCode {
    let Cli { scenario, options } = Cli::parse();
    let outcome = if options.guest {
        run_in_guest(&options)
    } else {
        let mut report = Report::start();
        run(scenario, &options, &mut report).map(|()| report.finish())
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("iorm-bench: {error:#}");
        ExitCode::from(2)
    })
}
