//! A light load, for hundreds of volumes at once: each fio wakes a hundred times a second even when it is idle.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use iorm_scratch::Process;

use crate::{Volume, program};

/// The size, depth and direction of a stream's requests.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// The size of a request.
    pub kib: u32,
    /// The most requests in flight.
    pub depth: u32,
    /// The part of the requests that read.
    pub read_percent: u32,
}

impl Shape {
    /// Writes of one quantum, at depth 2.
    pub const WRITES: Self = Self { kib: 8, depth: 2, read_percent: 0 };
}

/// The demo's load generator on one volume. It is killed when dropped.
#[derive(Debug)]
pub struct Stream(Process);

impl Stream {
    /// Starts it at a rate of zero.
    pub fn new(volume: &Volume, Shape { kib, depth, read_percent }: Shape) -> Result<Self> {
        let mut command = Command::new(program("iorm-demo"));
        command.arg("load").arg(volume.disk.path()).stdin(Stdio::piped());
        command.args([format!("--block={}", kib << 10), format!("--depth={depth}"), format!("--reads={read_percent}")]);
        Ok(Self(volume.cgroup.spawn(command)?))
    }

    /// Sets the requests a second that it asks for.
    pub fn set_rate(&mut self, rate: f64) -> Result<()> {
        let input = self.0.stdin.as_mut().context("the load has no input")?;
        input.write_all(format!("{rate}\n").as_bytes()).context("the load has ended")
    }

    /// Lets it ask for as much as it can get.
    pub fn saturate(&mut self) -> Result<()> {
        self.set_rate(f64::INFINITY)
    }
}

/// Ends many streams at once, which is quicker than dropping each in turn.
pub fn end_all(mut streams: Vec<Stream>) {
    for Stream(process) in &mut streams {
        process.signal(rustix::process::Signal::KILL);
    }
}
