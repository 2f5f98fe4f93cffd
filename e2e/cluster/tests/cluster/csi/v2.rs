//! CSI volumes on a cgroup v2 node, where a limit can precede the container and governs writeback.

use anyhow::{Result, ensure};
use iorm_cluster_tests::drain::{self, Ending};
use iorm_cluster_tests::{Cluster, Pod, Recording, Scenario, expect_rate, wait};

use super::driver::{Driver, Setup};
use super::{LIMIT, STAGED, mounts_with_the_agent_frozen};

const UNSTAGED: Setup = Setup { stages: false, ..STAGED };

/// One test, because a driver takes an emulated node a minute to start.
#[test]
fn behind_the_sidecar_a_staged_volume_is_limited_first_mounted_without_the_agent_and_free_within_30_s() -> Result<()> {
    STAGED.run("staged", Cluster::get()?.v2_node()?, |driver| {
        expect_release("staged", driver)?;
        Scenario::run("first-io", |scenario| {
            scenario.tenant(LIMIT)?;
            limited_from_the_start(driver, scenario)?;
            // The emulated node has little to spare for the next pod.
            scenario.kubectl(&["delete", "pod", "writer", "--wait=false"])?;
            mounts_with_the_agent_frozen(driver, scenario)
        })
    })
}

fn limited_from_the_start(driver: &Driver, scenario: &Scenario) -> Result<()> {
    let (disk, volume) = driver.volume(scenario, "Block")?;
    let recording = Recording::start(&disk)?;
    scenario.start(&Pod::fio("writer", &volume))?;
    expect_rate("through the sidecar", &[&disk], LIMIT)?;
    recording.stop()?.expect_no_gap("since before the pod", LIMIT)?;
    // Kubelet had its answer only after this, and so started no container before.
    let log = driver.publish_log(scenario, "writer")?;
    ensure!(log.contains("governed=true"), "the limit was not in force at the publish: {log}");
    Ok(())
}

#[test]
fn an_unstaged_volume_behind_the_sidecar_is_free_within_30_s() -> Result<()> {
    UNSTAGED.run("unstaged", Cluster::get()?.v2_node()?, |driver| expect_release("unstaged", driver))
}

/// A staged volume without the sidecar is the `local` volume of `v2_drain`.
#[test]
fn an_unstaged_volume_without_the_sidecar_is_free_within_30_s() -> Result<()> {
    Setup { sidecar: false, ..UNSTAGED }
        .run("bare", Cluster::get()?.v2_node()?, |driver| expect_release("bare", driver))
}

fn expect_release(name: &str, driver: &Driver) -> Result<()> {
    let released = wait::in_parallel([("deleted", Ending::Deleted), ("job", Ending::JobFinishes)], |(case, ending)| {
        Scenario::run(&format!("csi-{name}-{case}"), |scenario| {
            let (disk, volume) = driver.volume(scenario, "Filesystem")?;
            drain::expect_release(scenario, &disk, &volume, ending)
        })
    });
    released.map(drop)
}
