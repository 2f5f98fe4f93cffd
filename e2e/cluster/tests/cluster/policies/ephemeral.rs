//! `ephemeral`. The node's own disk has other users, so this counts in fio.

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::{Cluster, Node, Pod, Scenario, TOLERANCE, Volume, release, wait};
use serde_json::{Value, json};

use super::{await_all_enforced, expect_near, set_tenant, tenant_on};

const LIMIT: u32 = 500;

#[test]
fn an_empty_dir_and_the_containers_files_are_billed_once_or_on_request_only_shown() -> Result<()> {
    Scenario::run("ephemeral", |scenario| {
        let node = Cluster::get()?.fastest();
        scenario.tenant(LIMIT)?;
        scenario.start(&Pod::idle("writer", &Volume::empty_dir(node)))?;
        await_all_enforced(scenario, 2)?;
        expect_near("by default", write(scenario, "--ramp_time=3 --runtime=6")?.0, LIMIT, TOLERANCE)?;

        set_tenant(scenario, LIMIT, json!({"ephemeral": "Observe"}))?;
        wait::until("the agent only measures the tenant", || {
            ensure!(tenant_on(node, scenario)?["volumes"] == json!([]));
            Ok(())
        })?;
        let (rate, bytes) = write(scenario, "--runtime=4")?;
        ensure!(rate > 1.5 * f64::from(LIMIT), "under Observe the pod gets only {rate:.0}");
        wait::until("the writes are shown as unbilled", || {
            let shown = unbilled_bytes(node, scenario)?;
            ensure!((0.8..1.3).contains(&(shown / bytes)), "fio wrote {bytes} bytes, and the agent shows {shown}");
            Ok(())
        })
    })
}

/// Writes to the `emptyDir` and to the container's own filesystem, at up to three times the limit in all. Returns the
/// requests a second and the bytes.
fn write(scenario: &Scenario, time: &str) -> Result<(f64, f64)> {
    let output = scenario.exec(
        "writer",
        &format!(
            "fio --size=8M --rw=randwrite --bs=8k --time_based {time} {} --rate_iops={} --thread --disk_util=0 \
             --eta=never --group_reporting --output-format=json \
             --name=a --filename=/data/file --name=b --filename=/tmp/file",
            Pod::DIRECT,
            LIMIT * 3 / 2
        ),
    )?;
    let report: Value = serde_json::from_str(&output[output.find('{').context("fio printed no report")?..])?;
    let writes = &report["jobs"][0]["write"];
    writes["iops"].as_f64().zip(writes["io_bytes"].as_f64()).with_context(|| format!("fio reported {report}"))
}

fn unbilled_bytes(node: &Node, scenario: &Scenario) -> Result<f64> {
    let series = format!("iorm_tenant_unbilled_bytes_total{{tenant=\"{}\"}} ", scenario.name);
    let metrics = release::agent_route(node, "metrics")?;
    Ok(metrics.lines().find_map(|line| line.strip_prefix(&series)).with_context(|| format!("no {series}"))?.parse()?)
}
