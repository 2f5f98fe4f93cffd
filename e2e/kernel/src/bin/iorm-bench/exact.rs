//! The eBPF probe: how true the bill is with it and without, and what it costs.

use std::os::unix::fs::MetadataExt;

use anyhow::{Result, ensure};
use iorm_core::cost::CostModel;
use iorm_kernel_tests::{Load, Recorder, billing};
use iorm_probe::Probe;

use crate::Options;
use crate::cluster::rig;
use crate::median::median;
use crate::report::{Report, note, percent, range};

pub fn bill(options: &Options, report: &mut Report) -> Result<()> {
    let limit = options.whole_limit_or(32_000);
    println!("\nexact-cost: 4 KiB and 1 MiB on one volume under a limit of {limit}; billed over owed by fio's log");
    for large_percent in [1, 2, 5, 10, 50] {
        // About four seconds of the limit.
        let requests = 400 * limit / (100 + 127 * large_percent);
        let ratio = |exact_cost| {
            let bill = billing::mix(&rig(1, options)?, exact_cost, large_percent, requests, limit.into())?;
            anyhow::Ok(bill.billed / bill.owed)
        };
        report.check_ratio(&format!("{large_percent}% large, with the probe"), ratio("auto")?, 0.02);
        note("  estimated from totals", &percent(ratio("off")?));
    }
    Ok(())
}

pub fn overhead(options: &Options, report: &mut Report) -> Result<()> {
    const WARM_UP: f64 = 0.1;
    const END: f64 = 0.5;
    let pairs = options.seconds.unwrap_or(50);
    println!("\nprobe-cost: {pairs} pairs of short runs of unthrottled 8 KiB writes, with the probe and without");
    let rig = rig(1, options)?;
    let (disk, pod) = (rig.disk()?, rig.cgroup("pod")?);
    let container = pod.child("container")?;
    let _load = Load::fio(&container, disk.path(), "")?.started();

    let without = || anyhow::Ok(Recorder::of_disks(vec![disk.number()])?.finish_at(END)?.total().rate(WARM_UP, END));
    let with = || {
        let mut probe = Probe::load(&CostModel::default())?;
        let watch = probe.watch(pod.path().metadata()?.ino(), disk.number())?;
        let rate = without()?;
        ensure!(probe.read(&watch).write.requests > 0, "the probe saw nothing");
        Ok(rate)
    };
    // The order alternates, so that a drift of the machine favours neither.
    let pair = |index| {
        Ok(if index % 2 == 0 { (with()?, without()?) } else { without().and_then(|off| Ok((with()?, off)))? })
    };
    let rates = (0..pairs).map(pair).collect::<Result<Vec<_>>>()?;

    let ratios = || rates.iter().map(|(on, off)| on / off);
    report.check_at_most("IOPS lost, median", 100.0 * (1.0 - median(ratios())), 3.0, "%");
    note("with over without, all pairs", &range(ratios()));
    note(
        "added to each request, median",
        &format!("{:.0} ns", median(rates.iter().map(|(on, off)| 1e9 / on - 1e9 / off))),
    );
    note("without the probe, median", &format!("{:.0} IOPS", median(rates.iter().map(|rates| rates.1))));
    Ok(())
}
