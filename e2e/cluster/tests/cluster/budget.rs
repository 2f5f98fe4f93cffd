//! A tenant's pods are held to one budget, whatever their volumes and wherever they run.

use std::time::Duration;

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::kubectl;
use iorm_cluster_tests::wait::{self, TIMEOUT_FLAG};
use iorm_cluster_tests::{Cluster, Disk, Meter, Pod, STRETCH, Scenario, expect_rate, release};
use serde_json::json;

#[test]
fn follows_the_load_an_edit_and_the_tenants_deletion() -> Result<()> {
    Scenario::run("budget", |scenario| {
        let tenant = format!("storagetenant/{}", scenario.name);
        scenario.tenant(1000)?;
        let [first, second] = scenario.start_writers(Cluster::get()?.pair()?)?;
        kubectl(&["wait", "--for=condition=Ready", TIMEOUT_FLAG, &tenant])?;
        kubectl(&["wait", "--for=jsonpath={.status.volumes.enforced}=4", TIMEOUT_FLAG, &tenant])?;
        expect_rate("two nodes", &[&first, &second], 1000)?;

        scenario.tenant(400)?;
        expect_rate("after an edit", &[&first, &second], 400)?;

        scenario.kubectl(&["delete", "pod", "second", TIMEOUT_FLAG])?;
        expect_rate("the pod that is left", &[&first], 400)?;

        kubectl(&["delete", &tenant])?;
        wait::until("the limit is removed", || first.expect_no_limit())?;
        let rate = Meter::under_load(&[&first])?.measure(Duration::from_secs(1))?;
        ensure!(rate > 800.0, "with no tenant, the pod gets only {rate:.0}");
        Ok(())
    })
}

#[test]
fn covers_filesystem_raw_block_and_ephemeral_volumes() -> Result<()> {
    Scenario::run("volumes", |scenario| {
        let node = Cluster::get()?.fastest();
        scenario.tenant(900)?;
        let disks = [scenario.disk(node)?, scenario.disk(node)?, scenario.disk(node)?];
        let pods = [
            Pod::fio("filesystem", &scenario.filesystem_volume(&disks[0])?),
            Pod::fio("block", &scenario.block_volume(&disks[1])?),
            Pod::fio("ephemeral", &scenario.ephemeral_volume(&disks[2], "ephemeral")?),
        ];
        wait::in_parallel(&pods, |pod| scenario.start(pod))?;
        scenario.await_enforced(3)?;
        expect_rate("three kinds of volume", &disks.each_ref(), 900)
    })
}

#[test]
fn disruptive_holds_and_moves_with_no_operator_and_no_api_server() -> Result<()> {
    Scenario::run("headless", |scenario| {
        let cluster = Cluster::get()?;
        scenario.tenant(800)?;
        let [first, second] = scenario.start_writers(cluster.pair()?)?;
        expect_rate("before the outage", &[&first, &second], 800)?;

        scale_operator(0)?;
        let outcome = cluster.without_api_server(|| {
            let expect = |what, disks: &[&Disk]| Meter::under_load(disks)?.expect(what, 800, STRETCH);
            expect("with no control plane", &[&first, &second])?;
            second.signal_fio("STOP")?;
            expect("the first pod alone", &[&first])?;
            second.signal_fio("CONT")?;
            first.signal_fio("STOP")?;
            expect("the second pod alone", &[&second])
        });
        scale_operator(2)?;
        outcome?;

        scenario.tenant(300)?;
        expect_rate("an edit after the outage", &[&second], 300)
    })
}

fn scale_operator(replicas: usize) -> Result<()> {
    // Under Helm's name, or Helm's next upgrade would find that the field has another owner.
    let patch = format!("--patch={}", json!({"spec": {"replicas": replicas}}));
    release::kubectl_here(&["patch", "deployment/iorm-operator", "--field-manager=helm", &patch])?;
    wait::until("the operator is scaled", || {
        let pods = release::kubectl_here(&["get", "pods", release::OPERATORS, "--output=name"])?;
        ensure!(pods.lines().count() == replicas, "its pods are: {pods}");
        Ok(())
    })
}
