//! How evenly a load at its limit is served, and what that costs the agent.

use anyhow::Result;
use iorm_kernel_tests::pacing::{self, Latency, Shape};
use iorm_kernel_tests::stream::{self, Stream, end_all};
use iorm_kernel_tests::{Recorder, guest, pause};

use crate::Options;
use crate::cluster::rig;
use crate::report::{Report, note};

const CPU: &str = "cpu";

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let mut shapes = pacing::shapes();
    options.check_cases(shapes.iter().map(|shape| shape.name.as_str()).chain([CPU]))?;
    shapes.retain(|shape| options.wants(&shape.name));
    // Loads run side by side up to a rate at which they hardly wait for a processor.
    let most = if guest::inside() { 1800.0 } else { 12_000.0 };
    let rate = |batch: &[Shape]| batch.iter().map(|shape| shape.requests).sum::<f64>();
    let mut batches: Vec<Vec<Shape>> = Vec::new();
    for shape in shapes {
        match batches.last_mut() {
            Some(batch) if batch.len() < 6 && rate(batch) + shape.requests <= most => batch.push(shape),
            _ => batches.push(vec![shape]),
        }
    }
    batches.iter().try_for_each(|batch| latency(batch, options, report))?;
    if options.wants(CPU) { processor_time(options, report) } else { Ok(()) }
}

fn latency(shapes: &[Shape], options: &Options, report: &mut Report) -> Result<()> {
    let seconds = options.seconds_or(8);
    let describe = |got: Latency| format!("{:.1} / {:.1} / {:.1} ms", got.p50, got.p90, got.p99);
    for (shape, outcome) in shapes.iter().zip(pacing::run(&rig(1, options)?, shapes, seconds)?) {
        println!("\npacing {}: limited to {} requests a second, for {seconds} s", shape.name, shape.requests);
        note("p50 / p90 / p99 under a fixed io.max", &describe(outcome.fixed));
        let said = if outcome.said_paced { "paced" } else { "not paced" };
        note(&format!("p50 / p90 / p99 under iorm, which says {said}"), &describe(outcome.governed));
        if shape.name == pacing::BURSTS {
            report.check_at_most("p99.9 under iorm", outcome.governed.p999, 20.0, " ms");
        } else {
            report.check_at_most(
                "p99 under iorm, over the fixed one",
                outcome.governed.p99 / outcome.fixed.p99,
                0.25,
                "x",
            );
        }
        report.check_ratio("delivered, of the limit", outcome.governed.delivered, 0.03);
    }
    Ok(())
}

fn processor_time(options: &Options, report: &mut Report) -> Result<()> {
    const VOLUMES: usize = 100;
    const TENANTS: usize = 25;
    /// These volumes are four to a disk. The others have one each.
    const SHARING: usize = 20;
    let (limit, seconds) = (options.limit_or(if guest::inside() { 80 } else { 800 }), options.seconds_or(10));
    println!(
        "\npacing {CPU}: {VOLUMES} throttled volumes of {TENANTS} tenants at {limit}; {SHARING} share their disks"
    );
    let rig = rig(1, options)?;
    (0..TENANTS).try_for_each(|tenant| rig.tenant(&format!("t{tenant}"), &options.tenant_spec(limit)))?;
    let (mut disks, mut volumes) = (Vec::new(), Vec::new());
    for index in 0..VOLUMES {
        if index >= SHARING || index % 4 == 0 {
            disks.push(rig.disk()?);
        }
        volumes.push(rig.volume_on(disks[disks.len() - 1].clone(), &format!("t{}", index % TENANTS), 0, "Bulk")?);
    }
    let agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(VOLUMES)?;
    let streams = volumes.iter().map(|volume| Stream::new(volume, stream::Shape::WRITES));
    let mut streams = streams.collect::<Result<Vec<_>>>()?;
    streams.iter_mut().try_for_each(Stream::saturate)?;
    pause(4.0);

    let recorder = Recorder::of_disks(disks.iter().map(|disk| disk.number()).collect())?;
    let writes_before = agent.metric("iorm_limit_writes_total")?;
    let before = agent.footprint()?.cpu_seconds;
    let trace = recorder.finish_at(seconds)?;
    let used = 100.0 * (agent.footprint()?.cpu_seconds - before) / seconds;
    let (writes, status) = (agent.metric("iorm_limit_writes_total")? - writes_before, agent.status()?);
    end_all(streams);

    // An emulated processor is many times slower than a real one.
    report.judge(!guest::inside());
    report.check_at_most("the agent, of one core", used, 5.0, "%");
    report.judge(true);
    report.check_ratio(
        "delivered, of all the limits",
        trace.total().rate(0.0, seconds) / (limit * TENANTS as f64),
        0.03,
    );
    let paced = status.tenants.iter().flat_map(|tenant| &tenant.volumes).filter(|seen| seen.paced).count();
    note("paced", &format!("{paced} of {VOLUMES}"));
    note("writes of limits a second", &format!("{:.0}", writes / seconds));
    Ok(())
}
