//! What an agent bills for a mix of sizes, beside the cost equations applied to fio's own log.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use iorm_agent_api::status::condition;

use crate::{Rig, pause, wait_for};

/// In quanta.
#[derive(Debug)]
pub struct Bill {
    /// By the agent.
    pub billed: f64,
    /// By fio's log.
    pub owed: f64,
}

/// Reads and writes 4 KiB and 1 MiB on one volume, throttled by `limit`. `exact_cost` is `auto` or `off`.
pub fn mix(rig: &Rig, exact_cost: &str, large_percent: u32, requests: u32, limit: f64) -> Result<Bill> {
    rig.tenant("acme", &format!("limits: {{iops: {limit}}}"))?;
    let volume = rig.volume("acme", 0)?;
    let agents = rig.start_agents_with(|_, agent| agent.flag("exact-cost", exact_cost))?;
    let conditions = agents[0].status()?.conditions;
    let exact = conditions.iter().find(|found| found.type_ == condition::EXACT_COST).context("no ExactCost")?;
    ensure!(exact.status == (exact_cost == "auto"), "with --exact-cost {exact_cost}: {exact:?}");

    let mut fio = Command::new("fio");
    fio.args("--name=mix --thread --max-jobs=1 --ioengine=libaio --direct=1 --iodepth=4 --rw=randrw".split(' '));
    fio.args(["--norandommap", "--io_size=1t", "--write_lat_log=mix"]).arg(format!("--number_ios={requests}"));
    fio.arg(format!("--bssplit=4k/{}:1m/{large_percent}", 100 - large_percent)).arg("--filename");
    fio.arg(volume.disk.path()).current_dir(rig.folder()).stdout(Stdio::null());
    let mut fio = volume.cgroup.spawn(fio)?;
    wait_for("fio to finish", || Ok(fio.try_wait()?.is_some()))?;
    ensure!(fio.wait()?.success(), "fio failed");
    // The agent reads its counters once a control interval.
    pause(0.8);

    let log = fs::read_to_string(rig.folder().join("mix_clat.1.log"))?;
    // Each line is a request: time, latency, direction, size.
    let size = |line: &str| Ok(line.split(", ").nth(3).context("a short line in fio's log")?.parse()?);
    let sizes = log.lines().map(size).collect::<Result<Vec<u32>>>()?;
    ensure!(sizes.contains(&4096) && sizes.contains(&(1 << 20)), "fio did not issue both sizes");
    let quanta = |size: u32| if size < 64 << 10 { (size / 8192).max(1) } else { size.div_ceil(8192) };
    let owed = sizes.into_iter().map(quanta).map(f64::from).sum();
    Ok(Bill { billed: agents[0].metric("iorm_tenant_quanta_total")?, owed })
}
