//! The nodes that users run: cgroup v2, with kubelet's systemd driver.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, text};
use iorm_cluster_tests::{Cluster, Meter, Node, Pod, Recording, Scenario, expect_rate, release, wait};

/// A load must want more than its limit. On a busy host, fio on the emulated node manages only about 300 IOPS.
const LIMIT: u32 = 200;

#[test]
fn shares_one_budget_with_another_node() -> Result<()> {
    let _agents = release::keep_agents_up()?;
    Scenario::run("mixed", |scenario| {
        scenario.tenant(LIMIT)?;
        let [v2, other] = scenario.start_writers(Cluster::get()?.mixed_pair()?)?;
        expect_rate("both nodes", &[&v2, &other], LIMIT)?;

        other.signal_fio("STOP")?;
        expect_rate("the v2 node alone", &[&v2], LIMIT)?;

        other.signal_fio("CONT")?;
        v2.signal_fio("STOP")?;
        expect_rate("the other node alone", &[&other], LIMIT)
    })
}

#[test]
fn holds_buffered_writes_with_fsync_to_the_limit() -> Result<()> {
    Scenario::run("buffered", |scenario| {
        let disk = scenario.disk(Cluster::get()?.v2_node()?)?;
        let volume = scenario.filesystem_volume(&disk)?;
        scenario.tenant(LIMIT)?;
        let fio = volume.fio("--ioengine=psync --fsync=256");
        scenario.start(&Pod::shell("writer", &volume, &format!("exec {fio}")))?;
        // Writeback comes in lumps, so the stretch is longer.
        Meter::under_limit(&[&disk], LIMIT)?.expect("buffered writes", LIMIT, Duration::from_secs(12))
    })
}

/// 40 MiB take 26 s at the limit, and with no bound fit in memory at once.
#[test]
fn bounds_dirty_data_under_the_charts_settings() -> Result<()> {
    Scenario::run("bound", |scenario| {
        let disk = scenario.disk(Cluster::get()?.v2_node()?)?;
        let volume = scenario.filesystem_volume(&disk)?;
        scenario.tenant(LIMIT)?;
        scenario.start(&Pod::idle("writer", &volume))?;
        let strict = format!("/sys/devices/virtual/bdi/{}/strict_limit", disk.number);
        wait::until("the disk has a bound", || disk.node.sh(&format!("grep -x 1 {strict}")))?;

        let before = disk.bytes()?;
        scenario.exec("writer", "dd if=/dev/zero of=/data/file bs=64k count=640")?;
        let written = (disk.bytes()? - before) >> 20;
        println!("{written} of 40 MiB were on the disk when the last write returned");
        ensure!(written >= 20, "only {written} of 40 MiB were on the disk when the last write returned");
        Ok(())
    })
}

#[test]
fn disruptive_holds_through_restarts_of_container_kubelet_and_agent() -> Result<()> {
    Scenario::run("restarts", |scenario| {
        let node = Cluster::get()?.v2_node()?;
        scenario.tenant(LIMIT)?;
        let disk = scenario.start_writer("writer", node)?;
        expect_rate("before any restart", &[&disk], LIMIT)?;
        let recording = Recording::start(&disk)?;

        disk.signal_fio("KILL")?;
        scenario.kubectl(&["wait", "pod/writer", wait::TIMEOUT_FLAG, RESTARTED])?;
        expect_rate("after a container restart", &[&disk], LIMIT)?;

        release::with_agent_outage(|| restart_kubelet(node))?;
        expect_rate("after a kubelet restart", &[&disk], LIMIT)?;

        release::with_agent_outage(|| release::restart_agent(node))?;
        expect_rate("after an agent restart", &[&disk], LIMIT)?;
        recording.stop()?.expect_no_gap("through the three restarts", LIMIT)?;

        // The kernel would keep a limit with no agent at all; only a change shows that the new one has taken over.
        scenario.tenant(LIMIT / 2)?;
        expect_rate("an edit after the restarts", &[&disk], LIMIT / 2)
    })
}

const RESTARTED: &str = "--for=jsonpath={.status.containerStatuses[0].restartCount}=1";

/// Returns once the new kubelet serves requests.
fn restart_kubelet(node: &Node) -> Result<()> {
    let process = || node.sh("pgrep --exact kubelet");
    let old = process()?;
    node.restart_kubelet()?;
    wait::until("kubelet is back", || {
        ensure!(process()? != old, "the old kubelet still runs");
        command::kubectl(&["get", &format!("--raw=/api/v1/nodes/{}/proxy/healthz", node.name)]).map(drop)
    })
}

#[test]
fn the_exact_cost_probe_loads_under_the_charts_settings() -> Result<()> {
    release::ensure_installed()?;
    let status = release::agent_status(Cluster::get()?.v2_node()?)?;
    assert_eq!(text(&status, "/cgroupVersion")?, "v2");
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    let exact = conditions.find(|condition| condition["type"] == "ExactCost").context("no ExactCost condition")?;
    assert_eq!(exact["status"], true, "{exact}");
    Ok(())
}
