//! Volume classes, and nodes that have less than their tenants ask for.

use anyhow::Result;
use iorm_kernel_tests::sharing::{self, Scan, Share};

use crate::Options;
use crate::cluster::rig;
use crate::report::{Report, note, percent};

fn check_shares(report: &mut Report, shares: &[Share], tolerance: f64) {
    for Share { name, measured, expected } in shares {
        report.check_ratio(&format!("{name}: {measured:.0} of {expected:.0}"), measured / expected, tolerance);
    }
}

pub fn latency(options: &Options, report: &mut Report) -> Result<()> {
    let (limit, seconds) = (options.limit_or(8000), options.seconds_or(12));
    let rate = limit / 80.0;
    println!("\nlatency: {rate} writes and fsyncs a second at depth 1 beside a saturating scan, limit {limit}");
    let run = |rate, class, tenant, node| {
        sharing::commits(&rig(2, options)?, limit, rate, class, Scan { tenant, node }, seconds)
    };
    let unrelated = run(rate, "Latency", "other", 0)?;
    note("p99 beside an unrelated tenant's scan", &format!("{:.2} ms", unrelated.p99_millis));
    for (node, place) in [(0, "on its node"), (1, "on another node")] {
        let own = run(rate, "Latency", "acme", node)?;
        let what = format!("p99 beside its own scan {place}, {:.2} ms", own.p99_millis);
        report.check_at_most(&what, own.p99_millis / unrelated.p99_millis, 2.0, "x");
        report.check_ratio("  the tenant's total", (own.writer + own.scan) / limit, 0.05);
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
