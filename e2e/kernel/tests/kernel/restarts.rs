//! An agent that ends and comes back.

use anyhow::Result;
use iorm_kernel_tests::{Agent, Recorder, between, near, pause};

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
fn sigterm_leaves_a_steady_share_and_gives_no_fresh_burst() -> Result<()> {
    restart_under_load(Agent::terminate, 1.0 - TOLERANCE, 1.0 + TOLERANCE)
}
