//! Measures the time from the start of `kubectl apply` on a new tenant to its limit being in the kernel.
//!
//! `e2e/cluster/run --no-emulated -- target/debug/apply-latency`

use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::kubectl;
use iorm_cluster_tests::{Cluster, Pod, Scenario, wait};

const ROUNDS: usize = 40;
const TARGET: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    let mut times = Scenario::run("apply-latency", measure)?;
    times.sort();
    let percentile = |percent: usize| times[(ROUNDS * percent).div_ceil(100) - 1];
    let verdict = if percentile(95) <= TARGET { "met" } else { "MISSED" };
    println!("from kubectl apply to the kernel's limit, {ROUNDS} rounds, kubectl's own start-up included");
    println!("  median {} ms, worst {} ms", percentile(50).as_millis(), percentile(100).as_millis());
    println!("  p95    {} ms   target {} ms   {verdict}", percentile(95).as_millis(), TARGET.as_millis());
    Ok(())
}

fn measure(scenario: &Scenario) -> Result<Vec<Duration>> {
    let disk = scenario.disk(Cluster::get()?.fastest())?;
    let volume = scenario.block_volume(&disk)?;
    // A steady load, light enough to leave the processors alone while it has no limit.
    let fio = volume.fio("--direct=1 --rate_iops=1000");
    scenario.start(&Pod::shell("writer", &volume, &format!("exec {fio}")))?;
    scenario.tenant(500)?;
    disk.await_limit()?;
    let limits = disk.limits()?;
    let (file, _) = limits.last().and_then(|limit| limit.split_once(':')).context("the limit is gone")?;

    let mut times = Vec::with_capacity(ROUNDS);
    for _ in 0..ROUNDS {
        kubectl(&["delete", "storagetenant", &scenario.name])?;
        wait::until("the limit is removed", || disk.expect_no_limit())?;

        // It prints a line when it starts to watch, and another when it sees the limit.
        let mut watcher = disk.node.spawn(&format!(
            "echo; until read -r _ <{file}; do read -rt 0.005; (($? > 128 && SECONDS < 60)) || exit; done; echo"
        ))?;
        let mut lines = BufReader::new(watcher.stdout.take().context("the watcher has no output")?).lines();
        lines.next().context("the watcher did not start")??;

        let start = Instant::now();
        scenario.tenant(500)?;
        let seen = lines.next().is_some();
        times.push(start.elapsed());
        watcher.wait()?;
        ensure!(seen, "no limit reached {file} within a minute");
    }
    Ok(times)
}
