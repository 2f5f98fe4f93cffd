//! The rig itself: it measures what the kernel does, and leaves nothing behind.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use iorm_kernel_tests::{Recorder, Rig, WRITES, between, guest, near, pause};

use crate::common::limit_by_hand;

#[test]
fn the_recorder_sees_a_fixed_kernel_limit_and_a_paused_load() -> Result<()> {
    let rig = Rig::new(1)?;
    let volume = rig.volume("acme", 0)?;
    assert!(volume.cgroup.is_v2() || !guest::inside());
    limit_by_hand(&volume.cgroup, volume.number(), Some(300))?;
    let mut load = volume.fio(WRITES)?;
    let recorder = Recorder::start([&volume])?;
    recorder.sleep_until(0.3);
    load.resume();
    let trace = recorder.finish_at(2.8)?;
    assert_eq!(trace.total().requests(0.0, 0.1), 0.0);
    near("rate", trace.total().rate(0.8, 2.8), 300.0, 0.15)?;
    assert!(load.finish()?["write"]["total_ios"].as_u64() > Some(500));
    Ok(())
}

#[test]
fn alone_a_throttled_load_is_removed_at_once_with_all_that_it_used() -> Result<()> {
    let rig = Rig::new(1)?;
    let volume = rig.volume("acme", 0)?;
    limit_by_hand(&volume.cgroup, volume.number(), Some(2))?;
    let load = volume.start_fio("iodepth=128")?;
    pause(0.5);
    let backing = format!("/sys/dev/block/{}/loop", volume.number());
    let made = [rig.folder(), volume.cgroup.path().parent().unwrap(), Path::new(&backing)].map(Path::to_owned);
    assert!(made.iter().all(|path| path.exists()));

    let start = Instant::now();
    drop((load, volume, rig));
    between("seconds to remove a minute of queued I/O", start.elapsed().as_secs_f64(), 0.0, 8.0)?;
    assert!(made.iter().all(|path| !path.exists()), "some of {made:?} remain");
    Ok(())
}
