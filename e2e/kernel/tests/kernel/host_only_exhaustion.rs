//! When the agent runs out of something, it goes on, and says truly what it does not hold.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use iorm_agent_api::status::condition;
use iorm_kernel_tests::{Volume, run, wait_for};

use crate::common::*;

/// A filesystem that is frozen until this is dropped.
struct Frozen<'a>(&'a Path);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = run(Command::new("fsfreeze").arg("--unfreeze").arg(self.0));
    }
}

#[test]
fn a_frozen_state_folder_holds_up_neither_a_new_volume_nor_gossip() -> Result<()> {
    let rig = acme(2)?;
    let _old = rig.volume_per_node("acme")?;
    let home = Volume { name: "home".into(), node: 0, cgroup: rig.cgroup("home")?, disk: rig.disk()? };
    let mount = mount_ext4(&rig, &home)?;
    let agents = rig.start_agents_with(|node, agent| agent.move_state_dir(mount.join(format!("n{node}"))))?;

    let frozen = Frozen(&mount);
    run(Command::new("fsfreeze").arg("--freeze").arg(&mount))?;
    let new = rig.volume("acme", 0)?;
    wait_until_limited(&new.cgroup)?;
    let _load = write_to([&new])?;
    settles_at("the new volume", [&new], LIMIT)?;
    assert_eq!((agents[1].tenant("acme")?.lost_hosts, holds(&agents[0], condition::STATE)?), (0, false));

    drop(frozen);
    wait_for("the state to be saved", || holds(&agents[0], condition::STATE))?;
    assert!(fs::read_to_string(agents[0].state_dir().join("limits.json"))?.contains(new.cgroup.name()));
    Ok(())
}

#[test]
fn on_v1_a_volume_with_too_many_cgroups_is_not_called_enforced() -> Result<()> {
    let rig = acme(1)?;
    let pod = rig.volume("acme", 0)?;
    let mut children = (0..256).map(|index| Ok(pod.cgroup.child(&format!("c{index}"))?)).collect::<Result<Vec<_>>>()?;
    let agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(1)?;

    children.push(pod.cgroup.child("one-more")?);
    let reason = (!pod.cgroup.is_v2()).then_some("TooManyCgroups");
    wait_for("the verdict", || Ok(agent.tenant("acme")?.volumes[0].reason.as_deref() == reason))?;
    children.remove(0);
    agent.wait_until_enforcing(1)?;
    assert!(children.iter().all(|child| child.is_v2() || !child.rules().is_empty()));
    Ok(())
}

#[test]
fn volumes_beyond_the_agents_descriptors_say_so_and_the_others_are_held() -> Result<()> {
    let rig = acme(1)?;
    let first = rig.volume("acme", 0)?;
    let mut agent = rig.agent(0);
    agent.limit_descriptors(200);
    agent.start()?;
    agent.wait_until_enforcing(1)?;
    let others = (0..200).map(|_| rig.volume_on(first.disk.clone(), "acme", 0, "Bulk")).collect::<Result<Vec<_>>>()?;
    wait_for("every binding", || Ok(agent.tenant("acme")?.volumes.len() == 201))?;

    let volumes = agent.tenant("acme")?.volumes;
    let enforced = |volume: &&Volume| volumes.iter().any(|status| status.name == volume.name && status.enforced);
    assert!((50..200).contains(&others.iter().filter(enforced).count()));
    others.iter().filter(enforced).try_for_each(|volume| wait_until_limited(&volume.cgroup))?;
    for volume in volumes.iter().filter(|volume| !volume.enforced) {
        assert_eq!(volume.reason.as_deref(), Some("OutOfDescriptors"), "{volume:?}");
    }
    let _load = write_to([&first])?;
    settles_at("the first volume", [&first], LIMIT)
}
