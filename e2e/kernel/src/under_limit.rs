//! A tenant with many volumes, which uses 4% of its limit in short queries and then wakes everywhere at once.

use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::stream::{Shape, Stream, end_all};
use crate::{Agent, Clock, Recorder, Rig, Volume, pause, program, whole};

/// The seconds from one query to the next.
pub const PERIOD: f64 = 0.7;
/// The reads of a query, in seconds of the limit.
pub const QUERY: f64 = 0.03;
/// Long enough to bank the whole burst.
const IDLE: f64 = 2.0;

/// The tenant `acme`, with the same number of volumes on each node of a rig.
#[derive(Debug)]
pub struct Fleet {
    _agents: Vec<Agent>,
    volumes: Vec<Volume>,
    free: Volume,
    limit: f64,
}

/// The milliseconds that each query took.
#[derive(Debug, Default)]
pub struct Queries {
    /// On the tenant's volumes.
    pub governed: Vec<f64>,
    /// In between, in a cgroup and on a disk that no agent knows of.
    pub free: Vec<f64>,
}

impl Fleet {
    /// Starts the agents. The tenant must be written already, with this limit.
    pub fn start(rig: &Rig, limit: f64, volumes_per_node: usize) -> Result<Self> {
        let mut volumes = Vec::new();
        for _ in 0..volumes_per_node {
            volumes.extend(rig.volume_per_node("acme")?);
        }
        let free = Volume { name: "free".to_owned(), node: 0, cgroup: rig.cgroup("free")?, disk: rig.disk()? };
        let agents = rig.start_agents()?;
        agents.iter().try_for_each(|agent| agent.wait_until_enforcing(volumes_per_node))?;
        pause(IDLE);
        Ok(Self { _agents: agents, volumes, free, limit })
    }

    /// Runs a query every [`PERIOD`], each on a volume picked at random.
    pub fn query(&self, seconds: f64) -> Result<Queries> {
        let (mut random, mut queries, clock) = (SmallRng::seed_from_u64(1), Queries::default(), Clock::start());
        for period in crate::windows(&(0.0..seconds), PERIOD, PERIOD) {
            clock.sleep_until(period.start);
            queries.governed.push(self.time(&self.volumes[random.random_range(0..self.volumes.len())])?);
            clock.sleep_until(period.start + PERIOD / 2.0);
            queries.free.push(self.time(&self.free)?);
        }
        Ok(queries)
    }

    fn time(&self, volume: &Volume) -> Result<f64> {
        let mut command = Command::new(program("iorm-demo"));
        command.arg("load").arg(volume.disk.path()).arg("--reads=100").stdout(Stdio::piped());
        command.arg(format!("--query={}", whole(QUERY * self.limit)));
        let mut query = volume.cgroup.spawn(command)?;
        let output = std::io::read_to_string(query.stdout.take().context("a query has no output")?)?;
        output.trim().parse().context("a query failed")
    }

    /// Reads flat out on every volume at once. Returns the largest excess over the limit of any stretch, in seconds of
    /// the limit, and the part of the limit that was delivered in the last half.
    pub fn wake(&self, seconds: f64) -> Result<(f64, f64)> {
        let reads = Shape { read_percent: 100, ..Shape::WRITES };
        let mut streams = self.volumes.iter().map(|volume| Stream::new(volume, reads)).collect::<Result<Vec<_>>>()?;
        pause(IDLE);
        let recorder = Recorder::start(&self.volumes)?;
        streams.iter_mut().try_for_each(Stream::saturate)?;
        let trace = recorder.finish_at(seconds)?;
        end_all(streams);
        let total = trace.total();
        Ok((total.worst_excess(0.0, seconds, self.limit), total.rate(seconds / 2.0, seconds) / self.limit))
    }
}
