//! Measures what a tenant gets from the release of limits at a pod's end: it runs one Job after another, and each
//! fills the page cache and exits.
//!
//! `e2e/cluster/run -- target/debug/short-jobs`

use std::time::Instant;

use anyhow::Result;
use iorm_cluster_tests::wait::TIMEOUT_FLAG;
use iorm_cluster_tests::{Cluster, Pod, Scenario};

const LIMIT: u32 = 20;
const JOBS: u32 = 4;
const MIB_EACH: u32 = 40;

fn main() -> Result<()> {
    Scenario::run("short-jobs", |scenario| {
        let node = Cluster::get()?.v2_node()?;
        let disk = scenario.disk(node)?;
        let volume = scenario.filesystem_volume(&disk)?;
        scenario.tenant(LIMIT)?;
        println!("{JOBS} Jobs in a row, each writing {MIB_EACH} MiB with no fsync, under a limit of {LIMIT}");

        let (before, start) = (disk.bytes()?, Instant::now());
        for number in 1..=JOBS {
            let script = format!("dd if=/dev/zero of=/data/file bs=1M count={MIB_EACH} conv=notrunc");
            let pod = Pod::shell(&format!("job-{number}"), &volume, &script);
            scenario.apply(pod.job())?;
            scenario.kubectl(&["wait", "--for=condition=Complete", TIMEOUT_FLAG, &format!("job/{}", pod.name)])?;
            disk.await_unmounted()?;
            println!("  Job {number} was flushed at {:.1?}", start.elapsed());
        }
        let rate = (disk.bytes()? - before) as f64 / 8192.0 / start.elapsed().as_secs_f64();
        println!(
            "the device counted {rate:.0} quanta a second, {:.1} times the limit (no target)",
            rate / f64::from(LIMIT)
        );
        Ok(())
    })
}
