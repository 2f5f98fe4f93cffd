//! Volumes whose I/O escapes their limit are not called enforced.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use iorm_agent_api::status::VolumeStatus;
use iorm_kernel_tests::{Agent, Load, Rig, between, pause, run, wait_for};
use iorm_linux::disk::DiskStats;
use iorm_scratch::{Cgroup, LoopDevice};

use crate::common::finish_shell;

/// Long enough for the agent to compare a device with its bill twice, which a verdict takes.
const TWO_CHECKS: f64 = 6.0;

fn volume(agent: &Agent, name: &str) -> Result<VolumeStatus> {
    agent.tenant("acme")?.volumes.into_iter().find(|volume| volume.name == name).context("the volume is not listed")
}

fn wait_until_enforced(agent: &Agent, name: &str) -> Result<()> {
    wait_for(&format!("{name} to be enforced"), || Ok(volume(agent, name)?.enforced))
}

#[track_caller]
fn assert_unenforced(agent: &Agent, name: &str, reason: &str, words: &str) -> Result<()> {
    let volume = volume(agent, name)?;
    assert!(!volume.enforced && volume.reason.as_deref() == Some(reason), "{volume:?}");
    assert!(volume.message.as_ref().is_some_and(|message| message.contains(words)), "{volume:?}");
    Ok(())
}

/// Makes ext4 on a device of its own, mounts it as the folder `name`, and binds that. `$1` is the device.
fn bind_ext4(rig: &Rig, name: &str, before_mount: &str, options: &str) -> Result<(LoopDevice, Cgroup)> {
    let (disk, cgroup, folder) = (LoopDevice::create(128 << 20)?, rig.cgroup(name)?, rig.folder().join(name));
    fs::create_dir(&folder)?;
    let script = format!("mkfs.ext4 -q -b4096 $1\n{before_mount}\nmount -t ext4 -o {options} $1 $2");
    run(Command::new("sh").args(["-ec", &script, "sh"]).arg(disk.path()).arg(&folder))?;
    rig.bind(name, 0, "acme", &cgroup, &folder, "Bulk")?;
    Ok((disk, cgroup))
}

#[test]
fn host_only_a_device_that_is_used_from_another_cgroup_leaks_and_one_used_from_its_own_does_not() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 1000000}")?;
    let (escaping, honest, sandbox) = (rig.volume("acme", 0)?, rig.volume("acme", 0)?, rig.cgroup("sandbox")?);
    let mut agent = rig.start_agents()?.remove(0);
    [&escaping, &honest].into_iter().try_for_each(|volume| wait_until_enforced(&agent, &volume.name))?;

    for (cgroup, volume) in [(&sandbox, &escaping), (&honest.cgroup, &honest)] {
        let read = format!("dd if={} of=/dev/null iflag=direct bs=1M 2>/dev/null\n", volume.disk.path().display());
        finish_shell(cgroup, &read.repeat(3))?;
    }
    pause(TWO_CHECKS);
    assert_unenforced(&agent, &escaping.name, "Leaking", "used from outside the limited cgroup")?;
    assert!(!escaping.cgroup.rules().is_empty(), "the limit must stay all the same");
    assert!(volume(&agent, &honest.name)?.enforced);

    agent.terminate()?;
    agent.start()?;
    assert_unenforced(&agent, &escaping.name, "Leaking", "used from outside the limited cgroup")
}

#[test]
fn host_only_a_busy_journal_is_no_leak() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 1000000}")?;
    let (journal_disk, journal) = bind_ext4(&rig, "journal", "", "rw")?;
    let agent = rig.start_agents()?.remove(0);
    wait_until_enforced(&agent, "journal")?;

    // Each of these writes of 4 KiB grows its file, so its fsync commits several blocks to the journal.
    let stats = DiskStats::open(journal_disk.number())?;
    let before = stats.read()?;
    let append = "rw=write bs=4k iodepth=1 ioengine=psync direct=0 fsync=1 size=64m fallocate=none create_on_open=1";
    let appender = Load::fio(&journal, &rig.folder().join("journal/log"), append)?.started();
    let written = || anyhow::Ok(stats.read()?.since(&before).writes.bytes as f64 / f64::from(1 << 20));
    wait_for("40 MiB of writes", || Ok(written()? > 40.0))?;
    let data = appender.finish()?["write"]["io_kbytes"].as_f64().context("no size")? / 1024.0;
    between("the device's writes over the files' own", written()? / data, 2.5, f64::INFINITY)?;
    pause(TWO_CHECKS);
    assert!(volume(&agent, "journal")?.enforced, "{:?}", volume(&agent, "journal")?);
    Ok(())
}

#[test]
fn writeback_leaks_on_cgroup_v1_only() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 1000000}")?;
    let (_disk, buffered) = bind_ext4(&rig, "buffered", "", "rw")?;
    let agent = rig.start_agents()?.remove(0);
    wait_until_enforced(&agent, "buffered")?;

    let folder = rig.folder().join("buffered").display().to_string();
    finish_shell(&buffered, &format!("dd if=/dev/zero of={folder}/file bs=1M count=32 2>/dev/null; sync -f {folder}"))?;
    pause(TWO_CHECKS);
    if buffered.is_v2() {
        assert!(volume(&agent, "buffered")?.enforced, "{:?}", volume(&agent, "buffered")?);
        Ok(())
    } else {
        assert_unenforced(&agent, "buffered", "Leaking", "cgroup v1")
    }
}

#[test]
fn host_only_journalled_data_is_reported_before_any_write() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 400}")?;
    // The mount table does not show the second.
    let volumes = [
        bind_ext4(&rig, "by-option", "", "data=journal")?,
        bind_ext4(&rig, "by-default", "tune2fs -o journal_data $1", "rw")?,
    ];
    let agent = rig.start_agents()?.remove(0);
    for (name, (_, cgroup)) in ["by-option", "by-default"].into_iter().zip(&volumes) {
        wait_for("the limit", || Ok(!cgroup.rules().is_empty() && volume(&agent, name).is_ok()))?;
        assert_unenforced(&agent, name, "UnattributedWriteback", "data=journal")?;
    }
    Ok(())
}
