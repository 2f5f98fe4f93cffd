//! A tenant's most recent latencies on one disk.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Fewer requests than this say too little to act on.
const LEAST_REQUESTS: u64 = 12;
/// Older samples are dropped while the rest still has this many requests.
const ENOUGH_REQUESTS: u64 = 64;
/// From this many requests on, the 99th percentile is read off and not extrapolated.
const MANY_REQUESTS: u64 = 500;
/// How many samples are kept: at least, and at most.
const SAMPLES: (usize, usize) = (4, 50);

/// Requests by their latency.
pub(super) type Sample = Vec<(Duration, u64)>;

fn requests(sample: &Sample) -> u64 {
    sample.iter().map(|(_, count)| count).sum()
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Percentiles {
    pub p10: Duration,
    pub median: Duration,
    pub p99: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Histogram(VecDeque<Sample>);

impl Histogram {
    pub fn push(&mut self, sample: Sample) {
        self.0.push_back(sample);
        let can_spare =
            |samples: &VecDeque<Sample>| samples.iter().skip(1).map(requests).sum::<u64>() >= ENOUGH_REQUESTS;
        while self.0.len() > SAMPLES.1 || (self.0.len() > SAMPLES.0 && can_spare(&self.0)) {
            self.0.pop_front();
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The 10th, the 50th and the 99th percentile, once there are enough requests.
    ///
    /// A quiet tenant makes too few requests a second to show the 99th, and their maximum is mostly noise. So it is
    /// extrapolated from the median and the 90th percentile: it lies 1.8 times as far from the median in a normal
    /// distribution, and 2.4 times in an exponential one.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let mut merged = BTreeMap::<Duration, u64>::new();
        self.0.iter().flatten().for_each(|(latency, count)| *merged.entry(*latency).or_default() += count);
        let total: u64 = merged.values().sum();
        let percentile = |percent: u64| {
            let mut below = 0;
            merged.iter().find_map(|(latency, count)| {
                below += count;
                (below * 100 >= total * percent).then_some(*latency)
            })
        };
        let median = percentile(50).filter(|_| total >= LEAST_REQUESTS)?;
        let p99 = if total >= MANY_REQUESTS { percentile(99)? } else { median + (percentile(90)? - median) * 2 };
        Some(Percentiles { p10: percentile(10)?, median, p99 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn p99(samples: &[&[(u64, u64)]]) -> Option<u128> {
        let mut histogram = Histogram::default();
        for sample in samples {
            histogram.push(sample.iter().map(|(millis, count)| (Duration::from_millis(*millis), *count)).collect());
        }
        histogram.percentiles().map(|found| found.p99.as_millis())
    }

    #[test]
    fn few_requests_are_extrapolated_and_many_are_read_off() {
        assert_eq!(p99(&[&[(3, 5), (900, 5)]]), None);
        assert_eq!(p99(&[&[(3, 30), (5, 19), (900, 1)]]), Some(7));
        assert_eq!(p99(&[&[(3, 600), (5, 380), (900, 20)]]), Some(900));
    }

    #[test]
    fn old_samples_go_once_there_are_enough_new_ones() {
        let (slow, fast): (&[_], &[_]) = (&[(50, 100)], &[(2, 20)]);
        assert_eq!(p99(&[slow, fast, fast, fast]), Some(50));
        assert_eq!(p99(&[slow, fast, fast, fast, fast]), Some(2));
    }
}
