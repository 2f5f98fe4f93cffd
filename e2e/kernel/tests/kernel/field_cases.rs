//! Ways in which other I/O throttlers have failed their users.

use std::fs;
use std::process::Command;
use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;
use iorm_kernel_tests::{Load, Recorder, Rig, Volume, WRITES, between, near, pause, program, run, wait_for};
use iorm_scratch::LoopDevice;

use crate::common::*;

fn large_volume(rig: &Rig, mib: u64) -> Result<Volume> {
    rig.volume_on(Rc::new(LoopDevice::create(mib << 20)?), "acme", 0, "Bulk")
}

#[test]
fn two_pods_on_one_volume_share_its_allowance() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 1000}, perVolume: {iops: 300}")?;
    let first = rig.volume("acme", 0)?;
    let second = rig.volume_on(first.disk.clone(), "acme", 0, "Bulk")?;
    let _agents = rig.start_agents()?;
    let mut loads = write_to([&first, &second])?;
    settles_at("the volume", [&first], 300.0)?;
    loads.iter_mut().for_each(Load::interrupt);
    let requests = loads.into_iter().map(|load| Ok(load.finish()?["write"]["total_ios"].as_f64().unwrap()));
    let requests = requests.collect::<Result<Vec<_>>>()?;
    near("one pod's part of the requests", requests[0] / (requests[0] + requests[1]), 0.5, 0.25)
}

#[test]
fn a_pods_limit_binds_its_containers_and_follows_their_restarts() -> Result<()> {
    let rig = acme(1)?;
    let pod = rig.volume("acme", 0)?;
    let (app, sidecar) = (pod.cgroup.child("app")?, pod.cgroup.child("sidecar")?);
    let _agents = rig.start_agents()?;
    let app_load = Load::fio(&app, pod.disk.path(), WRITES)?.started();
    let _sidecar_load = Load::fio(&sidecar, pod.disk.path(), WRITES)?.started();
    settles_at("two containers", [&pod], LIMIT)?;

    drop((app_load, app));
    let restarted = pod.cgroup.child("app-again")?;
    // On v1 the new cgroup is free until the agent sees it. What it does meanwhile is debt, so it is paced.
    let _load = Load::fio(&restarted, pod.disk.path(), &format!("rate_iops={}", 2.0 * LIMIT))?.started();
    settles_at("after a restart", [&pod], LIMIT)
}

#[test]
fn buffered_writes_are_governed_on_v2_and_said_to_escape_on_v1() -> Result<()> {
    let rig = acme(1)?;
    let volume = large_volume(&rig, 64)?;
    let folder = mount_ext4(&rig, &volume)?;
    let agents = rig.start_agents()?;
    if !volume.cgroup.is_v2() {
        let message = agents[0].tenant("acme")?.volumes.remove(0).message.unwrap_or_default().to_lowercase();
        assert!(message.contains("buffered") || message.contains("writeback"), "the caveat is {message:?}");
        return Ok(());
    }
    let _resident = shell(&volume.cgroup, "exec sleep 600")?;
    let start = Instant::now();
    finish_shell(&volume.cgroup, &format!("dd if=/dev/zero of={}/data bs=1M count=16 2>/dev/null", folder.display()))?;
    // The kernel's flusher carries this out.
    finish_shell(&volume.cgroup, &format!("sync -f {}", folder.display()))?;
    let fair = 2048.0 / LIMIT;
    // Beside the burst, part of the last large request is paid for only after it has passed.
    between("seconds to write 16 MiB back", start.elapsed().as_secs_f64(), fair - MOST_EXCESS - 0.5, 1.25 * fair)
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_buffered_writer_with_little_memory_survives_a_sudden_drop() -> Result<()> {
    let rig = Rig::new(1)?;
    set_limit(&rig, "acme", 4000.0)?;
    let volume = large_volume(&rig, 128)?;
    let folder = mount_ext4(&rig, &volume)?;
    // The device lives in memory, which is charged to whoever writes a block first. That must not be the writer.
    let mut prefill = Command::new("dd");
    prefill.args(["if=/dev/zero", "bs=1M", "count=64", "oflag=direct"]).arg(format!("of={}/data", folder.display()));
    assert!(prefill.output()?.status.success());
    // The file's writeback belongs to its first writer too, until the inode has left memory.
    run(Command::new("umount").arg(&folder))?;
    run(Command::new("mount").args(["-t", "ext4"]).arg(volume.disk.path()).arg(&folder))?;
    fs::write(volume.cgroup.path().join("memory.max"), "24M")?;
    let agents = rig.start_agents()?;
    let fill = format!("dd if=/dev/zero of={}/data bs=64k count=1024 conv=notrunc 2>/dev/null", folder.display());
    let mut writer = shell(&volume.cgroup, &format!("while true; do {fill}; done"))?;
    let read = |file| fs::read_to_string(volume.cgroup.path().join(file));
    wait_for("the writer to reach its memory limit", || Ok(!read("memory.events")?.contains("\nmax 0\n")))?;

    change_limit(&rig, &agents, 100.0)?;
    let trace = Recorder::start([&volume])?.finish_at(9.0)?;
    assert!(read("memory.events")?.contains("\noom_kill 0\n"), "{}", read("memory.events")?);
    assert_eq!(writer.try_wait()?, None);
    // Writeback comes in requests of up to 4 MiB, or 512 quanta, and one may fall on either side of the stretch.
    between("quanta from 2 s to 9 s", trace.total().quanta(2.0, 9.0), 700.0 - 512.0, 700.0 + 512.0)
}

#[test]
fn discards_are_not_billed_by_their_size() -> Result<()> {
    let rig = acme(1)?;
    let volume = large_volume(&rig, 1024)?;
    let agents = rig.start_agents()?;
    let load = volume.fio(WRITES)?;
    // By size, this would be five minutes of the limit.
    finish_shell(&volume.cgroup, &format!("blkdiscard {}", volume.disk.path().display()))?;
    pause(0.5);
    between("quanta billed", agents[0].metric("iorm_tenant_quanta_total")?, 0.0, LIMIT)?;
    let _load = load.started();
    let rate = Recorder::start([&volume])?.finish_at(1.5)?.total().rate(0.0, 1.5);
    between("of the limit, straight afterwards", rate / LIMIT, 1.0 - TOLERANCE, 1.0 + MOST_EXCESS / 1.5)
}

#[test]
fn the_agents_own_cgroup_is_never_limited() -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    rig.bind("own", 0, "acme", rig.agents_cgroup(), volume.disk.path(), "Bulk")?;
    let agents = rig.start_agents()?;
    wait_until_limited(&volume.cgroup)?;
    let own = agents[0].tenant("acme")?.volumes.into_iter().find(|volume| volume.name == "own").unwrap();
    assert!(!own.enforced && own.reason.is_some(), "{own:?}");
    assert_eq!(rig.agents_cgroup().rules(), [""; 0]);
    Ok(())
}

#[test]
fn counters_that_start_high_or_go_backwards_cause_no_debt() -> Result<()> {
    let rig = acme(1)?;
    let Volume { name, cgroup, disk, .. } = rig.volume("acme", 0)?;
    // On v1 nothing is counted on a disk until some limit has been written for it.
    limit_by_hand(&cgroup, disk.number(), Some(1_000_000))?;
    let history = format!("dd if={} of=/dev/null bs=1M iflag=direct 2>/dev/null", disk.path().display());
    finish_shell(&cgroup, &format!("for pass in 1 2 3 4; do {history}; done"))?;
    limit_by_hand(&cgroup, disk.number(), None)?;
    let agents = rig.start_agents()?;
    pause(0.5);
    between("seconds of credit after 20 s worth of history", agents[0].tenant("acme")?.credit_seconds, -0.1, 1.0)?;
    finish_shell(&cgroup, &history.replace("bs=1M", "bs=8k count=100"))?;

    // The same name, with counters that start again from zero.
    drop(cgroup);
    let volume = Volume { cgroup: rig.cgroup(&name)?, name, node: 0, disk };
    wait_until_limited(&volume.cgroup)?;
    let _load = write_to([&volume])?;
    settles_at("in the new cgroup", [&volume], LIMIT)
}

#[test]
fn a_limit_that_something_else_resets_is_repaired_and_counted() -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let agents = rig.start_agents()?;
    wait_until_limited(&volume.cgroup)?;
    // Once the burst is banked, an idle volume's limit has no reason to be written again.
    pause(SETTLE);
    limit_by_hand(&volume.cgroup, volume.number(), None)?;
    wait_until_limited(&volume.cgroup)?;
    wait_for("the repair to be counted", || Ok(agents[0].metric("iorm_limit_repairs_total")? >= 1.0))
}

#[test]
fn limits_go_with_their_policy_after_a_crash_too_and_others_limits_stay() -> Result<()> {
    let rig = acme(1)?;
    set_limit(&rig, "deleted", LIMIT)?;
    let [unbound, deleted, crashed, released] = ["acme", "deleted", "acme", "acme"].map(|tenant| rig.volume(tenant, 0));
    let (unbound, deleted, crashed, released) = (unbound?, deleted?, crashed?, released?);
    // An administrator's limits: on another disk in a governed cgroup, and on a governed disk in another cgroup.
    let (other_disk, other_cgroup) = (rig.disk()?, rig.cgroup("other")?);
    limit_by_hand(&released.cgroup, other_disk.number(), Some(77))?;
    limit_by_hand(&other_cgroup, released.number(), Some(88))?;
    let theirs = [released.cgroup.rules(), other_cgroup.rules()];
    let mut agents = rig.start_agents()?;
    [&unbound, &deleted, &crashed].into_iter().try_for_each(|volume| wait_until_limited(&volume.cgroup))?;

    rig.remove(&unbound.name)?;
    wait_until_unlimited(&unbound.cgroup)?;
    rig.remove("deleted")?;
    wait_until_unlimited(&deleted.cgroup)?;

    agents[0].kill();
    rig.remove(&crashed.name)?;
    assert_ne!(crashed.cgroup.rules(), [""; 0]);
    agents[0].start()?;
    wait_until_unlimited(&crashed.cgroup)?;

    agents[0].terminate()?;
    assert!(released.cgroup.rules().len() > theirs[0].len());
    run(Command::new(program("iorm-agent")).args(["release", "--state-dir"]).arg(agents[0].state_dir()))?;
    assert_eq!([released.cgroup.rules(), other_cgroup.rules()], theirs);
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_limit_that_cannot_be_removed_at_first_goes_later() -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let tree = rig.folder().join("tree");
    fs::create_dir(&tree)?;
    run(Command::new("mount").args(["--bind", "/sys/fs/cgroup"]).arg(&tree))?;
    let remount = |mode: &str| run(Command::new("mount").arg(format!("-oremount,bind,{mode}")).arg(&tree));
    let agents = rig.start_agents_with(|_, agent| agent.flag("cgroup-root", &tree))?;
    wait_until_limited(&volume.cgroup)?;

    // This fails while the agent has a limit's file open.
    wait_for("the tree to be read-only", || Ok(remount("ro").is_ok()))?;
    rig.remove(&volume.name)?;
    wait_for("the failure to be logged", || Ok(agents[0].log().contains("a limit could not be removed")))?;
    assert_ne!(volume.cgroup.rules(), [""; 0]);
    remount("rw")?;
    wait_until_unlimited(&volume.cgroup)
}

#[test]
fn a_starved_node_recovers_within_a_second_of_the_budgets_return() -> Result<()> {
    let rig = Rig::new(2)?;
    set_limit(&rig, "acme", 20.0)?;
    let volumes = rig.volume_per_node("acme")?;
    let agents = rig.start_agents()?;
    let _loads = write_to(&volumes)?;
    let starved = Recorder::start(&volumes)?.finish_at(END)?;
    near("a starved node", starved.disk(1).rate(SETTLE, END), 10.0, 0.3)?;

    change_limit(&rig, &agents, LIMIT)?;
    let trace = Recorder::start(&volumes)?.finish_at(3.0)?;
    near("both nodes, from a second later", trace.total().rate(1.0, 3.0), LIMIT, TOLERANCE)?;
    near("that node", trace.disk(1).rate(1.0, 3.0), LIMIT / 2.0, 0.25)
}
