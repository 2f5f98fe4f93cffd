//! An agent that ends and comes back.

use anyhow::Result;
use iorm_kernel_tests::{Agent, Load, Recorder, Rig, between, near, pause, wait_for};

use crate::common::*;

/// Stops a busy agent for 1.5 s and starts it again. `least` and `most` bound the rate while it is down.
fn restart_under_load(stop: fn(&mut Agent) -> Result<()>, least: f64, most: f64) -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let mut agents = rig.start_agents()?;
    let _load = write_to([&volume])?;
    pause(2.0);

    let recorder = Recorder::start([&volume])?;
    stop(&mut agents[0])?;
    let stopped = recorder.now();
    recorder.sleep_until(stopped + 1.5);
    let starting = recorder.now();
    agents[0].start()?;
    let end = recorder.now() + 2.0;
    let trace = recorder.finish_at(end)?;

    between("of the limit, with no agent", trace.total().rate(stopped, starting) / LIMIT, least, most)?;
    // A fresh burst would be a whole second, and a gap far more.
    between("seconds gained by the restart", trace.total().worst_excess(starting, end, LIMIT), 0.0, 0.6)?;
    near("from the restart on", trace.total().rate(starting, end), LIMIT, TOLERANCE)
}

#[test]
fn kill_9_leaves_no_gap_and_gives_no_fresh_burst() -> Result<()> {
    // The kernel keeps the last cap, which may hold a correction.
    let kill = |agent: &mut Agent| {
        agent.kill();
        Ok(())
    };
    restart_under_load(kill, 0.75, 1.25)
}

#[test]
fn kill_9_in_mid_pacing_leaves_each_volume_a_cap_near_its_limit() -> Result<()> {
    const SHAPES: [&str; 4] = ["rw=randread", "rw=randrw iodepth=4", "iodepth=1 thinktime=150us", "bs=32k iodepth=2"];
    let rig = Rig::new(1)?;
    let mut volumes = Vec::new();
    for tenant in ["a", "b", "c", "d"] {
        set_limit(&rig, tenant, LIMIT / 2.0)?;
        volumes.push(rig.volume(tenant, 0)?);
    }
    let mut agent = rig.start_agents()?.remove(0);
    let loads = volumes.iter().zip(SHAPES).map(|(volume, shape)| volume.fio(shape)).collect::<Result<Vec<_>>>()?;
    let _loads: Vec<_> = loads.into_iter().map(Load::started).collect();
    pause(2.5);
    wait_for("every volume to be paced, with no burst or repayment under way", || {
        Ok(agent.status()?.tenants.iter().all(|tenant| tenant.volumes[0].paced && tenant.credit_seconds.abs() < 0.1))
    })?;

    agent.kill();
    let trace = Recorder::start(&volumes)?.finish_at(3.0)?;
    for (shape, disk) in SHAPES.into_iter().zip(trace.disks()) {
        near(shape, disk.rate(0.5, 3.0), LIMIT / 2.0, 0.3)?;
        between("the longest stall", disk.longest_stall(0.0, 3.0), 0.0, 0.5)?;
    }
    Ok(())
}

#[test]
fn sigterm_leaves_a_steady_share_and_gives_no_fresh_burst() -> Result<()> {
    restart_under_load(Agent::terminate, 0.8, 1.0 + TOLERANCE)
}
