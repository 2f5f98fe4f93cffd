//! The paper's three experiments, for each controller. Each writes `EXPERIMENT-MODE.csv`.
//!
//! Targets apply to Adaptive. The other two are the baselines, and their figures are only printed.

use anyhow::Result;
use clap::ValueEnum;
use iorm_kernel_tests::{Recorder, Series, pause};

use crate::budget::LIMIT;
use crate::cluster::{Cluster, NODES, ROW, rig};
use crate::report::{Report, Windows, note, percent, range};
use crate::{Options, Redistribution};
use iorm_kernel_tests::stream::{Shape, Stream, end_all};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Experiment {
    /// One sequential writer moves to the next node every 10 s.
    Skew,
    /// 100 tenants with mixed loads share eight nodes.
    Tenants,
    /// A node that carries half of the load is lost.
    Loss,
}

pub fn run(experiment: Experiment, options: &Options, report: &mut Report) -> Result<()> {
    let modes = options.redistribution.map_or(Redistribution::value_variants().to_vec(), |mode| vec![mode]);
    for mode in modes {
        let name = format!("{experiment:?}-{mode:?}").to_lowercase();
        let options = Options { redistribution: Some(mode), ..options.clone() };
        report.judge(mode == Redistribution::Adaptive);
        match experiment {
            Experiment::Skew => skew(&name, &options, report)?,
            Experiment::Tenants => tenants(&name, &options, report)?,
            Experiment::Loss => loss(&name, &options, report)?,
        }
    }
    report.judge(true);
    Ok(())
}

/// A row every 200 ms: the time at its end, then what each tenant was delivered as a fraction of its limit.
fn write_csv(name: &str, options: &Options, end: f64, tenants: &[(String, Series<'_>, f64)]) -> Result<()> {
    let mut rows = vec![tenants.iter().fold("seconds".to_owned(), |row, (name, ..)| row + "," + name)];
    for time in (1..).map(|row| f64::from(row) * ROW).take_while(|&time| time < end + ROW / 2.0) {
        let ratios = tenants.iter().map(|(_, series, limit)| format!(",{:.4}", series.rate(time - ROW, time) / limit));
        rows.push(format!("{time:.1}{}", ratios.collect::<String>()));
    }
    options.write_csv(name, &rows)
}

fn skew(name: &str, options: &Options, report: &mut Report) -> Result<()> {
    const DWELL: f64 = 10.0;
    let (limit, end) = (options.limit_or(LIMIT), options.seconds_or(30));
    println!("\n{name}: a sequential writer moves every {DWELL} s for {end} s, limit {limit}");
    let mut cluster = Cluster::start(options, limit, &["rw=write"; NODES as usize])?;
    let recorder = cluster.rotate(DWELL, end)?;
    let trace = cluster.finish(name, recorder, end)?;

    let settled = Windows::sliding(&trace.total(), 0.0, end.min(DWELL), limit).settled_after();
    report.check_at_most("on the first node, within 5% after", settled, 1.5, " s");
    note("delivered", &percent(trace.total().rate(0.0, end) / limit));
    note("2 s windows outside 5%, sliding", &percent(1.0 - Windows::sliding(&trace.total(), 0.0, end, limit).within()));
    write_csv(name, options, end, &[("tenant".to_owned(), trace.total(), limit)])
}

fn loss(name: &str, options: &Options, report: &mut Report) -> Result<()> {
    const KILL: f64 = 12.0;
    let (limit, end) = (options.limit_or(LIMIT), KILL + options.seconds_or(18));
    println!("\n{name}: at {KILL} s one of two busy nodes loses its agent and its load, limit {limit}");
    let mut cluster = Cluster::of_writers(options, limit, 2)?;
    let recorder = cluster.resume_all()?;
    cluster.run_until(&recorder, KILL);
    cluster.lose_first_node();
    let trace = cluster.finish(name, recorder, end)?;

    note("delivered in the 2 s before", &percent(trace.total().rate(KILL - 2.0, KILL) / limit));
    let recovered = Windows::sliding(&trace.total(), KILL, end, limit).recovered_after();
    report.check_at_most("every 2 s window has 95% or more after", recovered, 3.0, " s");
    note("delivered in the last 2 s", &percent(trace.total().rate(end - 2.0, end) / limit));
    write_csv(name, options, end, &[("tenant".to_owned(), trace.total(), limit)])
}

/// One kind of tenant among the hundred.
struct Workload {
    name: &'static str,
    shape: Shape,
    /// How many of its hosts are busy at once.
    busy: usize,
    /// The seconds after which its load moves to the next host.
    dwell: Option<u32>,
}

const HOSTS: usize = 3;
const WORKLOADS: [Workload; 5] = [
    Workload { name: "scan", shape: Shape { kib: 64, depth: 1, read_percent: 100 }, busy: 2, dwell: None },
    Workload { name: "install", shape: Shape { kib: 8, depth: 1, read_percent: 0 }, busy: 1, dwell: Some(10) },
    Workload { name: "boot", shape: Shape { kib: 16, depth: 2, read_percent: 100 }, busy: HOSTS, dwell: None },
    Workload { name: "stream", shape: Shape { kib: 32, depth: 2, read_percent: 0 }, busy: 1, dwell: None },
    Workload { name: "database", shape: Shape { kib: 8, depth: 4, read_percent: 70 }, busy: 2, dwell: Some(7) },
];

fn tenants(name: &str, options: &Options, report: &mut Report) -> Result<()> {
    const TENANTS: usize = 100;
    const SETTLE: u32 = 4;
    let (least, last_second) = (options.limit_or(150), SETTLE + options.seconds.unwrap_or(30));
    println!("\n{name}: {TENANTS} tenants on {HOSTS} of {NODES} nodes each, limits {least} to {}", 2.0 * least);
    let rig = rig(NODES, options)?;
    let workload = |tenant: usize| &WORKLOADS[tenant % WORKLOADS.len()];
    let label = |tenant: usize| format!("{}{tenant}", workload(tenant).name);
    let limit = |tenant: usize| (least * (1.0 + (tenant % 3) as f64 / 2.0)).round();
    // A tenant's volumes share one device, whose counters are then the tenant's total.
    let (mut disks, mut volumes) = (Vec::new(), Vec::new());
    for tenant in 0..TENANTS {
        rig.tenant(&label(tenant), &options.tenant_spec(limit(tenant)))?;
        let disk = rig.disk()?;
        disks.push(disk.number());
        for node in (0..NODES).cycle().skip(tenant).step_by(3).take(HOSTS) {
            volumes.push(rig.volume_on(disk.clone(), &label(tenant), node, "Bulk")?);
        }
    }
    let _agents = rig.start_agents()?;
    let stream = |(index, volume)| Stream::new(volume, workload(index / HOSTS).shape);
    let mut streams = volumes.iter().enumerate().map(stream).collect::<Result<Vec<_>>>()?;
    pause(2.0);

    let recorder = Recorder::of_disks(disks)?;
    for second in 0..last_second {
        recorder.sleep_until(second.into());
        for (index, stream) in streams.iter_mut().enumerate() {
            let (tenant, host) = (index / HOSTS, index % HOSTS);
            let Workload { busy, dwell, .. } = workload(tenant);
            // Each tenant moves at moments of its own.
            let moves = dwell.map_or(0, |dwell| (second as usize + tenant / WORKLOADS.len()) / dwell as usize);
            stream.set_rate(if (host + moves) % HOSTS < *busy { f64::INFINITY } else { 0.0 })?;
        }
    }
    let (from, end) = (SETTLE.into(), last_second.into());
    let trace = recorder.finish_at(end)?;
    end_all(streams);

    let all: Vec<_> = trace.disks().enumerate().map(|(tenant, disk)| (label(tenant), disk, limit(tenant))).collect();
    let ratios: Vec<_> = all.iter().map(|(_, disk, limit)| disk.rate(from, end) / limit).collect();
    let within = ratios.iter().filter(|&ratio| (ratio - 1.0).abs() <= 0.03).count();
    let what = format!("tenants within 3% over {} s", end - from);
    report.check(&what, &within.to_string(), &TENANTS.to_string(), within == TENANTS);
    for (kind, workload) in WORKLOADS.iter().enumerate() {
        note(&format!("  {}", workload.name), &range(ratios.iter().copied().skip(kind).step_by(WORKLOADS.len())));
    }
    write_csv(name, options, end, &all)
}
