//! The paper's evaluation, for `Static`, `Feedback` and `Adaptive` side by side.

mod figures;
mod output;
mod real;
mod sweeps;

use std::path::Path;

pub use figures::{Figure, adaptive_figures};
use iorm_crds::Redistribution;
use output::{timeline, write_csv};

use crate::scenario::Scenario;
use crate::trace::Trace;
use crate::{plot, run};

const MODES: [Redistribution; 3] = [Redistribution::Static, Redistribution::Feedback, Redistribution::Adaptive];

const HOT_NODE: &str = include_str!("../../scenarios/hot-node.yaml");
const MOVING_SKEW: &str = include_str!("../../scenarios/moving-skew.yaml");
const HUNDRED_TENANTS: &str = include_str!("../../scenarios/hundred-tenants.yaml");
const NODE_LOSS: &str = include_str!("../../scenarios/node-loss.yaml");
const WAKE: &str = include_str!("../../scenarios/wake.yaml");
const PARTITION: &str = include_str!("../../scenarios/partition.yaml");
const THOUSAND_NODES: &str = include_str!("../../scenarios/thousand-nodes.yaml");

fn scenario(text: &str, mode: Redistribution, seed: u64) -> anyhow::Result<Scenario> {
    let mut scenario = Scenario { seed, ..Scenario::parse(text)? };
    scenario.tenants.iter_mut().for_each(|tenants| tenants.policy.redistribution = mode);
    Ok(scenario)
}

/// Writes `trace.csv` and `trace.svg` of one run.
pub fn write_trace(out: &Path, scenario: &Scenario, trace: &Trace) -> anyhow::Result<()> {
    std::fs::create_dir_all(out)?;
    let rows = output::rows(trace, scenario.seconds);
    write_csv(&out.join("trace.csv"), &rows)?;
    plot::write(&out.join("trace.svg"), "Simulated", &[timeline(format!("seed {}", scenario.seed), &rows)])
}

/// Writes every experiment's data and plots, and prints the figures. Returns whether `Adaptive` met its targets.
pub fn paper(out: &Path, real: Option<&Path>) -> anyhow::Result<bool> {
    std::fs::create_dir_all(out)?;
    let experiments = [
        ("skew", "the hot node moves every 3 s", MOVING_SKEW),
        ("tenants", "100 tenants with mixed loads", HUNDRED_TENANTS),
        ("loss", "one of two hot nodes dies at 30 s", NODE_LOSS),
    ];
    for (name, title, text) in experiments {
        let mut panels = Vec::new();
        for mode in MODES {
            let scenario = scenario(text, mode, 1)?;
            let rows = output::rows(&run(&scenario)?, scenario.seconds);
            write_csv(&out.join(format!("simulated-{name}-{mode:?}.csv").to_lowercase()), &rows)?;
            panels.push(timeline(format!("{mode:?}"), &rows));
        }
        plot::write(&out.join(format!("simulated-{name}.svg")), &format!("Simulated, 8 nodes: {title}"), &panels)?;
    }
    sweeps::write(out)?;
    if let Some(real) = real {
        real::plot(real, out)?;
    }
    let (table, met) = figures::table()?;
    print!("{table}");
    std::fs::write(out.join("simulated-figures.md"), table)?;
    Ok(met)
}

/// Simulates 1,000 nodes, and prints accuracy and gossip. Returns whether the targets were met.
pub fn scale() -> anyhow::Result<bool> {
    let scenario = Scenario::parse(THOUSAND_NODES)?;
    let trace = run(&scenario)?;
    let span = scenario.seconds - 30.0..scenario.seconds;
    let of_entry = |entry: usize| trace.tenants.iter().filter(move |tenant| tenant.entry == entry);
    let worst =
        |entry| of_entry(entry).map(|tenant| (tenant.mean(span.clone()) - 1.0).abs() * 100.0).fold(0.0, f64::max);
    let settles = |entry| {
        of_entry(entry).map(|tenant| tenant.settles(0.0..scenario.seconds).unwrap_or(f64::INFINITY)).fold(0.0, f64::max)
    };
    let outside = |entry| {
        of_entry(entry).map(|tenant| tenant.outside(span.clone())).sum::<f64>() / of_entry(entry).count() as f64 * 100.0
    };
    let gossip = |way: usize| trace.gossip.iter().map(|rates| rates[way] / 1e3).fold(0.0, f64::max);
    let broken = crate::bounds::check(&scenario, &trace).iter().filter(|finding| finding.is_broken()).count();
    let figures = [
        Figure::new("gossip sent by the busiest node, with IP and UDP headers", gossip(0), " kB/s", 150.0),
        Figure::new("gossip received by the busiest node", gossip(1), " kB/s", 150.0),
        Figure::new("the tenant on every node: error over 30 s", worst(0), "%", 3.0),
        Figure::new("the tenant on every node: within 5% after", settles(0), " s", 1.5),
        Figure::new("3,000 tenants with one hot node: worst error over 30 s", worst(1), "%", 3.0),
        Figure::new("3,000 tenants with one hot node: 2 s windows outside 5%", outside(1), "%", 2.0),
        Figure::new("3,000 tenants whose hot node moves every 10 s: worst error over 30 s", worst(2), "%", 3.0),
        Figure::new("3,000 tenants whose hot node moves every 10 s: 2 s windows outside 5%", outside(2), "%", 2.0),
        Figure::new("broken bounds", broken as f64, "", 0.0),
    ];
    figures.iter().for_each(|figure| println!("{figure}"));
    Ok(figures.iter().all(Figure::is_met))
}
