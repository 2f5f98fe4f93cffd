//! One budget across eight nodes, wherever the load sits.

use anyhow::Result;
use iorm_kernel_tests::{QUANTUM_BYTES, WRITES};

use crate::Options;
use crate::cluster::{Cluster, NODES, TENANT};
use crate::report::{Report, Windows, note, percent};

pub const LIMIT: u32 = 32_000;
/// The time that a change gets before its mean is taken: 1 s to notice an edit, and the burst.
const SETTLE: f64 = 3.0;

pub fn hot_node(options: &Options, report: &mut Report) -> Result<()> {
    const FROM: f64 = 1.5;
    let (limit, end) = (options.limit_or(LIMIT), options.seconds_or(12));
    println!("\nhot-node: one node of {NODES} writes for {end} s, limit {limit}");
    let mut cluster = Cluster::of_writers(options, limit, 1)?;
    let recorder = cluster.resume_all()?;
    let trace = cluster.finish("hot-node", recorder, end)?;
    let total = trace.total();

    let sliding = Windows::sliding(&total, FROM, end, limit);
    report.check("2 s windows from 1.5 s, sliding", &sliding.range(), "95% to 105%", sliding.within() == 1.0);
    note("2 s windows from 1.5 s, back to back", &Windows::back_to_back(&total, FROM, end, limit).range());
    note("within 5% for good after", &format!("{:.1} s", Windows::sliding(&total, 0.0, end, limit).settled_after()));
    note("delivered from 1.5 s", &percent(total.rate(FROM, end) / limit));
    Ok(())
}

pub fn moving(options: &Options, report: &mut Report) -> Result<()> {
    const DWELL: f64 = 3.0;
    let (limit, end) = (options.limit_or(LIMIT), DWELL + options.seconds_or(24));
    println!("\nmoving: the hot node moves every {DWELL} s, limit {limit}; counted from the first move to {end} s");
    let mut cluster = Cluster::of_writers(options, limit, NODES)?;
    let recorder = cluster.rotate(DWELL, end)?;
    let trace = cluster.finish("moving", recorder, end)?;
    let total = trace.total();

    report.check_ratio("delivered", total.rate(DWELL, end) / limit, 0.05);
    let sliding = Windows::sliding(&total, DWELL, end, limit);
    report.check("2 s windows within 5%, sliding", &percent(sliding.within()), ">= 90%", sliding.within() >= 0.9);
    note("2 s windows within 5%, back to back", &percent(Windows::back_to_back(&total, DWELL, end, limit).within()));
    note("2 s windows, sliding", &sliding.range());
    Ok(())
}

pub fn shapes(options: &Options, report: &mut Report) -> Result<()> {
    let (limit, end) = (options.limit_or(LIMIT), SETTLE + options.seconds_or(10));
    println!("\nshapes: six loads on six nodes, limit {limit}; counted from {SETTLE} s to {end} s");
    let wanted = (limit / 100.0).ceil();
    let trickle = format!("iodepth=1 rate_iops={wanted}");
    let shapes = ["rw=randread", WRITES, "rw=randrw", "bs=32k iodepth=1", "rw=read bs=256k iodepth=4", &trickle];
    let mut cluster = Cluster::start(options, limit, &shapes)?;
    let recorder = cluster.resume_all()?;
    let trace = cluster.finish("shapes", recorder, end)?;

    report.check_ratio("total quanta", trace.total().rate(SETTLE, end) / limit, 0.05);
    note("2 s windows, sliding", &Windows::sliding(&trace.total(), SETTLE, end, limit).range());
    note("2 s windows, back to back", &Windows::back_to_back(&trace.total(), SETTLE, end, limit).range());
    for (shape, disk) in shapes.iter().zip(trace.disks()) {
        note(&format!("  {shape}"), &format!("{:.0} quanta/s", disk.rate(SETTLE, end)));
    }
    Ok(())
}

pub fn wake(options: &Options, report: &mut Report) -> Result<()> {
    let (limit, end) = (options.limit_or(LIMIT), options.seconds_or(8));
    println!("\nwake: all {NODES} nodes start writing after 6 s of idling, limit {limit}");
    let mut cluster = Cluster::of_writers(options, limit, NODES)?;
    iorm_kernel_tests::pause(4.0);
    let recorder = cluster.resume_all()?;
    let trace = cluster.finish("wake", recorder, end)?;

    let burst = trace.total().worst_excess(0.0, end, limit);
    let met = (0.5..=1.4).contains(&burst);
    report.check("burst, in seconds of the limit", &format!("{burst:.2} s"), "0.5 to 1.4 s", met);
    note("excess over the whole run", &format!("{:.2} s", trace.total().quanta(0.0, end) / limit - end));
    note("2 s windows from 3 s, sliding", &Windows::sliding(&trace.total(), SETTLE, end, limit).range());
    Ok(())
}

pub fn node_loss(options: &Options, report: &mut Report) -> Result<()> {
    const KILL: f64 = 4.0;
    let (limit, end) = (options.limit_or(LIMIT), KILL + options.seconds_or(9));
    // With two busy nodes, half the budget is lost with the one that dies.
    for busy in [NODES, 2] {
        println!("\nnode-loss: one of {busy} busy nodes loses its agent and its load, limit {limit}");
        let mut cluster = Cluster::of_writers(options, limit, busy)?;
        let recorder = cluster.resume_all()?;
        cluster.run_until(&recorder, KILL);
        cluster.lose_first_node();
        let trace = cluster.finish(&format!("node-loss-{busy}"), recorder, end)?;
        let survivors = trace.sum(1..NODES.into());

        let recovered = Windows::sliding(&survivors, KILL, end, limit).recovered_after();
        report.check_at_most("every 2 s window has 95% or more after", recovered, 3.0, " s");
        report.check_ratio("delivered from 3 s after the kill", survivors.rate(KILL + 3.0, end) / limit, 0.05);
        note("2 s windows from then, sliding", &Windows::sliding(&survivors, KILL + 3.0, end, limit).range());
    }
    Ok(())
}

pub fn limits(options: &Options, report: &mut Report) -> Result<()> {
    let (top, span) = (options.limit_or(LIMIT), SETTLE + options.seconds_or(8));
    let steps = [top, 50.0, top.min(500.0), top.min(4000.0), top];
    println!("\nlimits: two nodes write while the limit is edited every {span} s; each counted from {SETTLE} s on");
    let mut cluster = Cluster::of_writers(options, top, 2)?;
    let recorder = cluster.resume_all()?;
    let mut end = 0.0;
    for limit in steps {
        cluster.rig.tenant(TENANT, &options.tenant_spec(limit))?;
        end += span;
        cluster.run_until(&recorder, end);
    }
    let trace = cluster.finish("limits", recorder, end)?;

    for (index, limit) in steps.into_iter().enumerate() {
        let start = index as f64 * span;
        let delivered = trace.total().rate(start + SETTLE, start + span) / limit;
        report.check_ratio(&format!("limit {limit}"), delivered, 0.05);
    }
    let stall = trace.disks().take(2).map(|disk| disk.longest_stall(0.0, end)).fold(0.0, f64::max);
    report.check_at_most("longest time without I/O on a busy node", stall, 1.0, " s");
    Ok(())
}

pub fn large(options: &Options, report: &mut Report) -> Result<()> {
    const REQUEST: f64 = (4 << 20) as f64 / QUANTUM_BYTES;
    let (limit, end) = (options.limit_or(50), options.seconds_or(30));
    let fair = REQUEST / limit;
    println!("\nlarge: one node writes 4 MiB at a time for {end} s; limit {limit} pays for one every {fair:.1} s");
    let mut cluster = Cluster::start(options, limit, &["bs=4m iodepth=1"])?;
    let recorder = cluster.resume_all()?;
    cluster.run_until(&recorder, end);
    let job = cluster.loads.remove(0).finish()?;
    let end = recorder.now();
    let trace = cluster.finish("large", recorder, end)?;

    let longest = job["write"]["lat_ns"]["max"].as_f64().unwrap_or(f64::INFINITY) / 1e9;
    report.check_at_most("longest request", longest, (2.0 * fair + 1.0).ceil(), " s");
    // The bound of limit × (T + burst + 0.4 s), and the one request that is always let through.
    let most = ((end + 1.4) / fair + 1.0).floor();
    report.check_at_most("requests completed", trace.total().quanta(0.0, end) / REQUEST, most, "");
    note("delivered", &percent(trace.total().rate(0.0, end) / limit));
    Ok(())
}
