//! From the last release to this one and back, and uninstalling, all under load. It is one test, because each step
//! starts where the last one ended, and it leaves this release installed for the other tests.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, kubectl};
use iorm_cluster_tests::{Cluster, Disk, Meter, Recording, Scenario, expect_rate, release, wait};
use serde_json::{Value, json};

const LIMIT: u32 = 600;
const CRDS: [&str; 3] = ["crd/storagetenants.iorm.io", "crd/hardwaregenerations.iorm.io", "crd/nodetargets.iorm.io"];
/// Helm's revisions.
const RELEASED: u32 = 1;
const UPGRADED: u32 = 2;

#[test]
fn upgrade_rollback_and_reinstall_from_the_last_release_keep_the_limit() -> Result<()> {
    let released = install_released()?;
    Scenario::run("lifecycle", |scenario| {
        let cluster = Cluster::get()?;
        scenario.tenant(LIMIT)?;
        let disks = scenario.start_writers(cluster.mixed_pair().or_else(|_| cluster.pair())?)?;
        expect_rate("the last release", &disks.each_ref(), LIMIT)?;

        upgrade_keeps_the_keys_and_renews_the_crds(&disks)?;
        without_a_gap("the rollback", &disks, || release::roll_back(RELEASED))?;
        a_rollback_brings_back_no_old_key(&disks)?;
        // With no limit, the loads would take every processor from the steps that follow.
        disks.iter().try_for_each(|disk| disk.signal_fio("STOP"))?;
        a_failed_uninstall_restores_the_limits(&disks)?;
        an_uninstall_leaves_nothing(&disks)?;

        // The last release's hook leaves its own CRDs, under its own name. Tenants outlive a release too.
        command::run(&released.join("bin/iorm-operator").to_string_lossy(), &["crds", "--apply"], "")?;
        release::ensure_installed()?;
        expect_current_crds()?;
        disks.iter().try_for_each(|disk| disk.signal_fio("CONT"))?;
        expect_rate("after installing again", &disks.each_ref(), LIMIT)
    })
}

/// Returns the folder of the last release's programs and chart.
fn install_released() -> Result<PathBuf> {
    Cluster::get()?;
    let script = command::repository().join("e2e/cluster/released");
    let folder = Path::new(command::run(&script.to_string_lossy(), &[], "")?.trim()).to_owned();
    if release::exists() {
        release::uninstall()?;
    }
    kubectl(&[&["delete", "--ignore-not-found"], &CRDS[..]].concat())?;
    // That chart has no quota for critical pods, without which the local cluster refuses them.
    let values = "--set=agent.priorityClassName=,operator.priorityClassName=,agent.maxUnavailable=100%";
    release::install(&folder.join("chart"), "iorm-released", &[values])?;
    Ok(folder)
}

/// Runs a step that must replace every agent. No disk may get more than the limit meanwhile.
fn without_a_gap(what: &str, disks: &[Disk; 2], step: impl FnOnce() -> Result<()>) -> Result<()> {
    let agents = || -> Result<Vec<_>> {
        Cluster::get()?.nodes().iter().map(|node| Ok(release::agent_pod(node)?["metadata"]["uid"].take())).collect()
    };
    let (old_agents, recordings) = (agents()?, wait::in_parallel(disks, Recording::start)?);
    step().with_context(|| what.to_owned())?;
    ensure!(agents()?.iter().all(|uid| !old_agents.contains(uid)), "{what} did not replace every agent");
    expect_rate(&format!("after {what}"), &disks.each_ref(), LIMIT)?;
    wait::in_parallel(recordings, |it| it.stop()?.expect_no_gap(&format!("through {what}"), LIMIT)).map(drop)
}

fn gossip_keys() -> Result<Value> {
    Ok(command::get(&["secret/iorm-gossip", "--namespace", release::NAMESPACE])?["data"].take())
}

fn patch_gossip_keys(patch: Value) -> Result<Value> {
    release::kubectl_here(&["patch", "secret/iorm-gossip", "--type=merge", "--patch", &patch.to_string()])?;
    gossip_keys()
}

/// A server-side apply of this checkout's CRDs meets a conflict on any field that is stored with another value.
fn expect_current_crds() -> Result<()> {
    let folder = command::repository().join("charts/iorm/crds");
    let apply = ["apply", "--server-side", "--dry-run=server", "--filename", &folder.to_string_lossy()];
    kubectl(&apply).map(drop).context("the CRDs are out of date")
}

fn upgrade_keeps_the_keys_and_renews_the_crds(disks: &[Disk; 2]) -> Result<()> {
    // The release is half way through a key rotation, and somebody has edited a CRD.
    let keys = patch_gossip_keys(json!({"stringData": {"extraKey": "extra".repeat(8)}}))?;
    kubectl(&["patch", CRDS[0], "--type=merge", r#"--patch={"spec": {"names": {"shortNames": ["stale"]}}}"#])?;
    let values = "--set=log.format=json,agent.exactCost=false,networkPolicy.enabled=true,uninstall.timeout=12s";
    without_a_gap("the upgrade", disks, || release::upgrade(&[values]))?;
    ensure!(gossip_keys()? == keys, "the upgrade changed the gossip keys");
    expect_current_crds()
}

/// The upgrade's revision was made while the old keys were in use.
fn a_rollback_brings_back_no_old_key(disks: &[Disk; 2]) -> Result<()> {
    let keys = patch_gossip_keys(json!({"data": {"extraKey": null}, "stringData": {"key": "rotated".repeat(8)}}))?;
    release::roll_back(UPGRADED)?;
    ensure!(gossip_keys()? == keys, "the rollback changed the gossip keys");
    Meter::under_limit(&disks.each_ref(), LIMIT).map(drop)
}

fn a_failed_uninstall_restores_the_limits([answering, silent]: &[Disk; 2]) -> Result<()> {
    release::with_agent_frozen(&silent.node, || {
        ensure!(release::uninstall().is_err(), "the uninstall ended although an agent kept its limits");
        let log = release::kubectl_here(&["logs", "job/iorm-uninstall"])?;
        ensure!(log.contains(&format!("the agents on {} have not", silent.node.name)), "the hook logged:\n{log}");
        Ok(())
    })?;
    wait::in_parallel([answering, silent], Disk::await_limit).map(drop)
}

fn an_uninstall_leaves_nothing(disks: &[Disk; 2]) -> Result<()> {
    release::uninstall()?;
    disks.iter().try_for_each(Disk::expect_no_limit)?;
    let kinds = "clusterroles,clusterrolebindings,validatingadmissionpolicies,roles,serviceaccounts,secrets,jobs,quota";
    let left = release::kubectl_here(&["get", kinds, "--selector=app.kubernetes.io/name=iorm", "--output=name"])?
        + &kubectl(&["get", "nodetargets", "--output=name"])?;
    ensure!(left.is_empty(), "the uninstall left:\n{left}");
    Ok(())
}
