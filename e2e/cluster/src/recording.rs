//! Counts I/O at a device, by the node's own clock. The unit is 8 KiB moved, which is one quantum for the suite's
//! loads whether or not the kernel merges requests.

use std::io::{BufRead, BufReader};
use std::process::Child;
use std::sync::LazyLock;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use crate::trace::{Sample, Trace};
use crate::{Disk, disk, wait};

const QUANTUM: f64 = 8192.0;
/// `/proc/uptime` is rounded down to this.
const CLOCK_STEP: f64 = 0.01;
/// A load runs once it has had I/O between this many samples in a row. A mount or a journal commit is shorter.
const BUSY_SAMPLES: usize = 3;

/// Seconds on this process's clock, to which every [`Trace`] is moved so that those of several nodes add up.
pub fn now() -> f64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_secs_f64()
}

fn parse(line: &str) -> Result<Sample> {
    let [earliest, latest, stat] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { bail!("not a sample: {line:?}") };
    let quanta = disk::bytes_in(stat)? as f64 / QUANTUM;
    Ok(Sample { earliest: earliest.parse()?, latest: latest.parse::<f64>()? + CLOCK_STEP, quanta })
}

/// Samples a disk's counters five times a second until it is stopped or dropped.
#[derive(Debug)]
pub struct Recording {
    sampler: Child,
    /// Each sample, and the time at which it arrived here.
    arrivals: Receiver<(Result<Sample>, f64)>,
    samples: Vec<Sample>,
    /// This process's clock less the node's, going by the sample that arrived soonest.
    offset: f64,
}

impl Recording {
    /// Returns once the first sample is in.
    pub fn start(disk: &Disk) -> Result<Self> {
        // Only builtins: starting a process is dear on an emulated node. `read` returns over 128 on a timeout.
        let mut sampler = disk.node.spawn(&format!(
            "sample() {{
                 read -r earliest _ </proc/uptime; read -r stat </sys/block/{}/stat; read -r latest _ </proc/uptime
                 echo $earliest $latest $stat
             }}
             while sample; read -rt 0.2; (($? > 128)); do :; done",
            disk.name
        ))?;
        let output = sampler.stdout.take().context("the sampler has no output")?;
        let (sender, arrivals) = mpsc::channel();
        thread::spawn(move || {
            let mut samples = BufReader::new(output).lines().map(|line| parse(&line?));
            let _ = samples.try_for_each(|sample| sender.send((sample, now())));
        });
        let mut recording = Self { sampler, arrivals, samples: Vec::new(), offset: f64::INFINITY };
        recording.catch_up()?;
        Ok(recording)
    }

    /// Takes in samples up to the first that arrives from now on.
    fn catch_up(&mut self) -> Result<()> {
        let called = now();
        loop {
            let (sample, arrived) = self.arrivals.recv_timeout(wait::PATIENCE).context("the sampler has stopped")?;
            let sample = sample?;
            self.offset = self.offset.min(arrived - sample.latest);
            self.samples.push(sample);
            if arrived >= called {
                return Ok(());
            }
        }
    }

    /// Waits until the disk has steady I/O, at whatever rate.
    pub fn await_load(&mut self) -> Result<()> {
        let deadline = Instant::now() + wait::PATIENCE;
        loop {
            self.catch_up()?;
            let busy = self.samples.windows(2).rev().take_while(|pair| pair[1].quanta > pair[0].quanta);
            if busy.count() >= BUSY_SAMPLES {
                return Ok(());
            }
            ensure!(Instant::now() < deadline, "the disk had no steady I/O in {:?}", wait::PATIENCE);
        }
    }

    /// Returns all that was recorded.
    pub fn stop(mut self) -> Result<Trace> {
        self.catch_up()?;
        let moved =
            |it: &Sample| Sample { earliest: it.earliest + self.offset, latest: it.latest + self.offset, ..*it };
        Ok(Trace::new(self.samples.iter().map(moved).collect()))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        // Waiting closes the sampler's input, which ends it.
        let _ = self.sampler.wait();
    }
}
