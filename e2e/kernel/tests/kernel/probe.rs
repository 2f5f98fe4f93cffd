//! The eBPF probe: on its own, and as the agent's source of costs.

use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use iorm_core::cost::{CostModel, Direction, Quanta};
use iorm_kernel_tests::{Rig, between, billing, guest, near, throttle};
use iorm_linux::DeviceNumber;
use iorm_linux::disk::DiskStats;
use iorm_probe::{Counts, MAX_WATCHES, Probe, Tally, Watch, WatchError};
use iorm_scratch::{Cgroup, LoopDevice};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};

use crate::common::partition;

fn watch(probe: &mut Probe, cgroup: &Cgroup, disk: &LoopDevice) -> Result<Watch> {
    Ok(probe.watch(cgroup.path().metadata()?.ino(), disk.number())?)
}

/// Runs a script in the cgroup, with the disk as `$0`.
fn shell(cgroup: &Cgroup, disk: &LoopDevice, script: &str) -> Result<()> {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).arg(disk.path()).stderr(Stdio::null());
    ensure!(cgroup.spawn(command)?.wait()?.success(), "failed: {script}");
    Ok(())
}

fn write(size: &str, count: u32) -> String {
    format!("dd if=/dev/zero of=$0 oflag=direct bs={size} count={count}\n")
}

fn read(size: &str, count: u32) -> String {
    format!("dd if=$0 of=/dev/null iflag=direct bs={size} count={count}\n")
}

#[test]
fn prices_each_request_by_its_size_even_behind_the_throttle() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("pod")?);
    let mut probe = Probe::load(&CostModel::default())?;
    let watch = watch(&mut probe, &cgroup, &disk)?;
    // Most of the writes are then issued by a kernel thread.
    throttle(&cgroup, disk.number(), "wiops", 50)?;

    let script = [write("4k", 10), write("60k", 2), write("68k", 1), read("20k", 3), read("64k", 1), read("1M", 2)];
    shell(&cgroup, &disk, &script.concat())?;
    let expected = Counts {
        read: Tally { requests: 6, bytes: 2172 << 10, quanta: Quanta { small_read: 6, small_write: 0, large: 264 } },
        write: Tally { requests: 13, bytes: 228 << 10, quanta: Quanta { small_read: 0, small_write: 24, large: 9 } },
    };
    assert_eq!(probe.read(&watch), expected);

    probe.set_model(&CostModel { limit_granularity: NonZeroU64::try_from(3 << 20)?, ..CostModel::default() })?;
    shell(&cgroup, &disk, &read("1M", 1))?;
    assert_eq!(probe.read(&watch).read.quanta.large, 264 + 43);
    Ok(())
}

#[test]
fn counts_for_the_nearest_watched_ancestor_on_that_disk_only() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, other_disk) = (rig.disk()?, rig.disk()?);
    let (pod, stranger) = (rig.cgroup("pod")?, rig.cgroup("stranger")?);
    let (plain, watched) = (pod.child("plain")?, pod.child("watched")?);
    let nested = plain.child("nested")?;
    let (mut probe, mut neighbour) = (Probe::load(&CostModel::default())?, Probe::load(&CostModel::default())?);
    let (outer, inner) = (watch(&mut probe, &pod, &disk)?, watch(&mut probe, &watched, &disk)?);
    let whole = watch(&mut neighbour, &pod, &disk)?;

    shell(&nested, &disk, &write("4k", 1))?;
    shell(&watched, &disk, &write("4k", 2))?;
    shell(&nested, &other_disk, &write("4k", 4))?;
    shell(&stranger, &disk, &write("4k", 8))?;
    assert_eq!([&outer, &inner].map(|watch| probe.read(watch).write.requests), [1, 2]);
    assert_eq!(neighbour.read(&whole).write.requests, 3, "another probe has its own watches");

    let twin = watch(&mut probe, &pod, &disk)?;
    probe.unwatch(outer);
    probe.unwatch(inner);
    shell(&watched, &disk, &write("4k", 16))?;
    assert_eq!(probe.read(&twin).write.requests, 16);
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_partition_counts_for_its_disk() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("pod")?);
    partition(&disk, 1)?;
    let mut probe = Probe::load(&CostModel::default())?;
    let watch = watch(&mut probe, &cgroup, &disk)?;
    shell(&cgroup, &disk, &write("4k", 3).replace("$0", "${0}p1"))?;
    assert_eq!(probe.read(&watch).write.requests, 3);
    Ok(())
}

#[test]
fn host_only_discards_and_flushes_cost_one_write_and_zeroes_their_size() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("pod")?);
    let mut probe = Probe::load(&CostModel::default())?;
    let one = Tally { requests: 1, bytes: 0, quanta: Quanta { small_write: 1, ..Quanta::default() } };
    // fallocate ends with a flush.
    let zeroes = Tally { requests: 2, bytes: 1 << 20, quanta: Quanta { large: 128, ..one.quanta } };
    for (script, expected) in [("blkdiscard -f $0", one), ("sync $0", one), ("fallocate -p -l 1M $0", zeroes)] {
        let watch = watch(&mut probe, &cgroup, &disk)?;
        shell(&cgroup, &disk, script)?;
        assert_eq!(probe.read(&watch).write, expected, "{script}");
        probe.unwatch(watch);
    }
    Ok(())
}

#[test]
fn an_alarm_rings_once_at_its_count_and_only_for_its_direction() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("pod")?);
    let mut probe = Probe::load(&CostModel::default())?;
    // An alarm counts from the start of its own watch.
    let _earlier = watch(&mut probe, &cgroup, &disk)?;
    shell(&cgroup, &disk, &write("8k", 50))?;
    let watch = watch(&mut probe, &cgroup, &disk)?;
    let descriptor = probe.alarm_descriptor().unwrap();
    let rings_after = |script: String| -> Result<bool> {
        shell(&cgroup, &disk, &script)?;
        Ok(poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], Some(&Timespec::default()))? == 1)
    };

    probe.set_alarm(&watch, Direction::Write, Some(10));
    assert!(!rings_after(write("64k", 1) + &write("8k", 1) + &read("8k", 20))?);
    assert!(rings_after(write("8k", 1))?);
    probe.clear_alarms();
    assert!(!rings_after(write("8k", 5))?);

    probe.set_alarm(&watch, Direction::Read, Some(21));
    probe.set_alarm(&watch, Direction::Read, None);
    assert!(!rings_after(read("8k", 2))?);
    probe.set_alarm(&watch, Direction::Read, Some(21));
    assert!(rings_after(read("8k", 1))?, "an alarm that is already due rings at the next request");
    Ok(())
}

#[test]
fn journals_and_metadata_are_housekeeping_and_a_strangers_data_is_not() -> Result<()> {
    let rig = Rig::new(1)?;
    let (pod, stranger) = (rig.cgroup("pod")?, rig.cgroup("stranger")?);
    let mut probe = Probe::load(&CostModel::default())?;
    for kind in ["ext4", "xfs"] {
        // The least that XFS accepts.
        let disk = LoopDevice::create(300 << 20)?;
        let folder = rig.folder().join(kind).display().to_string();
        let load = if guest::inside() { format!("modprobe {kind} || true") } else { String::new() };
        let mount = format!("{load}\nmkfs.{kind} -q $0; mkdir {folder}; mount -t {kind} $0 {folder}; sync -f {folder}");
        shell(&stranger, &disk, &mount)?;

        let (billed, housekeeping) = (watch(&mut probe, &pod, &disk)?, probe.watch_housekeeping(disk.number())?);
        let stats = DiskStats::open(disk.number())?;
        let before = stats.read()?;
        let kibibytes = |bytes: u64| bytes as f64 / 1024.0;
        let unexplained = || -> Result<f64> {
            let device = stats.read()?.since(&before).writes.bytes;
            Ok(kibibytes(device) - kibibytes(probe.read(&billed).write.bytes + probe.read(&housekeeping).write.bytes))
        };

        let folders = "for round in 1 2 3 4 5 6 7 8; do mkdir $(seq ${round}000 ${round}199); sync -f .; done";
        shell(&pod, &disk, &format!("cd {folder}; {folders}"))?;
        let journal = kibibytes(probe.read(&housekeeping).write.bytes);
        between(&format!("{kind}: KiB of housekeeping"), journal, 200.0, f64::INFINITY)?;
        between(&format!("{kind}: KiB unexplained"), unexplained()?, f64::NEG_INFINITY, journal / 10.0)?;

        shell(&stranger, &disk, &format!("dd if=/dev/zero of={folder}/data bs=1M count=16; sync -f {folder}"))?;
        near(&format!("{kind}: KiB unexplained after a stranger's 16 MiB"), unexplained()?, 16384.0, 0.2)?;
        shell(&stranger, &disk, &format!("umount {folder}"))?;
    }
    Ok(())
}

#[test]
fn host_only_refuses_a_watch_too_many_and_reuses_a_freed_one() -> Result<()> {
    let mut probe = Probe::load(&CostModel::default())?;
    let disk = DeviceNumber { major: 0, minor: 0 };
    let mut watches = (0..MAX_WATCHES).map(|id| probe.watch(id.into(), disk)).collect::<Result<Vec<_>, _>>()?;
    assert!(matches!(probe.watch(u64::MAX, disk), Err(WatchError::Full)));
    probe.unwatch(watches.swap_remove(0));
    assert!(probe.watch(u64::MAX, disk).is_ok());
    Ok(())
}

#[test]
fn needs_two_capabilities_and_names_them() {
    // Capabilities belong to a thread.
    let load_with = |set: CapabilitySet| {
        let load = move || {
            let sets = CapabilitySets { effective: set, permitted: set, inheritable: CapabilitySet::empty() };
            set_capabilities(None, sets).unwrap();
            Probe::load(&CostModel::default()).map(drop)
        };
        std::thread::spawn(load).join().unwrap()
    };
    assert_eq!(load_with(CapabilitySet::BPF | CapabilitySet::PERFMON), Ok(()));
    let refusal = load_with(CapabilitySet::BPF).unwrap_err();
    assert!(refusal.reason == "NoPrivilege" && refusal.message.contains("CAP_PERFMON"), "{refusal:?}");
}

#[test]
fn the_agent_bills_a_mix_of_sizes_by_fios_own_log() -> Result<()> {
    let bill = billing::mix(&Rig::new(1)?, "auto", 2, 600, 1000.0)?;
    near("quanta billed", bill.billed, bill.owed, 0.02)
}

#[test]
fn host_only_without_the_probe_the_agent_estimates_and_says_so() -> Result<()> {
    let bill = billing::mix(&Rig::new(1)?, "off", 2, 600, 100_000.0)?;
    near("quanta billed", bill.billed, bill.owed, 0.4)
}
