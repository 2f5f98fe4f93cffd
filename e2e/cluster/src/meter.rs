//! Counts I/O at the devices, by the node's own clock. The unit is 8 KiB moved, which is one quantum for the suite's
//! loads whether or not the kernel merges requests.

use std::io::{BufRead, BufReader};
use std::process::Child;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use crate::{Disk, disk, wait};

const QUANTUM: f64 = 8192.0;
const TOLERANCE: f64 = 0.1;
/// The default `burst` of 1 s, and the 0.4 s that the limiter's bound adds to it.
const ALLOWED_BURST_SECONDS: f64 = 1.4;

/// The counters are read between `earliest` and `latest`; a sampler that is descheduled leaves the two apart.
#[derive(Clone, Copy, Debug, Default)]
struct Sample {
    earliest: f64,
    latest: f64,
    quanta: f64,
}

impl Sample {
    fn parse(line: &str) -> Result<Self> {
        let [earliest, latest, stat] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return Err(anyhow!("not a sample: {line:?}"));
        };
        Ok(Self {
            earliest: earliest.parse()?,
            latest: latest.parse()?,
            quanta: disk::bytes_in(stat)? as f64 / QUANTUM,
        })
    }
}

/// Samples a disk's counters five times a second until it is stopped or dropped.
#[derive(Debug)]
pub struct Recording {
    sampler: Child,
    arrivals: Receiver<Result<Sample>>,
    /// Where the next trace starts.
    first: Sample,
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
            let mut samples = BufReader::new(output).lines().map(|line| Sample::parse(&line?));
            let _ = samples.try_for_each(|sample| sender.send(sample));
        });
        let mut recording = Self { sampler, arrivals, first: Sample::default() };
        recording.first = recording.next_sample()?;
        Ok(recording)
    }

    fn next_sample(&self) -> Result<Sample> {
        self.arrivals.recv_timeout(wait::PATIENCE).context("the sampler has stopped")?
    }

    /// Waits for one more sample, and returns all since the last lap.
    fn lap(&mut self) -> Result<Trace> {
        let earlier = [Ok(self.first)].into_iter().chain(self.arrivals.try_iter());
        let mut samples = earlier.collect::<Result<Vec<_>>>()?;
        self.first = self.next_sample()?;
        samples.push(self.first);
        Ok(Trace { samples })
    }

    /// Returns all that was recorded.
    pub fn stop(mut self) -> Result<Trace> {
        self.lap()
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        // Waiting closes the sampler's input, which ends it.
        let _ = self.sampler.wait();
    }
}

/// What a disk did over a stretch of time.
#[derive(Debug)]
pub struct Trace {
    /// At least two.
    samples: Vec<Sample>,
}

impl Trace {
    /// The mean, in quanta a second.
    pub fn rate(&self) -> f64 {
        let (first, last) = (self.samples[0], self.samples[self.samples.len() - 1]);
        (last.quanta - first.quanta) / (last.latest - first.latest)
    }

    /// The most that any interval got beyond `rate`, in quanta.
    fn excess_over(&self, rate: f64) -> f64 {
        let (mut lowest, mut excess) = (f64::INFINITY, 0.0_f64);
        for sample in &self.samples {
            excess = excess.max(sample.quanta - rate * sample.latest - lowest);
            lowest = lowest.min(sample.quanta - rate * sample.earliest);
        }
        excess
    }

    /// Fails if any interval, however short, got more than the limit and its burst allow, or if the disk was too
    /// idle for a gap in the limit to show.
    pub fn expect_no_gap(&self, what: &str, limit: u32) -> Result<()> {
        let limit = f64::from(limit);
        let (mean, burst) = (self.rate(), self.excess_over(limit * (1.0 + TOLERANCE)) / limit);
        println!("{what}: mean {mean:.0} of {limit}, largest burst {burst:.2} s of the limit");
        ensure!(burst <= ALLOWED_BURST_SECONDS, "{what}: a burst of {burst:.2} s of the limit got through");
        ensure!(mean >= limit / 4.0, "{what}: the load got only {mean:.0} of {limit}");
        Ok(())
    }
}

/// Measures several disks over the same windows, one straight after another.
struct Meter(Vec<Recording>);

impl Meter {
    fn start(disks: &[&Disk]) -> Result<Self> {
        let mut meter = Self(wait::in_parallel(disks, |disk| Recording::start(disk))?);
        // Starting a sampler stalls the load on a slow node. The credit that this banks is spent before any window.
        meter.window(Duration::from_secs(1))?;
        Ok(meter)
    }

    fn window(&mut self, length: Duration) -> Result<Vec<f64>> {
        thread::sleep(length);
        wait::in_parallel(&mut self.0, |recording| Ok(recording.lap()?.rate()))
    }
}

/// Each disk's quanta a second over the same window.
pub fn rates(disks: &[&Disk], window: Duration) -> Result<Vec<f64>> {
    Meter::start(disks)?.window(window)
}

/// Waits for two windows in a row, of 4 s or more, in which every disk is busy and their total is within 10% of `limit`.
///
/// Earlier windows may miss, because pods take time to start and a busy machine starves them. One window would not
/// do: a rate that swings around the limit hits it now and then.
pub fn expect_rate(what: &str, disks: &[&Disk], limit: u32) -> Result<()> {
    let limit = f64::from(limit);
    let mut meter = Meter::start(disks)?;
    let mut good_window = || {
        let rates = meter.window(Duration::from_secs(4))?;
        let total: f64 = rates.iter().sum();
        println!("{what}: {total:.0} of {limit} {rates:.0?}");
        ensure!((total / limit - 1.0).abs() <= TOLERANCE, "the devices counted {rates:.0?}");
        ensure!(rates.iter().all(|rate| *rate >= limit * TOLERANCE), "one device is starved: {rates:.0?}");
        Ok(())
    };
    wait::within(Duration::from_secs(150), &format!("{what} gets {limit}"), || {
        good_window().and_then(|()| good_window())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trace(quanta_each_second: &[u32]) -> Trace {
        let mut samples = vec![Sample { earliest: 0.0, latest: 0.0, quanta: 0.0 }];
        for (second, quanta) in (1..).map(f64::from).zip(quanta_each_second) {
            let quanta = samples.last().unwrap().quanta + f64::from(*quanta);
            samples.push(Sample { earliest: second, latest: second, quanta });
        }
        Trace { samples }
    }

    #[test]
    fn a_gap_shows_even_when_the_mean_is_under_the_limit() {
        assert!(trace(&[100, 100, 200, 100]).expect_no_gap("a burst", 100).is_ok());
        assert!(trace(&[0, 0, 0, 300, 0, 0]).expect_no_gap("a gap", 100).is_err());
        assert!(trace(&[0, 0, 0]).expect_no_gap("no load", 100).is_err());
    }
}
