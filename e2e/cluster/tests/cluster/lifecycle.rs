//! From the last release to this one and back, and each way to install and uninstall, all under load. It is one test,
//! because each step starts where the last one ended, and it leaves this release installed for the other tests.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, kubectl, text};
use iorm_cluster_tests::control_plane::objects::items;
use iorm_cluster_tests::release::{self, AGENTS, NAMESPACE, OPERATORS, kubectl_here};
use iorm_cluster_tests::wait::{self, TIMEOUT_FLAG};
use iorm_cluster_tests::{Cluster, Disk, Meter, Recording, Scenario, expect_rate};
use serde_json::{Value, json};

/// The load on the emulated node must want more than this, or a gap in its limit would not show.
const LIMIT: u32 = 200;
const CRDS: [&str; 6] = [
    "crd/storagetenants.iorm.io",
    "crd/storagepools.iorm.io",
    "crd/volumepolicies.iorm.io",
    "crd/storagebudgets.iorm.io",
    "crd/hardwaregenerations.iorm.io",
    "crd/nodetargets.iorm.io",
];
/// Helm's revisions.
const RELEASED: u32 = 1;
const UPGRADED: u32 = 2;
const CLEAN_UP: &str = "--selector=app.kubernetes.io/component=clean-up";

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
        an_uninstall_leaves_only_true_status(scenario, &disks)?;

        // The last release leaves its own CRDs. Tenants outlive a release too.
        command::run(&released.join("bin/iorm-operator").to_string_lossy(), &["crds", "--apply"], "")?;
        on_one_node(|| {
            rendered_manifests_install_and_repeat(scenario, &disks)?;
            the_last_node_drains()
        })?;
        deleting_the_rendered_manifests_uninstalls(scenario, &disks)?;

        release::ensure_installed()?;
        expect_spread_operators()?;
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
    // This release has no use for the second value, and must still take it.
    release::install(&folder.join("chart"), &["--set=agent.maxUnavailable=100%,agent.jobMemoryHigh=false"])?;
    Ok(folder)
}

/// Runs a step that must bring another release to every node. No disk may get more than the limit meanwhile.
fn without_a_gap(what: &str, disks: &[Disk; 2], step: impl FnOnce() -> Result<()>) -> Result<()> {
    let versions =
        || wait::in_parallel(Cluster::get()?.nodes(), |it| Ok(release::agent_status(it)?["agentVersion"].take()));
    let (old, recordings) = (versions()?, wait::in_parallel(disks, Recording::start)?);
    step().with_context(|| what.to_owned())?;
    ensure!(versions()?.iter().all(|version| !old.contains(version)), "after {what} some agent is still {old:?}");
    expect_rate(&format!("after {what}"), &disks.each_ref(), LIMIT)?;
    wait::in_parallel(recordings, |it| it.stop()?.expect_no_gap(&format!("through {what}"), LIMIT)).map(drop)
}

fn gossip_keys() -> Result<Value> {
    Ok(command::get(&["secret/iorm-gossip", "--namespace", NAMESPACE])?["data"].take())
}

fn patch_gossip_keys(patch: Value) -> Result<Value> {
    kubectl_here(&["patch", "secret/iorm-gossip", "--type=merge", "--patch", &patch.to_string()])?;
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
    let flags = ["--reset-then-reuse-values", "--set=log.format=json,agent.exactCost=false,networkPolicy.enabled=true"];
    without_a_gap("the upgrade", disks, || release::upgrade(&flags))?;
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

fn an_uninstall_leaves_only_true_status(scenario: &Scenario, disks: &[Disk; 2]) -> Result<()> {
    await_enforced(scenario)?;
    release::uninstall()?;
    expect_uninstalled(scenario, disks)
}

fn await_enforced(scenario: &Scenario) -> Result<()> {
    kubectl(&["wait", "storagetenant", &scenario.name, "--for=condition=Enforced", TIMEOUT_FLAG]).map(drop)
}

fn expect_uninstalled(scenario: &Scenario, disks: &[Disk; 2]) -> Result<()> {
    disks.iter().try_for_each(Disk::expect_no_limit)?;
    let status = command::get(&["storagetenant", &scenario.name])?["status"].take();
    let conditions = items(&status["conditions"]);
    let retracted = conditions.iter().filter(|it| it["status"] == "False" && it["reason"] == "Uninstalled");
    ensure!(retracted.count() == 2 && conditions.len() == 2, "{status:#}");
    ensure!(status["volumes"]["enforced"].as_u64().unwrap_or_default() == 0, "{status:#}");

    let kinds = "clusterroles,clusterrolebindings,validatingadmissionpolicies,roles,serviceaccounts,secrets,jobs,quota";
    let left = kubectl_here(&["get", kinds, "--selector=app.kubernetes.io/name=iorm", "--output=name"])?
        + &kubectl(&["get", "nodetargets", "--output=name"])?;
    ensure!(left.is_empty(), "the uninstall left:\n{left}");
    Ok(())
}

/// `helm template FLAGS | kubectl VERB`.
fn pipe(flags: &[&str], verb: &str) -> Result<()> {
    command::run("kubectl", &[verb, "--filename=-"], &release::render(flags)?).map(drop)
}

fn await_clean_up() -> Result<()> {
    kubectl_here(&["wait", "jobs", CLEAN_UP, "--for=condition=Complete", TIMEOUT_FLAG]).map(drop)
}

/// Runs `work` with all nodes cordoned but the fastest. Agents take no notice of that.
fn on_one_node(work: impl FnOnce() -> Result<()>) -> Result<()> {
    let nodes: Vec<_> = Cluster::get()?.nodes().iter().map(|node| node.name.as_str()).collect();
    let outcome = kubectl(&[&["cordon"], &nodes[1..]].concat()).and_then(|_| work());
    kubectl(&[&["uncordon"], &nodes[..]].concat()).and(outcome)
}

fn rendered_manifests_install_and_repeat(scenario: &Scenario, disks: &[Disk; 2]) -> Result<()> {
    pipe(&[], "apply")?;
    release::await_ready()?;
    await_clean_up()?;
    await_enforced(scenario)?;
    expect_current_crds()?;
    let keys = gossip_keys()?;
    let expect_limits = |after: &str| {
        disks.iter().try_for_each(|disk| {
            ensure!(!disk.limits()?.is_empty(), "after {after}, {} has no limit", disk.node.name);
            Ok(())
        })
    };
    expect_limits("the first apply")?;

    // This is no uninstall, although every agent stops. Nor is the Job that runs meanwhile.
    kubectl_here(&["delete", "daemonset/iorm-agent", "--cascade=foreground", TIMEOUT_FLAG])?;
    kubectl_here(&["delete", "jobs", CLEAN_UP])?;
    pipe(&["--show-only=templates/clean-up.yaml"], "apply")?;
    await_clean_up()?;
    expect_limits("deleting the DaemonSet alone")?;
    pipe(&[], "apply")?;
    release::await_ready()?;
    ensure!(gossip_keys()? == keys, "applying again changed the gossip keys");
    Ok(())
}

/// Both replicas are on the one node that is open, and neither has anywhere to go.
fn the_last_node_drains() -> Result<()> {
    let node = &Cluster::get()?.fastest().name;
    ensure!(operator_nodes()? == [node.as_str(); 2], "the operator is on {:?}", operator_nodes()?);
    let evict = |pod: &Value| {
        let name = text(pod, "/metadata/name")?;
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}});
        let path = format!("--raw=/api/v1/namespaces/{NAMESPACE}/pods/{name}/eviction");
        command::run("kubectl", &["create", &path, "--filename=-"], &eviction.to_string())
    };
    kubectl_here(&["wait", "pdb/iorm-operator", "--for=jsonpath={.status.disruptionsAllowed}=1", TIMEOUT_FLAG])?;
    let replicas = command::list(&["pods", "--namespace", NAMESPACE, OPERATORS])?;
    kubectl(&["cordon", node])?;
    evict(&replicas[0])?;
    let refusal = evict(&replicas[1]).err().context("both replicas were evicted at once")?.to_string();
    ensure!(refusal.contains("disruption budget"), "{refusal}");
    kubectl(&["drain", node, &OPERATORS.replace("--selector", "--pod-selector"), "--timeout=90s"]).map(drop)
}

fn deleting_the_rendered_manifests_uninstalls(scenario: &Scenario, disks: &[Disk; 2]) -> Result<()> {
    pipe(&[], "delete")?;
    kubectl_here(&["wait", "pods", AGENTS, "--for=delete", TIMEOUT_FLAG])?;
    disks.iter().try_for_each(Disk::expect_no_limit)?;
    let hook = ["--show-only=templates/clean-up.yaml"];
    pipe(&hook, "apply")?;
    await_clean_up()?;
    pipe(&hook, "delete")?;
    expect_uninstalled(scenario, disks)
}

fn operator_nodes() -> Result<Vec<String>> {
    let pods = command::list(&["pods", "--namespace", NAMESPACE, OPERATORS])?;
    pods.iter().map(|pod| Ok(text(pod, "/spec/nodeName")?.to_owned())).collect()
}

fn expect_spread_operators() -> Result<()> {
    let nodes = operator_nodes()?;
    ensure!(matches!(&nodes[..], [one, other] if one != other), "the operator is on {nodes:?}");
    Ok(())
}
