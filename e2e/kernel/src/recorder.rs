//! Device counters over time, and statistics of their windows.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use iorm_bound::Reading;
use iorm_linux::DeviceNumber;
use iorm_scratch::DiskCounters;

use crate::{Volume, pause, windows};

/// The baseline block.
pub const QUANTUM_BYTES: f64 = 8192.0;

type Samples = Vec<(f64, DiskCounters)>;

/// Samples disks in the background. Its clock, in seconds, starts with it.
#[derive(Debug)]
pub struct Recorder {
    start: Instant,
    stop: mpsc::Sender<()>,
    sampler: JoinHandle<Result<Vec<Samples>>>,
}

impl Recorder {
    /// Records the devices of these volumes.
    pub fn start<'a>(volumes: impl IntoIterator<Item = &'a Volume>) -> Result<Self> {
        Self::of_disks(volumes.into_iter().map(Volume::number).collect())
    }

    /// Records any disks.
    pub fn of_disks(disks: Vec<DeviceNumber>) -> Result<Self> {
        let period = Duration::from_millis(if disks.len() > 16 || crate::guest::inside() { 50 } else { 20 });
        let start = Instant::now();
        let mut all: Vec<Samples> = disks.iter().map(|&disk| Ok(vec![sample(disk, start)?])).collect::<Result<_>>()?;
        let (stop, stopped) = mpsc::channel();
        let sampler = thread::spawn(move || {
            loop {
                let last = stopped.recv_timeout(period) != Err(RecvTimeoutError::Timeout);
                for (&disk, samples) in disks.iter().zip(&mut all) {
                    samples.push(sample(disk, start)?);
                }
                if last {
                    return Ok(all);
                }
            }
        });
        Ok(Self { start, stop, sampler })
    }

    /// The time on its clock.
    pub fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// Sleeps until that time.
    pub fn sleep_until(&self, time: f64) {
        pause(time - self.now());
    }

    /// Records until that time, or until now if it has passed.
    pub fn finish_at(self, time: f64) -> Result<Trace> {
        self.sleep_until(time);
        drop(self.stop);
        let trace = Trace(self.sampler.join().map_err(|_| anyhow!("the sampler panicked"))??);
        if crate::in_test() {
            trace.print();
        }
        Ok(trace)
    }
}

/// Reads a disk's counters, again if the thread lost the processor between the reading and the clock.
fn sample(disk: DeviceNumber, start: Instant) -> Result<(f64, DiskCounters)> {
    let mut tries = 0;
    loop {
        let before = Instant::now();
        let counters = DiskCounters::read(disk)?;
        tries += 1;
        if before.elapsed() < Duration::from_millis(3) || tries == 3 {
            return Ok(((before - start).as_secs_f64(), counters));
        }
    }
}

/// A finished recording.
#[derive(Debug)]
pub struct Trace(Vec<Samples>);

impl Trace {
    /// Prints each disk's quanta a second, for every half second.
    fn print(&self) {
        for (index, samples) in self.0.iter().enumerate() {
            let end = samples.last().map_or(0.0, |&(time, _)| time);
            let rates = self.disk(index).windows(0.0, end, 0.5, 0.5).into_iter().map(|(_, rate)| format!(" {rate:.0}"));
            println!("disk {index}, by half seconds:{}", rates.collect::<String>());
        }
    }

    /// All its disks together.
    pub fn total(&self) -> Series<'_> {
        self.sum(0..self.0.len())
    }

    /// One disk, by its place in the recorder's list.
    pub fn disk(&self, index: usize) -> Series<'_> {
        self.sum([index])
    }

    /// Some disks together.
    pub fn sum(&self, indices: impl IntoIterator<Item = usize>) -> Series<'_> {
        Series(indices.into_iter().map(|index| &self.0[index]).collect())
    }

    /// Each disk in turn.
    pub fn disks(&self) -> impl Iterator<Item = Series<'_>> {
        self.0.iter().map(|samples| Series(vec![samples]))
    }
}

/// The I/O of some disks over time, in quanta.
///
/// A quantum is counted for every 8 KiB, which is the cost model's answer for all requests that are multiples of it.
#[derive(Debug)]
pub struct Series<'a>(Vec<&'a Samples>);

impl Series<'_> {
    /// The quanta between two times.
    pub fn quanta(&self, from: f64, to: f64) -> f64 {
        self.growth(from, to, |counters| counters.bytes) / QUANTUM_BYTES
    }

    /// The requests between two times.
    pub fn requests(&self, from: f64, to: f64) -> f64 {
        self.growth(from, to, |counters| counters.requests)
    }

    /// The mean quanta a second between two times.
    pub fn rate(&self, from: f64, to: f64) -> f64 {
        self.quanta(from, to) / (to - from)
    }

    /// The start and the rate of each window of `length` seconds between two times, one every `step` seconds.
    pub fn windows(&self, from: f64, to: f64, length: f64, step: f64) -> Vec<(f64, f64)> {
        windows(&(from..to), length, step).map(|window| (window.start, self.rate(window.start, window.end))).collect()
    }

    /// The most by which any stretch between two times exceeds `limit`, in seconds of that limit.
    pub fn worst_excess(&self, from: f64, to: f64, limit: f64) -> f64 {
        let times = windows(&(from..to), 0.0, 0.02).map(|window| window.start);
        iorm_bound::excess(times.map(|time| Reading::exact(time, self.quanta(from, time))), limit)
    }

    /// The longest stretch between two times in which no request completed.
    pub fn longest_stall(&self, from: f64, to: f64) -> f64 {
        const STEP: f64 = 0.05;
        let windows = self.windows(from, to, STEP, STEP);
        windows.split(|&(_, rate)| rate > 0.0).map(|stall| stall.len() as f64 * STEP).fold(0.0, f64::max)
    }

    fn growth(&self, from: f64, to: f64, field: fn(DiskCounters) -> u64) -> f64 {
        self.0.iter().map(|samples| value_at(samples, to, field) - value_at(samples, from, field)).sum()
    }
}

/// A counter at any time, by a straight line between the samples around it.
fn value_at(samples: &Samples, time: f64, field: fn(DiskCounters) -> u64) -> f64 {
    let next = samples.partition_point(|&(sampled, _)| sampled <= time);
    let (earlier, low) = samples[next.saturating_sub(1)];
    let (later, high) = samples[next.min(samples.len() - 1)];
    let part = if later > earlier { (time - earlier) / (later - earlier) } else { 0.0 };
    field(low) as f64 + (field(high) as f64 - field(low) as f64) * part
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 a second for 2 s, nothing for 1 s, then 300 a second for 1 s.
    fn trace() -> Trace {
        let at = |time, requests: u64| (time, DiskCounters { requests, bytes: requests * 8192 });
        Trace(vec![vec![at(0.0, 50), at(2.0, 250), at(3.0, 250), at(4.0, 550)]])
    }

    #[test]
    fn windows_slide_and_stay_inside_the_range() {
        assert_eq!(trace().total().windows(0.0, 4.0, 2.0, 1.0), [(0.0, 100.0), (1.0, 50.0), (2.0, 150.0)]);
    }

    #[test]
    fn an_earlier_lull_does_not_hide_a_burst() {
        assert!((trace().total().worst_excess(0.0, 4.0, 100.0) - 2.0).abs() < 1e-6);
    }

    #[test]
    fn finds_the_stall() {
        assert!((trace().total().longest_stall(0.0, 4.0) - 1.0).abs() < 0.06);
    }
}
