//! Long bursts, and usage that is shown without being billed.

use std::fs;

use anyhow::Result;
use iorm_kernel_tests::{Load, Recorder, Rig, between, near, wait_for};

use crate::common::*;

#[test]
fn a_long_burst_outlives_a_rolling_restart_and_is_spent_once_at_its_burst_limit() -> Result<()> {
    const LOW: f64 = 100.0;
    let rig = Rig::new(2)?;
    rig.tenant("acme", "limits: {iops: 100}, burst: 12s, burstLimits: {iops: 500}")?;
    let volumes = rig.volume_per_node("acme")?;
    let mut agents = rig.start_agents()?;
    let load = volumes[0].fio("iodepth=4")?;
    for agent in &agents {
        wait_for("the credit to be earned", || Ok(agent.tenant("acme")?.credit_seconds > 11.5))?;
    }
    for agent in &mut agents {
        agent.terminate()?;
        agent.start()?;
    }
    for agent in &agents {
        wait_for("the agents to meet", || Ok(agent.status()?.gossip.peers.len() == 1))?;
    }

    let recorder = Recorder::start(&volumes)?;
    let _load = load.started();
    let trace = recorder.finish_at(6.0)?;
    near("while there is credit", trace.total().rate(0.8, 1.8), 5.0 * LOW, 0.25)?;
    between("seconds of credit spent", trace.total().worst_excess(0.0, 6.0, LOW), 8.0, 12.4)?;

    agents[0].kill();
    agents[0].start()?;
    between("seconds of credit after a crash", agents[0].tenant("acme")?.credit_seconds, -2.0, 3.0)
}

#[test]
fn a_skipped_folder_is_measured_apart_from_the_bill() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 400}, sharedFilesystems: Skip")?;
    let volume = rig.volume("acme", 0)?;
    let folder = mount_ext4(&rig, &volume)?.join("one-of-many");
    fs::create_dir(&folder)?;
    fs::write(folder.join("file"), vec![1; 4 << 20])?;
    fs::File::open(folder.join("file"))?.sync_all()?;
    rig.bind(&volume.name, 0, "acme", &volume.cgroup, &folder, "Bulk")?;
    let agent = rig.start_agents()?.remove(0);
    let load = Load::fio(&volume.cgroup, &folder.join("file"), "rw=randread size=4m rate_iops=600")?;

    let recorder = Recorder::start([&volume])?;
    let load = load.started();
    recorder.sleep_until(3.0);
    near("unbilled quanta a second", agent.tenant("acme")?.unbilled.iops, 600.0, 0.3)?;
    load.finish()?;
    let end = recorder.now() + 1.5;
    let at_the_device = recorder.finish_at(end)?.total().quanta(0.0, end);
    near("unbilled quanta", agent.metric("iorm_tenant_unbilled_quanta_total")?, at_the_device, 0.05)?;
    assert_eq!((agent.metric("iorm_tenant_quanta_total")?, volume.cgroup.rules().len()), (0.0, 0));
    Ok(())
}
