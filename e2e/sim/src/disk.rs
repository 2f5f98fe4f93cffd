//! A model of one cgroup's throttle on one disk, with the habits that were measured on real kernels.

use iorm_core::actuator::{Cap, Caps};

use crate::scenario::Kernel;

/// The kernel grants this many seconds of a cap at once.
const SLICE: f64 = 0.1;
/// On v2, seconds that each write gives away: rewriting one value every 200 ms was measured to deliver 115%.
const GIVEAWAY: f64 = 0.03;
/// The requests that a saturating load keeps in flight.
pub const DEPTH: u64 = 16;

/// One cap, in requests.
#[derive(Clone, Copy, Debug)]
struct Bucket {
    /// Requests a second; infinite where there is no cap.
    rate: f64,
    tokens: f64,
    /// On Linux 6.1, what the last write carried over, until a slice has cleared it.
    carried: f64,
}

impl Default for Bucket {
    fn default() -> Self {
        Self { rate: f64::INFINITY, tokens: 0.0, carried: 0.0 }
    }
}

impl Bucket {
    fn is_wrapped(&self) -> bool {
        self.rate.is_finite() && self.carried + self.slice() < -1e-6
    }

    fn room(&self) -> f64 {
        if self.is_wrapped() || self.rate.is_infinite() { f64::INFINITY } else { (self.tokens.max(0.0) + 1e-9).floor() }
    }

    /// Starts the next slice. Only what a waiting request has earned is kept.
    fn refill(&mut self, waiting: bool, stuck: bool) {
        let kept = if waiting && self.room() < 1.0 { self.tokens } else { self.tokens.min(0.0) };
        let carried = if stuck { self.carried + self.slice() } else { 0.0 };
        *self = Self { tokens: kept + self.slice(), carried, ..*self };
    }

    fn slice(&self) -> f64 {
        if self.rate.is_finite() { self.rate * SLICE } else { 0.0 }
    }
}

/// One direction.
#[derive(Clone, Copy, Debug, Default)]
struct Queue {
    cap: Cap,
    /// The cap on requests, and the one on bytes.
    buckets: [Bucket; 2],
    slice_end: f64,
    busy_at: f64,
    waiting: bool,
    dispatched: u64,
    submitted: u64,
}

impl Queue {
    /// How many of `wanted` requests the throttle would pass at `now`.
    fn room(&mut self, now: f64, wanted: f64) -> f64 {
        while now >= self.slice_end && (self.waiting || wanted >= 1.0) {
            if !self.waiting && now > self.busy_at + SLICE {
                self.buckets = self.buckets.map(|bucket| Bucket { rate: bucket.rate, ..Bucket::default() });
            }
            // Two caps that have both wrapped stay so until one has earned its carry-over.
            let stuck = self.buckets.iter().all(Bucket::is_wrapped);
            // Idle time is not banked.
            self.slice_end = if self.waiting { self.slice_end } else { now } + SLICE;
            self.buckets.iter_mut().for_each(|bucket| bucket.refill(self.waiting, stuck));
        }
        if self.waiting || wanted >= 1.0 {
            self.busy_at = now;
        }
        self.buckets[0].room().min(self.buckets[1].room())
    }

    fn write(&mut self, now: f64, cap: Cap, size: u64, kernel: Kernel) {
        let carries = self.waiting && matches!(kernel, Kernel::V2 | Kernel::V2Old);
        for (bucket, (cap, unit)) in self.buckets.iter_mut().zip([(cap.iops, 1), (cap.bytes, size)]) {
            let earned = bucket.tokens - bucket.slice() / SLICE * (self.slice_end - now).max(0.0);
            let carried = (carries && bucket.rate.is_finite()).then_some(earned);
            bucket.rate = cap.map_or(f64::INFINITY, |cap| cap as f64 / unit as f64);
            if kernel == Kernel::V2Old {
                // A write that finds the queue empty leaves the last one's carry-over in place.
                bucket.carried = carried.unwrap_or(bucket.carried).min(0.0);
            }
            let carried = carried.map_or(bucket.carried, |earned| earned + bucket.slice() * GIVEAWAY / SLICE);
            bucket.tokens = carried + bucket.slice();
        }
        (self.cap, self.slice_end) = (cap, now + SLICE);
    }
}

#[derive(Clone, Debug)]
pub struct Disk {
    kernel: Kernel,
    size: u64,
    /// The fractions of requests that read and write.
    mix: [f64; 2],
    queues: [Queue; 2],
    /// Requests that the load has wished for and not got, by direction.
    backlog: [f64; 2],
}

impl Disk {
    pub fn new(kernel: Kernel, size: u64, reads: f64) -> Self {
        Self { kernel, size, mix: [reads, 1.0 - reads], queues: Default::default(), backlog: [0.0; 2] }
    }

    pub fn caps(&self) -> Caps {
        Caps { read: self.queues[0].cap, write: self.queues[1].cap }
    }

    pub fn write(&mut self, now: f64, caps: Caps) {
        for (queue, cap) in self.queues.iter_mut().zip([caps.read, caps.write]) {
            queue.write(now, cap, self.size, self.kernel);
        }
    }

    /// The cgroup is gone, with its limit and whatever waited in it.
    pub fn reset(&mut self) {
        (self.queues, self.backlog) = Default::default();
    }

    /// Reads and writes so far, as the agent sees them.
    pub fn counters(&self) -> [u64; 2] {
        self.queues.map(|queue| if self.kernel == Kernel::V1Totals { queue.submitted } else { queue.dispatched })
    }

    /// Offers `rate` requests a second for the `span` that starts at `now`, and returns how many got through.
    /// Reads and writes come from one job, so when one direction waits the other soon does too.
    pub fn serve(&mut self, now: f64, span: f64, rate: f64, device_rate: f64) -> u64 {
        if rate <= 0.0 && !self.queues.iter().any(|queue| queue.waiting) {
            self.backlog = [0.0; 2];
            return 0;
        }
        let stalled = self.queues.iter().any(|queue| queue.waiting);
        let mut passed = 0;
        for ((queue, backlog), part) in self.queues.iter_mut().zip(&mut self.backlog).zip(self.mix) {
            if part <= 0.0 {
                continue;
            }
            // A paced load makes up for a stall of one slice; a saturating one has no past.
            let most = (rate.min(device_rate) * SLICE).max(DEPTH as f64) * part + 1.0;
            let offered = if stalled && !queue.waiting { 0.0 } else { rate.min(device_rate) * span * part };
            *backlog = (*backlog + offered).min(most);
            let wanted = backlog.min((device_rate * span * part).max(1.0)).floor();
            let room = queue.room(now, wanted);
            let sent = wanted.min(room);
            queue.waiting = room < wanted;
            queue.buckets.iter_mut().filter(|bucket| bucket.rate.is_finite()).for_each(|bucket| bucket.tokens -= sent);
            *backlog -= sent;
            #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a small whole number")]
            let (sent, queued) = (sent as u64, if queue.waiting { DEPTH.min(*backlog as u64) } else { 0 });
            queue.dispatched += sent;
            queue.submitted = queue.submitted.max(queue.dispatched + queued);
            passed += sent;
        }
        passed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a saturating writer gets in 10 s under a limit that is written every `rewrite` steps of 10 ms.
    fn delivered(kernel: Kernel, iops: u64, rewrite: u32) -> u64 {
        let mut disk = Disk::new(kernel, 8192, 0.0);
        let caps = Caps { write: Cap { iops: Some(iops), bytes: None }, ..Caps::default() };
        let step = |step: u32| {
            let now = f64::from(step) * 0.01 - 1e-9 * f64::from(step.is_multiple_of(rewrite));
            if step.is_multiple_of(rewrite) {
                disk.write(now, caps);
            }
            disk.serve(now, 0.01, 1e5, 1e5)
        };
        (0..1000).map(step).sum::<u64>() / 10
    }

    #[test]
    fn it_has_the_measured_habits_of_both_kernels() {
        assert!((995..=1005).contains(&delivered(Kernel::V2, 1000, 10_000)));
        assert!((1140..=1170).contains(&delivered(Kernel::V2, 1000, 20)));
        assert!((3920..=4080).contains(&delivered(Kernel::V1, 4000, 20)));
        assert_eq!(delivered(Kernel::V1, 7, 20), 5);
        assert_eq!(delivered(Kernel::V1, 3, 20), 0, "rewriting a tiny limit hangs I/O");
    }
}
