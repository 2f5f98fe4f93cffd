//! Real faults, on agents in network namespaces.

use std::fs;
use std::process::Command;

use anyhow::Result;
use iorm_agent_api::status::condition;
use iorm_kernel_tests::{Recorder, Rig, between, near, pause, run, wait_for};
use rustix::process::Signal;

use crate::common::*;

/// The lease, and time for the shares to follow.
const LEASE_OVER: f64 = 3.0;

#[test]
fn a_partition_keeps_to_the_bound_of_each_mode_and_heals() -> Result<()> {
    let rig = Rig::new(3)?.with_network()?;
    rig.tenant("available", &format!("limits: {{iops: {LIMIT}}}, onPartition: Available"))?;
    rig.tenant("strict", &format!("limits: {{iops: {LIMIT}}}, onPartition: Strict"))?;
    let (available, strict) = (rig.volume_per_node("available")?, rig.volume_per_node("strict")?);
    let busy = [&available[0], &available[2], &strict[0], &strict[2]];
    let agents = rig.start_agents()?;
    let _loads = write_to(busy)?;
    pause(SETTLE);

    rig.network()?.partition(&[2])?;
    let end = LEASE_OVER + 3.0;
    let cut = Recorder::start(busy)?.finish_at(end)?;
    let sides = [
        ("Available, majority", 1.0),
        ("Available, minority", 1.0 / 3.0),
        ("Strict, majority", 2.0 / 3.0),
        ("Strict, minority", 1.0 / 3.0),
    ];
    for ((what, part), disk) in sides.into_iter().zip(cut.disks()) {
        near(what, disk.rate(LEASE_OVER, end), LIMIT * part, TOLERANCE)?;
    }
    between("Available, excess over 4/3", cut.sum(0..2).worst_excess(0.0, end, LIMIT * 4.0 / 3.0), 0.0, MOST_EXCESS)?;
    between("Strict, excess over the limit", cut.sum(2..4).worst_excess(0.0, end, LIMIT), 0.0, MOST_EXCESS)?;
    assert!(!holds(&agents[2], condition::GOSSIP)?);
    assert_eq!(agents[0].tenant("strict")?.lost_hosts, 1);

    rig.network()?.heal()?;
    for agent in &agents {
        wait_for("the hosts to hear each other", || Ok(agent.tenant("available")?.lost_hosts == 0))?;
    }
    let healed = record(busy)?;
    near("Available, healed", healed.sum(0..2).rate(SETTLE, END), LIMIT, TOLERANCE)?;
    near("Strict, healed", healed.sum(2..4).rate(SETTLE, END), LIMIT, TOLERANCE)
}

#[test]
fn the_limit_holds_with_a_fifth_of_gossip_lost() -> Result<()> {
    let rig = acme(3)?.with_network()?;
    let volumes = rig.volume_per_node("acme")?;
    let _agents = rig.start_agents()?;
    rig.network()?.lose(20)?;
    let _loads = write_to(&volumes[..2])?;
    settles_at("two busy nodes", &volumes, LIMIT)?;
    assert!(rig.network()?.dropped()? > 0);
    Ok(())
}

#[test]
fn kill_9_in_a_loop_gains_the_tenant_nothing() -> Result<()> {
    let rig = acme(3)?.with_network()?;
    let volumes = rig.volume_per_node("acme")?;
    let mut agents = rig.start_agents()?;
    let _loads = write_to(&volumes[..2])?;
    pause(2.0);
    let recorder = Recorder::start(&volumes)?;
    // After the lease, which may end a second after the kill, the others take the whole limit while the dead agent's
    // half stays in the kernel. Only a slow machine gets there.
    let mut past_lease = 0.0;
    // Lives of different lengths end at different points of start-up and of a control interval.
    for (round, life) in [0.5, 0.7, 0.1, 0.3, 0.9, 0.05, 0.6, 0.8].repeat(2).into_iter().enumerate() {
        let (agent, killed) = (&mut agents[round % 2], recorder.now());
        agent.kill();
        agent.spawn()?;
        pause(life / 10.0);
        agent.kill();
        agent.start()?;
        past_lease += (recorder.now() - killed - 1.0).max(0.0);
        pause(life);
    }
    let end = recorder.now();
    let trace = recorder.finish_at(end)?;
    let most = MOST_EXCESS + past_lease / 2.0;
    between("seconds gained", trace.total().worst_excess(0.0, end, LIMIT), 0.0, most)?;
    between("delivered, of the limit", trace.total().rate(0.0, end) / LIMIT, 1.0 - TOLERANCE, 1.0 + most / end)
}

#[test]
fn a_frozen_agent_keeps_its_last_limit_and_wakes_without_a_burst() -> Result<()> {
    let rig = acme(3)?.with_network()?;
    let volumes = rig.volume_per_node("acme")?;
    let mut agents = rig.start_agents()?;
    let _loads = write_to(&volumes)?;
    pause(2.0);
    agents[2].signal(Signal::STOP);
    let frozen = Recorder::start(&volumes)?.finish_at(LEASE_OVER + 2.0)?;
    agents[2].signal(Signal::CONT);
    let woken = Recorder::start(&volumes)?.finish_at(5.0)?;

    near("the frozen node", frozen.disk(2).rate(0.0, LEASE_OVER + 2.0), LIMIT / 3.0, 0.25)?;
    near("the others", frozen.sum(0..2).rate(LEASE_OVER, LEASE_OVER + 2.0), LIMIT, TOLERANCE)?;
    between("seconds gained on waking", woken.total().worst_excess(0.0, 5.0, LIMIT), 0.0, MOST_EXCESS)?;
    near("afterwards", woken.total().rate(2.5, 5.0), LIMIT, TOLERANCE)
}

#[test]
fn keys_rotate_under_load_and_the_old_key_is_then_refused() -> Result<()> {
    const FORGED: &str = "iorm_gossip_dropped_datagrams_total{reason=\"forged\"}";
    let (old, new) = ("o".repeat(32), "n".repeat(32));
    let rig = acme(2)?.with_network()?;
    let file = |role: &str, node: u8| rig.folder().join(format!("{role}{node}"));
    let put = |role, node, key: &str| {
        fs::write(file("new-key", node), key)?;
        fs::rename(file("new-key", node), file(role, node))
    };
    (0..2).try_for_each(|node| put("key", node, &old))?;
    let volumes = rig.volume_per_node("acme")?;
    let agents = rig.start_agents_with(|node, agent| {
        agent.flag("gossip-key-file", file("key", node));
        agent.flag("gossip-extra-key-file", file("extra", node));
    })?;
    let _load = write_to(&volumes[..1])?;

    const REREAD: f64 = 2.5;
    (0..2).try_for_each(|node| put("extra", node, &new))?;
    pause(REREAD);
    let recorder = Recorder::start(&volumes)?;
    // One node signs with the new key for longer than a lease before the other does.
    put("extra", 0, &old).and(put("key", 0, &new))?;
    let trace = recorder.finish_at(REREAD + 1.0)?;
    near("with two keys in use", trace.total().rate(0.0, REREAD + 1.0), LIMIT, TOLERANCE)?;
    assert_eq!(agents[0].metric(FORGED)? + agents[1].metric(FORGED)?, 0.0);

    fs::remove_file(file("extra", 0))?;
    wait_for("the old key to be refused", || Ok(agents[0].metric(FORGED)? > 0.0))?;
    put("key", 1, &new)?;
    wait_for("the nodes to hear each other", || Ok(agents[0].tenant("acme")?.lost_hosts == 0))?;
    assert!(agents.iter().all(|agent| !agent.log().contains(&old) && !agent.log().contains(&new)));
    Ok(())
}

#[test]
fn a_corrupt_or_full_state_folder_does_not_stop_enforcement() -> Result<()> {
    let rig = acme(1)?.with_network()?;
    let first = rig.volume("acme", 0)?;
    let mut agent = rig.agent(0);
    let state = agent.state_dir().to_owned();
    fs::create_dir(&state)?;
    run(Command::new("mount").args(["-t", "tmpfs", "-o", "size=256k", "tmpfs"]).arg(&state))?;
    agent.start()?;
    wait_until_limited(&first.cgroup)?;
    agent.kill();

    let files: Vec<_> =
        fs::read_dir(&state)?.flatten().map(|entry| entry.path()).filter(|path| path.is_file()).collect();
    assert!(!files.is_empty());
    files.iter().try_for_each(|path| fs::write(path, b"{\"version\": \xff\x00"))?;
    assert!(fs::write(state.join("filler"), [0; 512 << 10]).is_err());
    let second = rig.volume("acme", 0)?;
    agent.start()?;
    let _loads = write_to([&first, &second])?;
    settles_at("an old volume and a new one", [&first, &second], LIMIT)?;
    assert!(!holds(&agent, condition::STATE)?);

    fs::remove_file(state.join("filler"))?;
    wait_for("the state to be saved again", || holds(&agent, condition::STATE))
}
