//! Measures what a tenant gets from the release of limits at a pod's end: it runs one Job after another, and each
//! fills the page cache and exits.
//!
//! `IORM_GUEST_KERNEL=6.12 e2e/cluster/run -- target/debug/short-jobs`

use std::time::{Duration, Instant};

use anyhow::Result;
use iorm_cluster_tests::{Cluster, Pod, Scenario, wait};

const LIMIT: u32 = 20;
const MIB_EACH: u32 = 40;
/// A new Job starts whenever one has ended before this time. The last one is measured to its end.
const STRETCH: Duration = Duration::from_secs(180);
/// One Job takes 256 s if the limit holds.
const LONGEST_JOB: Duration = Duration::from_secs(600);

fn main() -> Result<()> {
    Scenario::run("short-jobs", |scenario| {
        let node = Cluster::get()?.v2_node()?;
        let disk = scenario.disk(node)?;
        let volume = scenario.filesystem_volume(&disk)?;
        scenario.tenant(LIMIT)?;
        println!("Jobs in a row, each writing {MIB_EACH} MiB with no fsync, under a limit of {LIMIT}");

        let (before, start) = (disk.bytes()?, Instant::now());
        for number in (1..).take_while(|_| start.elapsed() < STRETCH) {
            let script = format!("dd if=/dev/zero of=/data/file bs=1M count={MIB_EACH} conv=notrunc");
            let pod = Pod::shell(&format!("job-{number}"), &volume, &script);
            scenario.apply(pod.job())?;
            let job = format!("job/{}", pod.name);
            wait::within(LONGEST_JOB, "the Job is complete", || {
                scenario.kubectl(&["wait", "--for=condition=Complete", "--timeout=60s", &job])
            })?;
            disk.await_unmounted()?;
            println!("  Job {number} was flushed at {:.1?}", start.elapsed());
        }
        let rate = (disk.bytes()? - before) as f64 / 8192.0 / start.elapsed().as_secs_f64();
        println!(
            "the device counted {rate:.0} quanta a second, {:.1} times the limit (at most 2)",
            rate / f64::from(LIMIT)
        );
        Ok(())
    })
}
