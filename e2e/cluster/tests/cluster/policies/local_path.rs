//! `sharedFilesystems`, on a claim from the real local-path-provisioner, with the chart's default values.

use std::fs;

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::{self, kubectl};
use iorm_cluster_tests::control_plane::Daemon;
use iorm_cluster_tests::{Cluster, Disk, Meter, Node, Pod, STRETCH, Scenario, Volume, expect_rate, image, wait};
use serde_json::json;

use super::set_tenant;

const LIMIT: u32 = 500;

#[test]
fn a_claim_is_limited_by_default_and_only_shown_under_skip() -> Result<()> {
    Scenario::run("local-path", |scenario| {
        scenario.tenant(LIMIT)?;
        // This disk has no other users to count.
        let outcome = scenario.with_filesystem(Cluster::get()?.fastest(), |disk, folder| {
            start_writer(scenario, &disk.node, folder)?;
            expect_rate("by default", &[disk], LIMIT)?;
            skip(scenario, disk)
        });
        let ours = format!("--selector=e2e.iorm.io/scenario={}", scenario.name);
        outcome.and(kubectl(&["delete", "storageclasses", &ours])).map(drop)
    })
}

fn skip(scenario: &Scenario, disk: &Disk) -> Result<()> {
    set_tenant(scenario, LIMIT, json!({"sharedFilesystems": "Skip"}))?;
    wait::until("the status shows the load as unbilled", || {
        let status = command::get(&["storagetenant", &scenario.name])?["status"].take();
        let shown = status["unbilled"]["iops"].as_f64().unwrap_or_default() / f64::from(LIMIT);
        ensure!((2.0..4.0).contains(&shown) && status["usage"]["iops"] == 0, "{status}");
        ensure!(status["unenforced"][0]["reason"] == "SharedFilesystem", "{status}");
        Ok(())
    })?;
    let rate = Meter::under_load(&[disk])?.measure(STRETCH)?;
    ensure!(rate > 2.0 * f64::from(LIMIT), "under Skip the pod gets only {rate:.0}");
    Ok(())
}

/// Starts a pod that writes at three times the limit, to a claim that the provisioner makes in `folder`.
fn start_writer(scenario: &Scenario, node: &Node, folder: &str) -> Result<()> {
    let name = &scenario.name;
    let helper = json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "helper-pod"},
        "spec": {"containers": [{"name": "helper-pod", "image": image("iorm-tools")}]},
    });
    let config = json!({"nodePathMap": [{"node": "DEFAULT_PATH_FOR_NON_LISTED_NODES", "paths": [folder]}]});
    scenario.apply(json!({
        "apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "local-path-config"},
        "data": {
            "config.json": config.to_string(), "helperPod.yaml": helper.to_string(),
            "setup": r#"mkdir -m 0777 -p "$VOL_DIR""#, "teardown": r#"rm -rf "$VOL_DIR""#,
        },
    }))?;
    let provisioner = format!("e2e.iorm.io/{name}");
    scenario.apply(json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": name},
        "provisioner": provisioner, "volumeBindingMode": "WaitForFirstConsumer", "reclaimPolicy": "Retain",
    }))?;
    scenario.apply(json!({
        "apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "data"},
        "spec": {
            "accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "64Mi"}}, "storageClassName": name,
        },
    }))?;

    let logs = tempfile::tempdir()?;
    let line = format!(
        "local-path-provisioner start --namespace={name} --provisioner-name={provisioner} \
         --service-account-name=default --health-port=0"
    );
    let _provisioner = Daemon::start(logs.path(), "log", &line.split(' ').collect::<Vec<_>>())?;
    let volume = Volume::filesystem(node, "data");
    let fio = volume.fio(&format!("{} --rate_iops={}", Pod::DIRECT, 3 * LIMIT));
    let mut pod = Pod::shell("writer", &volume, &format!("exec {fio}"));
    // The provisioner waits for the scheduler's choice.
    pod.spec["nodeName"].take();
    pod.spec["nodeSelector"] = json!({"kubernetes.io/hostname": node.hostname});
    let show_log = |_: &_| println!("{}", fs::read_to_string(logs.path().join("log")).unwrap_or_default());
    scenario.start(&pod).inspect_err(show_log)?;

    let claim = scenario.get("persistentvolumeclaim/data")?;
    let ours = format!("e2e.iorm.io/scenario={name}");
    kubectl(&["label", "persistentvolume", command::text(&claim, "/spec/volumeName")?, &ours]).map(drop)
}
