//! Writes through the page cache: a loop of short Jobs, and a steady writer under a low limit.

use std::process::Command;

use anyhow::{Result, ensure};
use iorm_kernel_tests::files::{Files, JOB_MIB, Kind};
use iorm_kernel_tests::{Recorder, guest};

use crate::Options;
use crate::cluster::{TENANT, rig};
use crate::report::{Report, note, range};

pub fn jobs(options: &Options, report: &mut Report) -> Result<()> {
    ensure!(guest::inside(), "this needs cgroup v2; add --guest");
    let (rig, seconds) = (rig(1, options)?, options.seconds_or(80));
    let files = Files::new(&rig, TENANT, Kind::SharedExt4, "throughput: 1Mi")?;
    let mut agent = rig.start_agents()?.remove(0);
    println!("\njobs: {JOB_MIB} MiB each under 1Mi for {seconds} s, with a sync after each and one crash of the agent");
    report.check_at_most("written, over the limit", files.loop_jobs(&rig, &mut agent, seconds)? / seconds, 2.0, "x");
    Ok(())
}

pub fn slow_writer(options: &Options, report: &mut Report) -> Result<()> {
    const LIMIT: f64 = 40.0;
    const WARM_UP: f64 = 10.0;
    ensure!(guest::inside(), "this needs cgroup v2; add --guest 6.12");
    let (rig, end) = (rig(1, options)?, WARM_UP + options.seconds_or(210));
    let files = Files::new(&rig, TENANT, Kind::OwnExt4, &format!("iops: {LIMIT}"))?;
    let _agents = rig.start_agents()?;
    files.wait_until_bounded()?;
    println!("\nslow-writer: dd with no fsync on an ext4 of its own, limit {LIMIT}");
    let mut writer = Command::new("sh");
    writer.args(["-ec", &format!("exec {}", files.dd("data", 400))]);
    let _writer = files.cgroup.spawn(writer)?;
    let trace = Recorder::of_disks(vec![files.disk.number()])?.finish_at(end)?;
    let minutes = trace.total().windows(WARM_UP, end, 60.0, 5.0);
    note("in any 60 s", &range(minutes.into_iter().map(|(_, rate)| rate / LIMIT)));
    report.check_ratio("blocks a second, over the limit", trace.total().rate(WARM_UP, end) / LIMIT, 0.15);
    Ok(())
}
