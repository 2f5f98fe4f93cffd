//! Volume classes, and nodes that have less than their tenants ask for.

use anyhow::Result;
use iorm_kernel_tests::sharing::{self, Scan, Share};

use crate::Options;
use crate::cluster::rig;
use crate::median::median;
use crate::report::{Report, note, percent};

const ROUNDS: usize = 5;

fn each(figures: impl Iterator<Item = f64>) -> String {
    figures.map(|figure| format!("{figure:.2}")).collect::<Vec<_>>().join(" ")
}

fn check_shares(report: &mut Report, shares: &[Share], tolerance: f64) {
    for Share { name, measured, expected } in shares {
        report.check_ratio(&format!("{name}: {measured:.0} of {expected:.0}"), measured / expected, tolerance);
    }
}

pub fn latency(options: &Options, report: &mut Report) -> Result<()> {
    let (limit, seconds) = (options.limit_or(8000), options.seconds_or(12));
    let rate = limit / 80.0;
    println!("\nlatency: {rate} writes and fsyncs a second at depth 1 beside a saturating scan, limit {limit}");
    println!("  medians of {ROUNDS} rounds");
    let run = |rate, class, tenant, node| {
        sharing::commits(&rig(2, options)?, limit, rate, class, Scan { tenant, node }, seconds)
    };
    // A p99 of some 1,200 commits is their dozen slowest, which one hiccup of the machine can decide.
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let unrelated = run(rate, "Latency", "other", 0)?;
        rounds.push((unrelated, [run(rate, "Latency", "acme", 0)?, run(rate, "Latency", "acme", 1)?]));
    }
    note("p99 beside an unrelated tenant's scan, ms", &each(rounds.iter().map(|round| round.0.p99_millis)));
    for (node, place) in ["on its node", "on another node"].into_iter().enumerate() {
        let ratios = || rounds.iter().map(|(unrelated, own)| own[node].p99_millis / unrelated.p99_millis);
        report.check_at_most(&format!("over that, beside its own scan {place}"), median(ratios()), 2.0, "x");
        note("  in each round", &each(ratios()));
        let totals = rounds.iter().map(|(_, own)| (own[node].writer + own[node].scan) / limit);
        let worst = totals.max_by(|a, b| (a - 1.0).abs().total_cmp(&(b - 1.0).abs())).unwrap_or(f64::NAN);
        report.check_ratio("  the tenant's total, in the worst round", worst, 0.05);
    }
    let greedy = run(limit, "Latency", "acme", 0)?;
    report.check(
        "the scan, when the writer wants everything",
        &percent(greedy.scan / limit),
        "> 0%",
        greedy.scan > 0.0,
    );
    Ok(())
}

pub fn mirror(options: &Options, report: &mut Report) -> Result<()> {
    let limit = options.whole_limit_or(4000);
    println!("\nmirror: a tenant at its limit of {limit} receives twice as many mirror copies");
    let (shares, tenant, utilization) = sharing::mirror(&rig(1, options)?, limit, options.seconds_or(8))?;
    check_shares(report, &shares, 0.05);
    report.check_ratio("copies in /status, of those at the device", tenant.mirror.iops / shares[1].measured, 0.1);
    report.check_ratio("the node's utilisation, of the 30% that both use", utilization / 0.3, 0.1);
    Ok(())
}

pub fn contended(options: &Options, report: &mut Report) -> Result<()> {
    let (capacity, seconds) = (options.whole_limit_or(12_000), options.seconds_or(12));
    println!("\ncontended: four tenants on a node of {capacity} writes or {} reads a second", 2 * capacity);
    check_shares(report, &sharing::contended(&rig(1, options)?, capacity, seconds)?.0, 0.05);

    let limit = options.limit_or(8000);
    println!("\ngenerations: a limit of {limit} on three kinds of hardware");
    let shares = sharing::generations(&rig(3, options)?, limit, seconds)?;
    check_shares(report, &shares, 0.02);
    let rates = || shares.iter().map(|share| share.measured);
    let spread = rates().fold(0.0, f64::max) / rates().fold(f64::INFINITY, f64::min) - 1.0;
    report.check_at_most("the fastest over the slowest", spread * 100.0, 2.0, "%");
    Ok(())
}
