//! The probe's latency histogram, beside what fio measures.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use iorm_core::cost::CostModel;
use iorm_kernel_tests::{Disk, Load, Rig, between, guest, pause, throttle};
use iorm_linux::DeviceNumber;
use iorm_probe::{LatencyError, LatencyWatch, Probe};
use iorm_scratch::Cgroup;

use crate::common::finish_shell;

fn watch(probe: &mut Probe, cgroup: &Cgroup, disk: DeviceNumber) -> Result<LatencyWatch> {
    Ok(probe.watch_latency(cgroup.path().metadata()?.ino(), disk)?)
}

fn count(probe: &Probe, watch: &LatencyWatch) -> u64 {
    probe.read_latency(watch).map(|(_, count)| count).sum()
}

/// The upper edge of the bucket that holds the median, in milliseconds.
fn median(probe: &Probe, watch: &LatencyWatch) -> Result<f64> {
    let (all, mut seen) = (count(probe, watch), 0);
    let middle = probe.read_latency(watch).find(|(_, count)| {
        seen += count;
        seen * 2 > all
    });
    Ok(middle.context("the histogram is empty")?.0.as_secs_f64() * 1e3)
}

#[test]
#[ignore = "needs the v2 guest"]
fn alone_agrees_with_fio_with_and_without_a_scheduler() -> Result<()> {
    let rig = Rig::new(1)?;
    let (pod, stranger) = (rig.cgroup("pod")?, rig.cgroup("stranger")?);
    let container = pod.child("container")?;
    let mut probe = Probe::load(&CostModel::default())?;
    // With one slot in the device, a request spends most of its time in the scheduler.
    for (scheduler, slots) in [("none", 16), ("mq-deadline", 1)] {
        let disk = Disk::null_blk(&[("irqmode", 2), ("completion_nsec", 20_000_000), ("hw_queue_depth", slots)])?;
        for (file, value) in [("scheduler", scheduler), ("nr_requests", "16")] {
            fs::write(format!("/sys/dev/block/{}/queue/{file}", disk.number()), value)?;
        }
        let ours = Load::fio(&container, disk.path(), "rw=randread iodepth=3")?;
        let _theirs = Load::fio(&stranger, disk.path(), "rw=randread iodepth=1")?.started();
        let watch = watch(&mut probe, &pod, disk.number())?;
        let ours = ours.started();
        pause(1.5);
        let reads = &ours.finish()?["read"];

        let fio = reads["clat_ns"]["percentile"]["50.000000"].as_f64().context("no median")? / 1e6;
        assert_eq!(Some(count(&probe, &watch)), reads["total_ios"].as_u64(), "{scheduler}");
        // An upper edge is up to an eighth over the true value, and fio starts and stops its clock a little later.
        between(&format!("{scheduler}: median over fio's {fio:.1} ms"), median(&probe, &watch)? / fio, 0.8, 1.2)?;
        probe.unwatch_latency(watch);
    }
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn times_a_volumes_requests_on_the_disk_beneath_it_but_refuses_the_volume_itself() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (Disk::fast()?, rig.cgroup("pod")?);
    let volume = disk.logical_volume(0)?;
    let mut probe = Probe::load(&CostModel::default())?;
    assert!(matches!(probe.watch_latency(1, volume.number()), Err(LatencyError::NoRequestQueue)));
    let watch = watch(&mut probe, &cgroup, disk.number())?;
    finish_shell(
        &cgroup,
        &format!("dd if=/dev/zero of={} oflag=direct bs=4k count=7 2>/dev/null", volume.path().display()),
    )?;
    assert_eq!(count(&probe, &watch), 7);
    Ok(())
}

#[test]
fn leaves_out_the_wait_behind_the_throttle_and_refuses_a_disk_without_statistics() -> Result<()> {
    let rig = Rig::new(1)?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("pod")?);
    let mut probe = Probe::load(&CostModel::default())?;
    let watch = watch(&mut probe, &cgroup, disk.number())?;
    throttle(&cgroup, disk.number(), "wiops", 10)?;
    let script = format!("dd if=/dev/zero of={} oflag=direct bs=4k count=9 2>/dev/null", disk.path().display());
    finish_shell(&cgroup, &script)?;
    // The guests' kernels run the program for every completion. Others can skip one, and a median needs only most.
    let fewest = if guest::inside() { 9.0 } else { 5.0 };
    between("writes that were timed", count(&probe, &watch) as f64, fewest, 9.0)?;
    between("median in ms, of writes that are 100 ms apart", median(&probe, &watch)?, 0.0, 50.0)?;

    let iostats = format!("/sys/dev/block/{}/queue/iostats", disk.number());
    fs::write(&iostats, "0")?;
    let refusal = probe.watch_latency(1, disk.number());
    fs::write(&iostats, "1")?;
    assert!(matches!(refusal, Err(LatencyError::StatisticsOff)));
    Ok(())
}

/// It counts the links of the whole process.
#[test]
fn alone_the_program_is_attached_only_while_there_is_a_watch() -> Result<()> {
    let links = || -> Result<usize> {
        let descriptors = fs::read_dir("/proc/self/fdinfo")?.flatten().flat_map(|file| fs::read_to_string(file.path()));
        Ok(descriptors.filter(|text| text.contains("block_rq_complete")).count())
    };
    let rig = Rig::new(1)?;
    let disk = rig.disk()?;
    let mut probe = Probe::load(&CostModel::default())?;
    for _ in 0..2 {
        assert_eq!(links()?, 0);
        let (first, second) = (probe.watch_latency(1, disk.number())?, probe.watch_latency(2, disk.number())?);
        probe.unwatch_latency(first);
        assert_eq!(links()?, 1);
        probe.unwatch_latency(second);
    }
    Ok(())
}
