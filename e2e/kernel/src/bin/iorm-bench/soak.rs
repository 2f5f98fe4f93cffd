//! A long run under a light load, in which volumes and tenants come and go.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::Result;
use iorm_kernel_tests::{Footprint, QUANTUM_BYTES, Rig, Volume, pause};
use iorm_scratch::DiskCounters;

use crate::Options;
use crate::cluster::{TENANT, rig};
use crate::report::{Report, note};
use iorm_kernel_tests::stream::{Shape, Stream};

const NODES: u8 = 3;
/// The seconds between two arrivals.
const PERIOD: u32 = 2;
const PRESENT: usize = 6;

/// A tenant that stays for a few seconds, with a busy volume and an idle one. Names are never used again.
struct Visitor {
    _load: Stream,
    volumes: [Volume; 2],
    name: String,
}

impl Visitor {
    fn arrive(rig: &Rig, number: u32, beside: &Volume) -> Result<Self> {
        let name = format!("visitor{number}");
        rig.tenant(&name, "limits: {iops: 50}")?;
        let volume =
            |step| rig.volume_on(beside.disk.clone(), &name, u8::try_from((number + step) % u32::from(NODES))?, "Bulk");
        let volumes = [volume(0)?, volume(1)?];
        let mut load = Stream::new(&volumes[0], Shape::WRITES)?;
        // Paced, since it is ungoverned until the agent has read its binding.
        load.set_rate(80.0)?;
        Ok(Self { _load: load, volumes, name })
    }

    fn leave(self, rig: &Rig) -> Result<()> {
        self.volumes.iter().try_for_each(|volume| rig.remove(&volume.name))?;
        rig.remove(&self.name)
    }
}

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (limit, rounds) = (options.limit_or(200), options.seconds.unwrap_or(1200).max(60) / PERIOD);
    println!(
        "\nsoak: {} s on {NODES} nodes in network namespaces; a tenant comes and goes every {PERIOD} s",
        rounds * PERIOD
    );
    let rig = rig(NODES, options)?.with_network()?;
    rig.tenant(TENANT, &options.tenant_spec(limit))?;
    let steady = rig.volume_per_node(TENANT)?;
    let agents = rig.start_agents()?;
    let mut load = Stream::new(&steady[0], Shape::WRITES)?;
    load.saturate()?;

    let (start, before) = (Instant::now(), DiskCounters::read(steady[0].number())?);
    let mut visitors = VecDeque::new();
    let mut samples: Vec<Vec<Footprint>> = Vec::new();
    for round in 1..=rounds {
        visitors.push_back(Visitor::arrive(&rig, round, &steady[1])?);
        if visitors.len() > PRESENT {
            visitors.drain(..1).try_for_each(|visitor| visitor.leave(&rig))?;
        }
        pause(f64::from(round * PERIOD) - start.elapsed().as_secs_f64());
        // Scraping is part of an agent's life.
        agents.iter().try_for_each(|agent| agent.get("/metrics").and(agent.status()).map(drop))?;
        samples.push(agents.iter().map(|agent| agent.footprint()).collect::<Result<_>>()?);
    }
    let quanta = (DiskCounters::read(steady[0].number())?.bytes - before.bytes) as f64 / QUANTUM_BYTES;
    report.check_ratio("a steady tenant's delivered", quanta / start.elapsed().as_secs_f64() / limit, 0.05);

    // The first quarter is left out: caches and allocators grow to their working size in it.
    let quarter = samples.len() / 4;
    for node in 0..agents.len() {
        let ends = |field: fn(&Footprint) -> f64| {
            let mean =
                |rows: &[Vec<Footprint>]| rows.iter().map(|row| field(&row[node])).sum::<f64>() / rows.len() as f64;
            (mean(&samples[quarter..2 * quarter]), mean(&samples[3 * quarter..]))
        };
        let (early, late) = ends(|footprint| footprint.resident_mib);
        report.check_at_most(&format!("n{node}: memory grew, from {early:.1} MiB, by"), late - early, 1.0, " MiB");
        let (early, late) = ends(|footprint| footprint.descriptors as f64);
        report.check_at_most(&format!("n{node}: descriptors grew, from {early:.1}, by"), late - early, 2.0, "");
    }
    note("tenants that came and went", &rounds.to_string());

    let columns: String = (0..NODES).map(|node| format!(",mib{node},descriptors{node}")).collect();
    let mut rows = vec![format!("seconds{columns}")];
    for (round, row) in (1..).zip(&samples) {
        let cells: String = row.iter().map(|one| format!(",{:.2},{}", one.resident_mib, one.descriptors)).collect();
        rows.push(format!("{}{cells}", round * PERIOD));
    }
    options.write_csv("soak", &rows)
}
