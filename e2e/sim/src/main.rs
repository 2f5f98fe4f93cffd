//! `iorm-sim`: tries settings, checks the bounds, and repeats the paper's evaluation.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use iorm_sim::scenario::Scenario;
use iorm_sim::trace::Trace;
use iorm_sim::{bounds, evaluate, random};

/// Tenants that get a row of their own in a summary.
const LISTED: usize = 20;

/// Runs iorm's own controller and gossip against simulated kernels and networks
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Run one scenario, and print what each tenant got
    Run {
        /// A scenario in YAML
        file: PathBuf,
        /// Use this seed in place of the scenario's
        #[arg(long)]
        seed: Option<u64>,
        /// Also write trace.csv and trace.svg into this folder
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Check the bounds on scenarios that are made at random
    Check {
        /// How many seeds
        #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
        seeds: u64,
        /// The first seed
        #[arg(long, default_value_t = 0)]
        first: u64,
    },
    /// Repeat the paper's evaluation, and write its data and plots
    Evaluate {
        /// Where they go
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Also plot the traces that `iorm-bench experiment` has written into this folder
        #[arg(long, value_name = "DIR")]
        real: Option<PathBuf>,
    },
    /// Simulate 1,000 nodes, and print accuracy and gossip
    Scale,
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Run { file, seed, out } => Scenario::read(&file).and_then(|mut scenario| {
            scenario.seed = seed.unwrap_or(scenario.seed);
            let trace = iorm_sim::run(&scenario)?;
            if let Some(out) = out {
                evaluate::write_trace(&out, &scenario, &trace)?;
            }
            Ok(summarize(&scenario, &trace))
        }),
        Command::Check { seeds, first } => check(first, seeds),
        Command::Evaluate { out, real } => evaluate::paper(&out, real.as_deref()),
        Command::Scale => evaluate::scale(),
    };
    match result {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn summarize(scenario: &Scenario, trace: &Trace) -> bool {
    let span = 0.0..scenario.seconds;
    println!("tenant  delivered  windows outside 5%  within 5% after  largest burst  longest wait");
    for (index, tenant) in trace.tenants.iter().enumerate().take(LISTED) {
        let settles = tenant.settles(span.clone()).map_or_else(|| "never".into(), |time| format!("{time:.1} s"));
        println!(
            "{index:>6} {:>9.1}% {:>18.1}% {settles:>16} {:>12.2} s {:>11.2} s",
            tenant.mean(span.clone()) * 100.0,
            tenant.outside(span.clone()) * 100.0,
            tenant.excess(span.clone(), 1.0),
            tenant.longest_stall,
        );
    }
    if trace.tenants.len() > LISTED {
        println!("and {} more tenants", trace.tenants.len() - LISTED);
    }
    let gossip = trace.gossip.iter().flatten().fold(0.0_f64, |most, rate| most.max(*rate));
    println!(
        "gossip on the busiest node: {:.1} kB/s; limit writes: {:.1} a second",
        gossip / 1e3,
        trace.writes as f64 / scenario.seconds
    );
    let broken: Vec<_> = bounds::check(scenario, trace).into_iter().filter(bounds::Finding::is_broken).collect();
    broken.iter().for_each(|finding| println!("BROKEN: {finding}"));
    broken.is_empty()
}

fn check(first: u64, seeds: u64) -> anyhow::Result<bool> {
    let findings = bounds::check_seeds(first..first.saturating_add(seeds))?;
    let broken: Vec<_> = findings.iter().filter(|(_, finding)| finding.is_broken()).collect();
    for (seed, finding) in &broken {
        let Scenario { kernel, hz, write_delay, tenants, .. } = random::scenario(*seed);
        let (limits, size) = (tenants[finding.tenant].policy.limits, tenants[finding.tenant].request_size);
        let iops = limits.iops.or(limits.throughput.map(|bytes| bytes / 8192)).unwrap_or(0);
        println!(
            "seed {seed} ({kernel:?}, HZ {hz}, writeDelay {write_delay}, {iops} IOPS, requests of {size}): {finding}"
        );
    }
    if seeds == 1 {
        println!("{:#?}", random::scenario(first));
    }
    println!("{seeds} seeds: {} of {} bounds broken", broken.len(), findings.len());
    Ok(broken.is_empty())
}
