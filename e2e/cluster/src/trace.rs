//! What a disk did over time, and the verdicts on it. Nothing here waits or tries again.

use std::ops::Range;

use anyhow::{Result, ensure};
use iorm_bound::{MOST_EXCESS, Reading};

/// How far the typical rate may be from the limit.
pub const TOLERANCE: f64 = 0.1;
/// A window is a third of the stretch, and this many are spread evenly over it.
const WINDOWS: u32 = 21;

/// The counter was read between `earliest` and `latest`; a sampler that is descheduled leaves the two apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub earliest: f64,
    pub latest: f64,
    pub quanta: f64,
}

/// A disk's counter over time, in quanta. Times are those of [`now`](crate::now).
#[derive(Debug)]
pub struct Trace {
    /// At least two, in order.
    samples: Vec<Sample>,
}

impl Trace {
    pub(crate) fn new(samples: Vec<Sample>) -> Self {
        Self { samples }
    }

    /// The counter is known to be within these two values at `time`.
    fn bounds_at(&self, time: f64) -> (f64, f64) {
        let before = self.samples.iter().rfind(|sample| sample.latest <= time);
        let after = self.samples.iter().find(|sample| sample.earliest >= time);
        (before.map_or(f64::NEG_INFINITY, |it| it.quanta), after.map_or(f64::INFINITY, |it| it.quanta))
    }

    fn estimate_at(&self, time: f64) -> f64 {
        let next = self.samples.partition_point(|sample| sample.latest < time).clamp(1, self.samples.len() - 1);
        let (before, after) = (self.samples[next - 1], self.samples[next]);
        let part = (time - before.latest) / (after.latest - before.latest).max(f64::EPSILON);
        before.quanta + (after.quanta - before.quanta) * part.clamp(0.0, 1.0)
    }

    /// The mean over a stretch, in quanta a second.
    pub fn rate(&self, stretch: &Range<f64>) -> f64 {
        (self.estimate_at(stretch.end) - self.estimate_at(stretch.start)) / (stretch.end - stretch.start)
    }

    /// Fails if any interval, however short, got more than the limit and its burst allow, or if the disk was too
    /// idle for a gap in the limit to show. It is for times when an agent is away, and nothing corrects the kernel's
    /// own error, so the limit has [`TOLERANCE`] added.
    pub fn expect_no_gap(&self, what: &str, limit: u32) -> Result<()> {
        let limit = f64::from(limit);
        let (first, last) = (self.samples[0], self.samples[self.samples.len() - 1]);
        let burst =
            excess(std::slice::from_ref(self), &(first.earliest..last.latest), limit * (1.0 + TOLERANCE)) / limit;
        // The time that the pod took to start is left out of the mean. Mounting its volume moves a few quanta.
        let idle = self.samples.iter().rfind(|sample| sample.quanta <= first.quanta + limit).unwrap_or(&first);
        let mean = self.rate(&(idle.latest..last.latest));
        println!("{what}: mean {mean:.0} of {limit}, largest burst {burst:.2} s of the limit");
        ensure!(burst <= MOST_EXCESS, "{what}: a burst of {burst:.2} s of the limit got through");
        ensure!(mean >= limit / 4.0, "{what}: the load got only {mean:.0} of {limit}");
        Ok(())
    }
}

/// The most that the disks together are known to have done beyond `rate`, in any interval of the stretch. A late
/// sample can only lower it.
fn excess(traces: &[Trace], stretch: &Range<f64>, rate: f64) -> f64 {
    let samples = traces.iter().flat_map(|trace| &trace.samples);
    let mut times: Vec<_> = samples.flat_map(|sample| [sample.earliest, sample.latest]).collect();
    times.retain(|time| (stretch.start..=stretch.end).contains(time));
    times.sort_by(f64::total_cmp);
    let reading = |time| {
        let bounds = traces.iter().map(|trace| trace.bounds_at(time));
        let (at_least, at_most) = bounds.fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        Reading { time, at_least, at_most }
    };
    rate * iorm_bound::excess(times.into_iter().map(reading), rate)
}

/// The median of the disks' total rate, over overlapping windows. A machine that stalls makes some windows low, and
/// then some high while the credit is spent. That moves the mean of a short stretch, and leaves the median alone.
pub fn typical_rate(traces: &[Trace], stretch: &Range<f64>) -> f64 {
    let length = (stretch.end - stretch.start) / 3.0;
    let starts = (0..WINDOWS).map(|index| stretch.start + 2.0 * length * f64::from(index) / f64::from(WINDOWS - 1));
    let total = |start: f64| traces.iter().map(|trace| trace.rate(&(start..start + length))).sum();
    let mut rates: Vec<f64> = starts.map(total).collect();
    rates.sort_by(f64::total_cmp);
    rates[rates.len() / 2]
}

/// Fails unless, over the stretch, the disks together typically get the limit, no interval of T seconds gets more than
/// limit × (T + burst + 0.4 s), and no disk is starved.
pub(crate) fn judge(what: &str, traces: &[Trace], stretch: &Range<f64>, limit: u32) -> Result<()> {
    let limit = f64::from(limit);
    let (typical, burst) = (typical_rate(traces, stretch), excess(traces, stretch, limit) / limit);
    let means: Vec<_> = traces.iter().map(|trace| trace.rate(stretch)).collect();
    let figures = format!("{what}: median {typical:.0} of {limit}, means {means:.0?}, largest burst {burst:.2} s");
    println!("{figures}");
    ensure!((typical / limit - 1.0).abs() <= TOLERANCE, "the rate is not the limit; {figures}");
    ensure!(burst <= MOST_EXCESS, "the burst bound is broken; {figures}");
    ensure!(means.iter().all(|mean| *mean >= limit * TOLERANCE), "a disk is starved; {figures}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From each second's rate, with five samples a second.
    fn trace(rates: &[u32]) -> Trace {
        let mut samples = vec![Sample { earliest: 0.0, latest: 0.0, quanta: 0.0 }];
        for (step, rate) in (1..).zip(rates.iter().flat_map(|rate| [*rate; 5])) {
            let (time, quanta) = (f64::from(step) / 5.0, samples.last().unwrap().quanta + f64::from(rate) / 5.0);
            samples.push(Sample { earliest: time, latest: time, quanta });
        }
        Trace::new(samples)
    }

    fn fault(disks: &[[u32; 6]]) -> Option<String> {
        let traces: Vec<_> = disks.iter().map(|rates| trace(rates)).collect();
        let error = judge("a case", &traces, &(0.0..6.0), 100).err()?;
        error.to_string().split(';').next().map(str::to_owned)
    }

    #[test]
    fn a_stall_and_the_spending_of_its_credit_pass() {
        assert_eq!(fault(&[[100, 100, 0, 200, 100, 100]]), None);
        assert_eq!(fault(&[[200, 100, 100, 100, 100, 100]]), None);
        assert_eq!(fault(&[[100, 100, 100, 100, 100, 0]]), None);
        assert_eq!(fault(&[[80, 80, 80, 20, 20, 20], [20, 20, 20, 80, 80, 80]]), None);
    }

    #[test]
    fn a_rate_that_is_wrong_most_of_the_time_fails() {
        for rates in [[115; 6], [85; 6], [100, 100, 70, 70, 70, 70], [125, 125, 125, 125, 100, 100]] {
            assert_eq!(fault(&[rates]).as_deref(), Some("the rate is not the limit"), "{rates:?}");
        }
    }

    #[test]
    fn a_short_leak_fails_though_it_is_split_between_disks() {
        let half = [50, 50, 50, 50, 50, 130];
        assert_eq!(fault(&[half, half]).as_deref(), Some("the burst bound is broken"));
    }

    #[test]
    fn a_starved_disk_fails() {
        assert_eq!(fault(&[[95; 6], [5; 6]]).as_deref(), Some("a disk is starved"));
    }

    #[test]
    fn a_gap_shows_even_when_the_mean_is_under_the_limit() {
        assert!(trace(&[100, 100, 200, 100]).expect_no_gap("a burst", 100).is_ok());
        assert!(trace(&[0, 0, 0, 300, 0, 0]).expect_no_gap("a gap", 100).is_err());
        assert!(trace(&[0, 0, 0]).expect_no_gap("no load", 100).is_err());
    }
}
