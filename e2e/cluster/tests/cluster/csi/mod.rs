//! CSI volumes through a real kubelet and the upstream registrar, with the sidecar and without.

mod driver;
mod v2;

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::text;
use iorm_cluster_tests::{Cluster, Node, Pod, Scenario, expect_rate, release, wait};
use serde_json::json;

use self::driver::{CEPH_RBD, Driver, OPENEBS_LVM, Setup, TOPOLVM};

const LIMIT: u32 = 200;
const STAGED: Setup = Setup { layout: CEPH_RBD, stages: true, sidecar: true };

#[test]
fn kubelet_mounts_through_each_shipped_patch() -> Result<()> {
    let cases = [(TOPOLVM, false, "Block"), (OPENEBS_LVM, false, "Filesystem"), (CEPH_RBD, true, "Filesystem")];
    let mounted = wait::in_parallel(cases, |(layout, stages, mode)| {
        Setup { layout, stages, sidecar: true }.run(layout.patch, Cluster::get()?.fastest(), |driver| {
            Scenario::run(layout.patch, |scenario| {
                scenario.tenant(LIMIT)?;
                let (disk, volume) = driver.volume(scenario, mode)?;
                scenario.start(&Pod::fio("writer", &volume))?;
                let log = driver.publish_log(scenario, "writer")?;
                ensure!(log.contains("governed="), "the agent did not answer: {log}");
                expect_rate(layout.patch, &[&disk], LIMIT)
            })
        })
    });
    mounted.map(drop)
}

#[test]
fn csi_sanity_gives_the_same_results_with_and_without_the_sidecar() -> Result<()> {
    STAGED.run("sanity", Cluster::get()?.fastest(), |driver| {
        let results = |socket: &str| {
            let report = driver.exec(&format!(
                "csi-sanity --csi.endpoint=/csi/{socket} --ginkgo.seed=1 --ginkgo.junit-report=/tmp/{socket}.xml >&2
                 grep -o '<testcase .* status=\"[a-z]*\"' /tmp/{socket}.xml"
            ))?;
            Ok::<Vec<_>, anyhow::Error>(report.lines().map(str::to_owned).collect())
        };
        let (direct, proxied) = (results("csi.sock")?, results("iorm.sock")?);
        let count = |status: &str| proxied.iter().filter(|case| case.ends_with(&format!("\"{status}\""))).count();
        println!("csi-sanity: {} passed, {} failed, {} skipped", count("passed"), count("failed"), count("skipped"));
        assert_eq!(direct, proxied);
        ensure!(count("passed") >= 25 && count("failed") == 0, "{proxied:#?}");
        Ok(())
    })
}

#[test]
fn mounts_succeed_with_the_agent_hung_or_down_and_are_limited_afterwards() -> Result<()> {
    let node = Cluster::get()?.fastest();
    STAGED.run("no-agent", node, |driver| {
        Scenario::run("no-agent", |scenario| {
            scenario.tenant(LIMIT)?;
            mounts_with_the_agent_frozen(driver, scenario)?;
            let mount = || mounts(driver, scenario, "down", "cannot be reached");
            release::with_agent_outage(|| with_agent_removed(node, mount))?;
            scenario.await_enforced(2)
        })
    })
}

fn mounts(driver: &Driver, scenario: &Scenario, pod: &str, logged: &str) -> Result<()> {
    scenario.start(&Pod::idle(pod, &driver.volume(scenario, "Filesystem")?.1))?;
    let log = driver.publish_log(scenario, pod)?;
    ensure!(log.contains(logged), "expected {logged:?} in: {log}");
    Ok(())
}

fn mounts_with_the_agent_frozen(driver: &Driver, scenario: &Scenario) -> Result<()> {
    let mount = || mounts(driver, scenario, "hung", "did not answer in time");
    release::with_agent_outage(|| release::with_agent_frozen(driver.node, mount))
}

/// Keeps the DaemonSet off one node. `OnDelete` leaves the other nodes' agents running.
fn with_agent_removed(node: &Node, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let patch = |strategy, affinity| {
        let patch = json!({"spec": {"updateStrategy": strategy, "template": {"spec": {"affinity": affinity}}}});
        release::kubectl_here(&["patch", "daemonset/iorm-agent", "--type=merge", "--patch", &patch.to_string()])
    };
    let strategy = release::kubectl_here(&["get", "daemonset/iorm-agent", "--output=jsonpath={.spec.updateStrategy}"])?;
    let elsewhere = json!({"matchFields": [{"key": "metadata.name", "operator": "NotIn", "values": [node.name]}]});
    let required = json!({"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [elsewhere]}});
    let pod = format!("pod/{}", text(&release::agent_pod(node)?, "/metadata/name")?);
    patch(json!({"type": "OnDelete", "rollingUpdate": null}), json!({"nodeAffinity": required}))?;
    let outcome = release::kubectl_here(&["wait", "--for=delete", &pod, wait::TIMEOUT_FLAG]).and_then(|_| work());
    patch(serde_json::from_str(&strategy)?, json!(null))?;
    outcome
}
