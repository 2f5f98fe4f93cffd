//! `iorm-agent calibrate` beside fio.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use iorm_kernel_tests::{calibration, run};
use iorm_scratch::LoopDevice;
use serde_json::Value;

use crate::Options;
use crate::cluster::rig;
use crate::median::median;
use crate::report::Report;

const MEBIBYTES: u64 = 256;
const ROUNDS: usize = 5;
const JOBS: u32 = 2;

pub fn beside_fio(options: &Options, report: &mut Report) -> Result<()> {
    let rig = rig(1, options)?;
    println!("\ncalibrate: a loop device in memory, in turn with fio; medians of {ROUNDS} rounds");
    let disk = LoopDevice::create(MEBIBYTES << 20)?;
    compare(report, disk.path(), &format!("--destroy-data-on={}", disk.path().display()), disk.path())?;

    println!("\ncalibrate: the temporary folder's disk, likewise");
    compare(report, rig.folder(), &format!("--scratch-size={MEBIBYTES}Mi"), &rig.folder().join("fio"))
}

fn compare(report: &mut Report, path: &Path, flag: &str, fio_target: &Path) -> Result<()> {
    fio(fio_target, "write", "--bs=1m --iodepth=8 --end_fsync=1")?;
    let timed = |side, options: &str| {
        let common = format!("--numjobs={JOBS} --time_based --ramp_time=300ms --runtime=1200ms --norandommap");
        fio(fio_target, side, &format!("{common} --rw=rand{side} {options}"))
    };
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let manifest = run(&mut calibration::command("", path, &format!("--duration=1500ms --jobs={JOBS} {flag}")))?;
        let reads = timed("read", "--bs=8k --iodepth=32")?;
        let mebibytes = timed("read", "--bs=1m --iodepth=8")?;
        rounds.push((calibration::figures(&manifest)?, [reads, timed("write", "--bs=8k --iodepth=32")?, mebibytes]));
    }
    for (index, what) in ["small reads", "small writes", "MiB in large reads"].into_iter().enumerate() {
        let ours = median(rounds.iter().map(|round| round.0[index]));
        let theirs = median(rounds.iter().map(|round| round.1[index]));
        report.check_ratio(&format!("{what}: {ours:.0} over fio's {theirs:.0}"), ours / theirs, 0.15);
    }
    Ok(())
}

/// Requests a second. Like calibrate, fio takes no timings and reaps every finished request at once.
fn fio(target: &Path, side: &str, options: &str) -> Result<f64> {
    const COMMON: &str = "--name=peer --thread --ioengine=libaio --direct=1 --gtod_reduce=1 --group_reporting \
        --iodepth_batch_complete_max=32 --scramble_buffers=0 --randrepeat=0 --output-format=json";
    let mut command = Command::new("fio");
    command.args(COMMON.split(' ')).args([format!("--rw={side}"), format!("--size={MEBIBYTES}m")]);
    let text = run(command.args(options.split(' ')).arg("--filename").arg(target))?;
    let report: Value = serde_json::from_str(&text[text.find("{\n").context("fio wrote no report")?..])?;
    report["jobs"][0][side]["iops"].as_f64().context("no IOPS in fio's report")
}
