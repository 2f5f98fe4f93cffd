//! Ways of sharing a budget or a node, which the tests run small and the benchmarks at full size.
//!
//! Each takes a fresh rig, lets the loads settle, and then measures for `seconds`.

use anyhow::{Context, Result, ensure};
use iorm_agent_api::status::{AgentStatus, TenantStatus};

use crate::{Load, Recorder, Rig, Volume, WRITES};

/// Long enough to spend the burst.
const SETTLE: f64 = 2.5;

/// What one load got, and what it should have got, in quanta a second.
#[derive(Debug)]
pub struct Share {
    /// Which load.
    pub name: &'static str,
    /// At the device.
    pub measured: f64,
    /// By the design.
    pub expected: f64,
}

/// Runs a load on each volume. Returns each device's rate, and the loads, still running.
fn rates(volumes: &[Volume], shapes: &[&str], seconds: f64) -> Result<(Vec<f64>, Vec<Load>)> {
    let mut loads = volumes.iter().zip(shapes).map(|(volume, shape)| volume.fio(shape)).collect::<Result<Vec<_>>>()?;
    let recorder = Recorder::start(volumes)?;
    loads.iter_mut().for_each(Load::resume);
    let trace = recorder.finish_at(SETTLE + seconds)?;
    Ok((trace.disks().map(|disk| disk.rate(SETTLE, SETTLE + seconds)).collect(), loads))
}

/// Four tenants ask for more than one node has. It does `capacity` writes a second, or twice as many reads.
pub fn contended(rig: &Rig, capacity: u32, seconds: f64) -> Result<(Vec<Share>, AgentStatus)> {
    let (reserved, light) = (capacity / 4, capacity / 20);
    rig.hardware("small", 2 * u64::from(capacity), capacity.into(), "10Gi")?;
    let limits = format!("limits: {{iops: {}}}", 4 * capacity);
    // What is left after the reservation and the light tenant goes by weight, 400 in all.
    let part = f64::from(capacity - reserved - light) / 4.0;
    let trickle = format!("iodepth=1 rate_iops={light}");
    let tenants = [
        ("reserved", format!("{limits}, reservation: {{iops: {reserved}}}"), WRITES, f64::from(reserved) + part),
        ("double-weight", format!("{limits}, weight: 200"), WRITES, 2.0 * part),
        ("reader", limits.clone(), "rw=randread", 2.0 * part),
        ("light", limits.clone(), &trickle, light.into()),
    ];
    let mut volumes = Vec::new();
    for (name, spec, ..) in &tenants {
        rig.tenant(name, spec)?;
        volumes.push(rig.volume(name, 0)?);
    }
    let agents = rig.start_agents_with(|_, agent| agent.flag("hardware", "small"))?;
    let (rates, _loads) = rates(&volumes, &tenants.each_ref().map(|tenant| tenant.2), seconds)?;
    let shares =
        tenants.iter().zip(rates).map(|(&(name, _, _, expected), measured)| Share { name, measured, expected });
    Ok((shares.collect(), agents[0].status()?))
}

/// Three tenants with one limit write on three nodes of different generations.
pub fn generations(rig: &Rig, limit: f64, seconds: f64) -> Result<Vec<Share>> {
    const NAMES: [&str; 3] = ["old", "middle", "new"];
    let sheets = [(400_000, 100_000, "4Gi"), (2_300_000, 600_000, "20Gi"), (2_800_000, 900_000, "40Gi")];
    let mut volumes = Vec::new();
    for (node, (name, (reads, writes, throughput))) in (0..).zip(NAMES.into_iter().zip(sheets)) {
        rig.hardware(name, reads, writes, throughput)?;
        rig.tenant(name, &format!("limits: {{iops: {limit}}}"))?;
        volumes.push(rig.volume(name, node)?);
    }
    let agents = rig.start_agents_with(|node, agent| agent.flag("hardware", NAMES[usize::from(node)]))?;
    for (agent, name) in agents.iter().zip(NAMES) {
        ensure!(agent.status()?.hardware.as_deref() == Some(name), "an agent does not know its hardware, {name}");
    }
    let (rates, _loads) = rates(&volumes, &[WRITES; 3], seconds)?;
    Ok(NAMES.into_iter().zip(rates).map(|(name, measured)| Share { name, measured, expected: limit }).collect())
}

/// A tenant writes flat out, while its mirror volume on that node takes twice the limit in copies. Returns both
/// loads' shares, the tenant's status, and the utilisation of the node, which does ten times the limit.
pub fn mirror(rig: &Rig, limit: u32, seconds: f64) -> Result<([Share; 2], TenantStatus, f64)> {
    rig.hardware("small", 10 * u64::from(limit), 10 * u64::from(limit), "10Gi")?;
    rig.tenant("acme", &format!("limits: {{iops: {limit}}}"))?;
    let volumes = [rig.volume("acme", 0)?, rig.volume_on(rig.disk()?, "acme", 0, "Mirror")?];
    let agents = rig.start_agents_with(|_, agent| agent.flag("hardware", "small"))?;
    let (rates, _loads) = rates(&volumes, &[WRITES, &format!("rate_iops={}", 2 * limit)], seconds)?;
    let shares = [
        Share { name: "primary writes", measured: rates[0], expected: limit.into() },
        Share { name: "mirror copies", measured: rates[1], expected: (2 * limit).into() },
    ];
    Ok((shares, agents[0].tenant("acme")?, agents[0].status()?.utilization.context("no utilisation in /status")?))
}

/// Who runs the scan beside the log writer.
#[derive(Clone, Copy, Debug)]
pub struct Scan {
    /// `acme`, which is the writer's tenant, or `other`.
    pub tenant: &'static str,
    /// The writer is on node 0.
    pub node: u8,
}

/// How a log writer fared beside a scan.
#[derive(Clone, Copy, Debug)]
pub struct Commits {
    /// The 99th percentiles of a write and of its fsync, added up.
    pub p99_millis: f64,
    /// The writer's quanta a second.
    pub writer: f64,
    /// The scan's quanta a second.
    pub scan: f64,
}

/// A writer of `class` commits `rate` times a second at depth 1, beside a scan that saturates its tenant's limit.
pub fn commits(rig: &Rig, limit: f64, rate: f64, class: &str, scan: Scan, seconds: f64) -> Result<Commits> {
    for tenant in ["acme", "other"] {
        rig.tenant(tenant, &format!("limits: {{iops: {limit}}}"))?;
    }
    let volumes = [rig.volume_on(rig.disk()?, "acme", 0, class)?, rig.volume(scan.tenant, scan.node)?];
    let _agents = rig.start_agents()?;
    let writer = format!("ioengine=psync iodepth=1 rw=write fsync=1 rate_iops={rate:.0} ramp_time=2");
    let (rates, mut loads) = rates(&volumes, &[&writer, "rw=read"], seconds)?;
    let job = loads.remove(0).finish()?;
    let p99 = |latency: &serde_json::Value| latency["percentile"]["99.000000"].as_f64().context("fio gave no p99");
    let p99_millis = (p99(&job["write"]["clat_ns"])? + p99(&job["sync"]["lat_ns"])?) / 1e6;
    Ok(Commits { p99_millis, writer: rates[0], scan: rates[1] })
}
