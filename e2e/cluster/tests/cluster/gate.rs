//! A storage server's gate and a pod's volume, in one budget.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::{Cluster, Node, Scenario, command, image, rates, release, wait};
use serde_json::{Value, json};

const LIMIT: u32 = 600;
const CLIENT: &str = "fio --name=client --thread --ioengine=nbd --rw=randwrite --bs=8k --iodepth=8 --time_based \
    --ramp_time=2 --runtime=10 --output-format=json";

#[test]
fn a_selected_storage_node_shares_the_budget_with_a_volume() -> Result<()> {
    Scenario::run("gate", |scenario| {
        let [storage, other] = Cluster::get()?.pair()?;
        let mut tenant = scenario.tenant_manifest(LIMIT);
        tenant["spec"]["storageNodeSelector"] = json!({"matchLabels": {"kubernetes.io/hostname": storage.hostname}});
        scenario.apply(tenant)?;
        start_server(scenario, storage)?;
        let disk = scenario.start_writer("writer", other)?;

        wait::within(Duration::from_secs(90), "the gate and the volume share the limit", || {
            let client = format!("{CLIENT} --uri=nbd+unix:///{}?socket=/tmp/nbd", scenario.name);
            // The client can take seconds to start, and until then the volume rightly has the whole limit.
            let (output, volume) = thread::scope(|scope| {
                let client = scope.spawn(|| scenario.exec("server", &client));
                let volume = await_throttled(scenario, storage).and_then(|()| rates(&[&disk], Duration::from_secs(4)));
                (client.join().unwrap(), volume)
            });
            let (output, volume) = (output?, volume?[0]);
            let report: Value = serde_json::from_str(&output[output.find("{\n").context("fio wrote no report")?..])?;
            let gate = report["jobs"][0]["write"]["iops"].as_f64().context("no IOPS in fio's report")?;
            println!("gate {gate:.0} and volume {volume:.0} of {LIMIT}");
            let limit = f64::from(LIMIT);
            ensure!(
                ((gate + volume) / limit - 1.0).abs() <= 0.1 && gate.min(volume) > limit / 5.0,
                "{gate} and {volume}"
            );
            Ok(())
        })
    })
}

fn await_throttled(scenario: &Scenario, node: &Node) -> Result<()> {
    wait::within(Duration::from_secs(20), "the gate has load", || {
        let status = release::agent_status(node)?;
        let mut tenants = status["tenants"].as_array().into_iter().flatten();
        ensure!(tenants.any(|tenant| tenant["name"] == scenario.name && tenant["throttled"] == true), "{status}");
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

    let programs = std::env::var_os("IORM_BIN_DIR").map_or(command::repository().join("target/release"), PathBuf::from);
    let program = programs.join("iorm-nbd-example");
    let mut copy = Command::new("kubectl");
    copy.args(["--namespace", &scenario.name, "exec", "--stdin", "server", "--", "sh", "-ec"]);
    copy.arg("cat >/tmp/copy; chmod +x /tmp/copy; mv /tmp/copy /tmp/server");
    copy.stdin(File::open(&program).with_context(|| format!("cannot open {program:?}; build the whole workspace"))?);
    ensure!(copy.status()?.success(), "cannot copy the server into its pod");
    Ok(())
}
