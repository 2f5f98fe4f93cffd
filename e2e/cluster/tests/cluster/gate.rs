//! A storage server's gate and a pod's volume, in one budget.

use std::fs::File;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::control_plane::objects::items;
use iorm_cluster_tests::control_plane::program;
use iorm_cluster_tests::{
    Cluster, Meter, Node, Recording, Scenario, TOLERANCE, image, now, release, typical_rate, wait,
};
use serde_json::{Value, json};

const LIMIT: u32 = 600;
const CLIENT: &str = "fio --name=client --thread --ioengine=nbd --rw=randwrite --bs=8k --iodepth=8 --time_based \
    --ramp_time=2 --output-format=json";
const SECONDS: f64 = 10.0;

#[test]
fn a_selected_storage_node_shares_the_budget_with_a_volume() -> Result<()> {
    Scenario::run("gate", |scenario| {
        let [storage, other] = Cluster::get()?.pair()?;
        let mut tenant = scenario.tenant_manifest(LIMIT);
        tenant["spec"]["storageNodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": storage.hostname}});
        scenario.apply(tenant)?;
        start_server(scenario, storage)?;
        let disk = scenario.start_writer("writer", other)?;

        // The client can take seconds to start, and until then the volume rightly has the whole limit. So the stretch
        // is the one that fio reports on, which ends when fio does.
        Meter::under_limit(&[&disk], LIMIT)?;
        wait::until("the server has reached the agent", || {
            let status = release::agent_status(storage)?;
            ensure!(
                items(&status["tenants"]).iter().any(|it| it["name"] == scenario.name && it["gates"] == 1),
                "{status}"
            );
            Ok(())
        })?;
        let recording = Recording::start(&disk)?;
        let uri = format!("nbd+unix:///{}?socket=/tmp/nbd", scenario.name);
        let output = scenario.exec("server", &format!("{CLIENT} --runtime={SECONDS} --uri={uri}"))?;
        let end = now();
        let volume = typical_rate(&[recording.stop()?], &(end - SECONDS..end));

        let report: Value = serde_json::from_str(&output[output.find("{\n").context("fio wrote no report")?..])?;
        let gate = report["jobs"][0]["write"]["iops"].as_f64().context("no IOPS in fio's report")?;
        println!("gate {gate:.0} and volume {volume:.0} of {LIMIT}");
        let limit = f64::from(LIMIT);
        ensure!(((gate + volume) / limit - 1.0).abs() <= TOLERANCE, "together they get {gate} and {volume}");
        ensure!(gate.min(volume) > limit / 5.0, "one is starved: {gate} and {volume}");
        Ok(())
    })
}

/// Runs the example NBD server in the pod `server`. It is in no image, so it is copied in.
fn start_server(scenario: &Scenario, node: &Node) -> Result<()> {
    let script = format!(
        "until [ -x /tmp/server ]; do sleep 0.2; done; truncate -s 16M /tmp/disk; \
         exec /tmp/server --listen /tmp/nbd {}=/tmp/disk",
        scenario.name
    );
    scenario.apply(json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "server"},
        "spec": {
            "nodeName": node.name,
            "containers": [{
                "name": "main", "image": image("iorm-tools"), "command": ["sh", "-c", script],
                "volumeMounts": [{"name": "agent", "mountPath": "/run/iorm", "readOnly": true}],
            }],
            "volumes": [{"name": "agent", "hostPath": {"path": "/run/iorm"}}],
        },
    }))?;
    scenario.await_running("server")?;

    let program = program("iorm-nbd-example");
    let mut copy = Command::new("kubectl");
    copy.args(["--namespace", &scenario.name, "exec", "--stdin", "server", "--", "sh", "-ec"]);
    copy.arg("cat >/tmp/copy; chmod +x /tmp/copy; mv /tmp/copy /tmp/server");
    copy.stdin(File::open(&program).with_context(|| format!("cannot open {program:?}; build the whole workspace"))?);
    ensure!(copy.status()?.success(), "cannot copy the server into its pod");
    Ok(())
}
