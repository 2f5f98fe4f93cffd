//! Upgrading and uninstalling, under load.

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::{self, kubectl};
use iorm_cluster_tests::{Cluster, Recording, Scenario, expect_rate, release, wait};
use serde_json::{Value, json};

const LIMIT: u32 = 600;
const TENANT_CRD: &str = "crd/storagetenants.iorm.io";

fn gossip_keys() -> Result<Value> {
    Ok(command::get(&["secret/iorm-gossip", "--namespace", release::NAMESPACE])?["data"].take())
}

fn agent_uids() -> Result<Vec<Value>> {
    Cluster::get()?.nodes().iter().map(|node| Ok(release::agent_pod(node)?["metadata"]["uid"].take())).collect()
}

/// One test, because each step needs the same load, and the install at the end undoes the upgrade.
#[test]
fn an_upgrade_leaves_no_gap_and_an_uninstall_leaves_no_limit() -> Result<()> {
    Scenario::run("lifecycle", |scenario| {
        let cluster = Cluster::get()?;
        scenario.tenant(LIMIT)?;
        let disks = scenario.start_writers(cluster.pair()?)?;
        expect_rate("before the upgrade", &disks.each_ref(), LIMIT)?;

        // The state of a release that is half way through a key rotation, and whose CRD is out of date.
        let extra_key = format!("--patch={}", json!({"stringData": {"extraKey": "0123456789abcdef".repeat(2)}}));
        release::kubectl_here(&["patch", "secret/iorm-gossip", &extra_key])?;
        kubectl(&["patch", TENANT_CRD, "--type=merge", r#"--patch={"spec": {"names": {"shortNames": ["stale"]}}}"#])?;
        let (keys, old_agents) = (gossip_keys()?, agent_uids()?);

        let recordings = wait::in_parallel(&disks, Recording::start)?;
        release::upgrade(&["--set=log.format=json,agent.exactCost=false,networkPolicy.enabled=true"])?;
        expect_rate("after the upgrade", &disks.each_ref(), LIMIT)?;
        wait::in_parallel(recordings, |recording| recording.stop()?.expect_no_gap("through the upgrade", LIMIT))?;

        ensure!(agent_uids()?.iter().all(|uid| !old_agents.contains(uid)), "the upgrade did not replace every agent");
        ensure!(gossip_keys()? == keys, "the upgrade changed the gossip keys");
        let names = command::get(&[TENANT_CRD])?["spec"]["names"]["shortNames"].take();
        ensure!(names == json!(["stn"]), "the upgrade left the CRD's short names as {names}");

        release::uninstall()?;
        for disk in &disks {
            disk.expect_no_limit()?;
        }
        let kinds = "clusterroles,clusterrolebindings,validatingadmissionpolicies,roles,serviceaccounts,secrets,jobs";
        let left = release::kubectl_here(&["get", kinds, "--selector=app.kubernetes.io/name=iorm", "--output=name"])?
            + &kubectl(&["get", "nodetargets", "--output=name"])?;
        ensure!(left.is_empty(), "the uninstall left:\n{left}");

        // Tenants outlive the release, and the next one takes them up.
        release::ensure_installed()?;
        expect_rate("after installing again", &disks.each_ref(), LIMIT)
    })
}
