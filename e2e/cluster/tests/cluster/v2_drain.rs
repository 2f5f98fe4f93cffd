//! A limit lets go of a pod that has ended, and only of one that has ended.

use std::time::Duration;

use anyhow::Result;
use iorm_cluster_tests::drain::{self, Ending};
use iorm_cluster_tests::{Cluster, Meter, Pod, Recording, Scenario, expect_rate, wait};

#[test]
fn a_staged_volume_is_free_within_30_s() -> Result<()> {
    let cases = [("deleted", Ending::Deleted), ("in-fsync", Ending::KilledInFsync), ("job", Ending::JobFinishes)];
    let released = wait::in_parallel(cases, |(name, ending)| {
        Scenario::run(&format!("staged-{name}"), |scenario| {
            let disk = scenario.disk(Cluster::get()?.v2_node()?)?;
            drain::expect_release(scenario, &disk, &scenario.filesystem_volume(&disk)?, ending)
        })
    });
    released.map(drop)
}

#[test]
fn a_pod_that_writes_on_through_a_long_grace_period_stays_limited() -> Result<()> {
    const LIMIT: u32 = 200;
    Scenario::run("long-grace", |scenario| {
        let disk = scenario.disk(Cluster::get()?.v2_node()?)?;
        let volume = scenario.block_volume(&disk)?;
        scenario.tenant(LIMIT)?;
        // The shell is process 1, and so ignores SIGTERM.
        let mut pod = Pod::shell("stubborn", &volume, &format!("{} & wait", volume.fio(Pod::DIRECT)));
        pod.spec["terminationGracePeriodSeconds"] = 3600.into();
        scenario.start(&pod)?;
        expect_rate("before the deletion", &[&disk], LIMIT)?;

        let recording = Recording::start(&disk)?;
        scenario.kubectl(&["delete", "pod", &pod.name, "--wait=false"])?;
        let outcome = Meter::under_load(&[&disk])?.expect("while it terminates", LIMIT, Duration::from_secs(15));
        let trace = recording.stop();
        // kubelet waits out the first grace period, whatever a later deletion asks for.
        disk.signal_fio("KILL")?;
        outcome.and(trace?.expect_no_gap("since the deletion", LIMIT))
    })
}
