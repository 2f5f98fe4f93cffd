//! Volume classes, and nodes that have less than their tenants ask for.

use anyhow::Result;
use iorm_kernel_tests::sharing::{self, Scan, Share};
use iorm_kernel_tests::{Rig, near};

use crate::common::{LIMIT, TOLERANCE};

const SECONDS: f64 = 2.5;

fn check(shares: &[Share]) -> Result<()> {
    shares.iter().try_for_each(|share| near(share.name, share.measured, share.expected, TOLERANCE))
}

#[test]
fn alone_a_latency_volume_is_served_before_a_scan_on_another_node() -> Result<()> {
    // With its flushes the writer asks for 70% of the limit, which an even split would not give it.
    let rate = 0.35 * LIMIT;
    let got = sharing::commits(&Rig::new(2)?, LIMIT, rate, "Latency", Scan { tenant: "acme", node: 1 }, SECONDS)?;
    near("the writer", got.writer, rate, TOLERANCE)?;
    near("the writer, its flushes and the scan", 2.0 * got.writer + got.scan, LIMIT, TOLERANCE)
}

#[test]
fn mirror_copies_are_counted_and_use_capacity_but_are_not_charged() -> Result<()> {
    let (shares, tenant, utilization) = sharing::mirror(&Rig::new(1)?, 200, SECONDS)?;
    check(&shares)?;
    near("copies in /status", tenant.mirror.iops, 400.0, 0.35)?;
    near("the node's utilisation", utilization, 0.3, 0.35)
}

#[test]
fn a_contended_node_serves_reservations_first_and_the_rest_by_weight() -> Result<()> {
    let (shares, status) = sharing::contended(&Rig::new(1)?, 600, SECONDS)?;
    check(&shares)?;
    assert!(status.tenants.iter().any(|tenant| tenant.name == "reader" && tenant.contended), "{status:?}");
    Ok(())
}

#[test]
fn host_only_one_limit_means_the_same_on_three_generations() -> Result<()> {
    check(&sharing::generations(&Rig::new(3)?, LIMIT, SECONDS)?)
}
