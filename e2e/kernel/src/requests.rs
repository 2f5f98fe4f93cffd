//! Single requests as fio logs them, and the statistics of any stretch of time.

use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use crate::pause;

/// Seconds since a chosen moment. It follows the wall clock, as fio's logs do.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: f64,
}

fn unix_seconds() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

impl Clock {
    /// A clock that reads zero now.
    pub fn start() -> Self {
        Self { origin: unix_seconds() }
    }

    /// Its time.
    pub fn now(self) -> f64 {
        self.at(unix_seconds())
    }

    /// Its time at a moment given in seconds since 1970.
    pub fn at(self, unix_seconds: f64) -> f64 {
        unix_seconds - self.origin
    }

    /// Sleeps until that time.
    pub fn sleep_until(self, time: f64) {
        pause(time - self.now());
    }
}

/// The value that `percent` of the values do not exceed, by nearest rank. NaN if there are none.
pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get((values.len() * percent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// One completed request.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// When it completed.
    pub at: f64,
    /// How long it took, in milliseconds.
    pub millis: f64,
    /// What it costs.
    pub quanta: f64,
}

/// The requests of one or more loads.
#[derive(Clone, Debug, Default)]
pub struct Requests(Vec<Request>);

impl FromIterator<Request> for Requests {
    fn from_iter<I: IntoIterator<Item = Request>>(requests: I) -> Self {
        Self(requests.into_iter().collect())
    }
}

impl Requests {
    /// Each line of fio's latency log has milliseconds since 1970, nanoseconds taken, the direction and the size.
    pub(crate) fn from_fio_log(log: &str, clock: Clock) -> Result<Self> {
        let parse = |line: &str| {
            let mut fields = line.split(", ").map(|field| field.parse::<f64>().ok());
            let (at, nanos, bytes) = (fields.next()??, fields.next()??, fields.nth(1)??);
            // This is the cost model's answer for sizes that are under a quantum, or a multiple of it.
            let quanta = (bytes / crate::QUANTUM_BYTES).max(1.0);
            Some(Request { at: clock.at(at / 1e3), millis: nanos / 1e6, quanta })
        };
        log.lines().map(|line| parse(line).with_context(|| format!("cannot read {line:?} in fio's log"))).collect()
    }

    /// Adds another load's requests.
    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// How many completed in a stretch.
    pub fn count(&self, stretch: &Range<f64>) -> usize {
        self.within(stretch).count()
    }

    /// The quanta a second in a stretch.
    pub fn rate(&self, stretch: &Range<f64>) -> f64 {
        self.within(stretch).fold(0.0, |sum, request| sum + request.quanta) / (stretch.end - stretch.start)
    }

    /// A percentile of the latency in a stretch, in milliseconds.
    pub fn millis(&self, percent: usize, stretch: &Range<f64>) -> f64 {
        percentile(self.within(stretch).map(|request| request.millis), percent)
    }

    /// The latency that one request in a thousand exceeds.
    pub fn p999_millis(&self, stretch: &Range<f64>) -> f64 {
        let p99 = self.millis(99, stretch);
        percentile(self.within(stretch).map(|request| request.millis).filter(|millis| *millis >= p99), 90)
    }

    /// The mean latency in a stretch.
    pub fn mean_millis(&self, stretch: &Range<f64>) -> f64 {
        self.within(stretch).map(|request| request.millis).sum::<f64>() / self.count(stretch) as f64
    }

    fn within(&self, stretch: &Range<f64>) -> impl Iterator<Item = &Request> {
        self.0.iter().filter(|request| stretch.contains(&request.at))
    }
}

/// The windows of `length` seconds that fit in a stretch, one every `step` seconds.
pub fn windows(stretch: &Range<f64>, length: f64, step: f64) -> impl Iterator<Item = Range<f64>> + use<> {
    let Range { start, end } = *stretch;
    let starts = (0_u32..).map(move |index| start + f64::from(index) * step);
    starts.map(move |start| start..start + length).take_while(move |window| window.end <= end + 1e-9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_value_at_the_nearest_rank() {
        let values = || (1..=200).rev().map(f64::from);
        assert_eq!([50, 99, 100].map(|percent| percentile(values(), percent)), [100.0, 198.0, 200.0]);
        assert!(percentile([], 99).is_nan());
    }

    #[test]
    fn a_stretch_of_fios_log_is_priced_by_size() -> Result<()> {
        let log = "100500, 2000000, 0, 4096, 0\n101500, 7000000, 1, 65536, 0\n102500, 9000000, 0, 8192, 0\n";
        let requests = Requests::from_fio_log(log, Clock { origin: 100.0 })?;
        assert_eq!((requests.rate(&(0.0..2.0)), requests.millis(99, &(0.0..2.0))), (4.5, 7.0));
        assert!(Requests::from_fio_log("100500, 2000000", Clock::start()).is_err());
        Ok(())
    }
}
