//! How long a pod takes to start while its tenant is at its limit.

use std::time::Instant;

use anyhow::{Result, ensure};
use iorm_cluster_tests::{Cluster, Meter, Node, Pod, Scenario, Volume, wait};

const LIMIT: u32 = 200;
const ROUNDS: usize = 3;

#[test]
fn a_pod_of_a_tenant_at_its_limit_starts_within_twice_its_usual_time() -> Result<()> {
    let node = Cluster::get()?.fastest();
    Scenario::run("limited", |limited| {
        Scenario::run("free", |free| {
            limited.tenant(LIMIT)?;
            let disk = limited.start_writer("writer", node)?;
            let _meter = Meter::under_limit(&[&disk], LIMIT)?;
            // The two start side by side, so that a busy machine slows both alike.
            let mut totals = [0.0; 2];
            for round in 0..ROUNDS {
                let times = wait::in_parallel([limited, free], |scenario| time_start(scenario, node, round))?;
                totals.iter_mut().zip(times).for_each(|(total, time)| *total += time / ROUNDS as f64);
            }
            let [at_limit, usual] = totals;
            println!("a pod starts in {at_limit:.2} s at the limit, and in {usual:.2} s with none");
            ensure!(at_limit <= 2.0 * usual, "{at_limit:.2} s is more than twice {usual:.2} s");
            Ok(())
        })
    })
}

/// The seconds until a new pod has run a program that writes and syncs a file, as a server's start does.
fn time_start(scenario: &Scenario, node: &Node, round: usize) -> Result<f64> {
    let script = "fio --name=start --filename=/data/file --size=64k --rw=write --bs=8k --end_fsync=1 && echo started";
    let pod = Pod::shell(&format!("new-{round}"), &Volume::empty_dir(node), &format!("{script}; exec sleep 86400"));
    let start = Instant::now();
    scenario.apply(pod.manifest())?;
    scenario.await_running(&pod.name)?;
    wait::until("the program has run", || {
        ensure!(scenario.kubectl(&["logs", &pod.name])?.ends_with("started\n"));
        Ok(())
    })?;
    Ok(start.elapsed().as_secs_f64())
}
