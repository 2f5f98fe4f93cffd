//! A model of one cgroup's throttle, jiffy by jiffy. It follows what was read in the source of each kernel.

use std::time::Duration;

use iorm_core::actuator::{self, Cap, Caps, Count, Look};

use crate::scenario::Kernel;

/// One cap of one direction, in its own unit.
#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    /// What it earns in a jiffy; `None` where there is no cap.
    rate: Option<f64>,
    /// What one request takes.
    request: f64,
    dispatched: f64,
    /// What writes have carried over: unused, or if negative owed.
    carried: f64,
}

impl Bucket {
    fn earned(&self, jiffies: u64) -> f64 {
        self.rate.map_or(0.0, |rate| (rate * jiffies as f64 + 1e-9).floor())
    }

    /// The requests that can pass when the slice counts as `jiffies` long. It is negative while more is owed.
    fn room(&self, jiffies: u64, kernel: Kernel) -> f64 {
        let allowed = self.earned(jiffies) + self.carried;
        if self.rate.is_none() || (kernel == Kernel::V2Old && allowed < 0.0) {
            return f64::INFINITY;
        }
        (allowed - self.dispatched) / self.request
    }
}

/// One direction. Times are in jiffies.
#[derive(Clone, Copy, Debug, Default)]
struct Queue {
    cap: Cap,
    requests: Bucket,
    bytes: Bucket,
    start: u64,
    end: u64,
    /// When the timer looks at the queue next, while requests wait.
    timer: Option<u64>,
}

/// One cgroup's throttle on one device, for requests of one size.
#[derive(Clone, Debug)]
pub struct Throttle {
    kernel: Kernel,
    /// In seconds.
    jiffy: f64,
    /// In jiffies.
    slice: u64,
    queues: [Queue; 2],
}

impl Throttle {
    pub fn new(kernel: Kernel, jiffy: f64, slice: u64, request_size: u64) -> Self {
        let bucket = |request: f64| Bucket { request, ..Bucket::default() };
        let queue = Queue { requests: bucket(1.0), bytes: bucket(request_size as f64), ..Queue::default() };
        Self { kernel, jiffy, slice, queues: [queue; 2] }
    }

    pub fn caps(&self) -> Caps {
        Caps { read: self.queues[0].cap, write: self.queues[1].cap }
    }

    pub fn is_waiting(&self, direction: usize) -> bool {
        self.queues[direction].timer.is_some()
    }

    /// What the probe would read at the start of a jiffy, if `waiting` requests are in each queue that has any.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "whole numbers")]
    pub fn look(&self, now: u64, waiting: u32) -> Look {
        let time = |jiffies: u64| Duration::from_secs_f64(jiffies as f64 * self.jiffy);
        let count = |bucket: Bucket| match self.kernel {
            Kernel::V2 | Kernel::V2Old => Count { passed: bucket.dispatched as i64, carried: bucket.carried as i64 },
            _ => Count { passed: (bucket.dispatched - bucket.carried) as i64, carried: 0 },
        };
        let queues = self.queues.map(|queue| actuator::Queue {
            waiting: queue.timer.map_or(0, |_| waiting),
            first_bytes: queue.bytes.request as u64,
            age: time(now - queue.start),
            requests: count(queue.requests),
            bytes: count(queue.bytes),
        });
        let release = self.queues.iter().filter_map(|queue| queue.timer).min().unwrap_or(now);
        Look {
            queues: queues.into(),
            release_in: time(release.saturating_sub(now)),
            slice: time(self.slice),
            carries: self.kernel != Kernel::NoCarryover,
        }
    }

    /// Writes the caps. On cgroup v1 that is one write for each cap that changes.
    pub fn write(&mut self, now: u64, caps: Caps) {
        let values = |caps: Caps| [caps.read.iops, caps.read.bytes, caps.write.iops, caps.write.bytes];
        let changed = values(caps).into_iter().zip(values(self.caps())).filter(|(new, old)| new != old).count();
        for _ in 0..if self.kernel.is_v1() { changed.max(1) } else { 1 } {
            for (queue, cap) in self.queues.iter_mut().zip([caps.read, caps.write]) {
                for (bucket, cap) in [(&mut queue.requests, cap.iops), (&mut queue.bytes, cap.bytes)] {
                    let earned = bucket.earned(now - queue.start);
                    let carried = (queue.timer.is_some() && bucket.rate.is_some())
                        .then_some(bucket.carried + earned - bucket.dispatched);
                    bucket.carried = match self.kernel {
                        Kernel::V2 | Kernel::V2Old => carried.unwrap_or(bucket.carried),
                        Kernel::NoCarryover => 0.0,
                        Kernel::V2New | Kernel::V1 | Kernel::V1Totals => {
                            carried.filter(|_| earned > 0.0).unwrap_or(0.0)
                        }
                    };
                    (bucket.rate, bucket.dispatched) = (cap.map(|cap| cap as f64 * self.jiffy), 0.0);
                }
                (queue.cap, queue.start, queue.end) = (cap, now, now + self.slice);
                queue.timer = queue.timer.map(|_| now);
            }
        }
    }

    /// Offers `wanted` requests, and returns how many pass. The rest wait.
    pub fn submit(&mut self, now: u64, direction: usize, wanted: f64) -> f64 {
        let (queue, slice) = (&mut self.queues[direction], self.slice);
        if queue.timer.is_some_and(|timer| now < timer) || (queue.timer.is_none() && wanted < 1.0) {
            return 0.0;
        }
        if queue.timer.is_none() && now > queue.end {
            queue.start = now;
            for bucket in [&mut queue.requests, &mut queue.bytes] {
                (bucket.dispatched, bucket.carried) = (0.0, 0.0);
            }
        }
        queue.end = (now + slice).next_multiple_of(slice);
        let elapsed = now - queue.start;
        // Both caps round the time up to whole slices, and differ at the very end of one.
        let (for_requests, for_bytes) = ((elapsed + 1).next_multiple_of(slice), elapsed.max(1).next_multiple_of(slice));
        let (by_requests, by_bytes) =
            (queue.requests.room(for_requests, self.kernel), queue.bytes.room(for_bytes, self.kernel));
        let passed = wanted.min((by_requests.min(by_bytes) + 1e-9).floor().max(0.0));
        for bucket in [&mut queue.requests, &mut queue.bytes] {
            bucket.dispatched += passed * bucket.request;
        }
        queue.timer = (passed < wanted).then(|| {
            let short = |room: f64| room - passed < 1.0 - 1e-9;
            let missing = (1.0 + passed - by_bytes) * queue.bytes.request / queue.bytes.rate.unwrap_or(1.0);
            #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
            let for_bytes = if short(by_bytes) { for_bytes + (missing as u64).max(1) } else { 0 };
            queue.start + for_bytes.max(if short(by_requests) { for_requests } else { 0 })
        });
        if passed > 0.0 {
            queue.trim(elapsed / slice * slice);
        }
        passed
    }
}

impl Queue {
    /// Takes the `jiffies` of whole slices that have passed out of the account, and the carryover with them.
    fn trim(&mut self, jiffies: u64) {
        let due = |bucket: &Bucket| bucket.rate.is_some() && bucket.earned(jiffies) + bucket.carried > 0.0;
        if jiffies > 0 && (due(&self.requests) || due(&self.bytes)) {
            for bucket in [&mut self.requests, &mut self.bytes] {
                bucket.dispatched =
                    (bucket.dispatched - bucket.earned(jiffies) - std::mem::take(&mut bucket.carried)).max(0.0);
            }
            self.start += jiffies;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JIFFY: f64 = 0.004;

    fn caps(iops: Option<u64>, requests_by_bytes: Option<u64>) -> Caps {
        Caps { write: Cap { iops, bytes: requests_by_bytes.map(|requests| requests * 8192) }, ..Caps::default() }
    }

    /// What a writer that offers `offered` requests a jiffy gets in each of 2,500, under caps that are written `every`.
    fn delivered(kernel: Kernel, caps: Caps, every: u64, offered: f64) -> Vec<f64> {
        let mut throttle = Throttle::new(kernel, JIFFY, 25, 8192);
        let step = |now: u64| {
            if now.is_multiple_of(every) {
                throttle.write(now, caps);
            }
            throttle.submit(now, 1, offered)
        };
        (0..2500).map(step).collect()
    }

    fn rate(delivered: &[f64]) -> f64 {
        delivered.iter().sum::<f64>() / (delivered.len() as f64 * JIFFY)
    }

    #[test]
    fn a_fixed_cap_passes_a_slice_at_once_and_rewriting_a_byte_cap_paces() {
        for kernel in [Kernel::V2Old, Kernel::V2, Kernel::V2New] {
            let (fixed, paced) = (
                delivered(kernel, caps(None, Some(1000)), 9999, 1e4),
                delivered(kernel, caps(None, Some(1000)), 2, 1e4),
            );
            assert!([&fixed, &paced].iter().all(|run| (990.0..1015.0).contains(&rate(run))));
            assert!(fixed[1..].contains(&100.0) && paced[1..].iter().all(|passed| *passed <= 8.0));
        }
    }

    #[test]
    fn a_write_that_finds_nothing_waiting_forgives_what_is_owed() {
        assert_eq!(rate(&delivered(Kernel::V2, caps(None, Some(1000)), 2, 10.0)), 2500.0);
    }

    #[test]
    fn without_carryover_rewriting_a_tiny_cap_hangs_the_load() {
        assert_eq!(rate(&delivered(Kernel::NoCarryover, caps(Some(3), None), 50, 1e4)), 0.0);
    }

    #[test]
    fn on_linux_6_1_a_cap_under_what_is_owed_does_not_bind() {
        let passed = [Kernel::V2Old, Kernel::V2].map(|kernel| {
            let mut throttle = Throttle::new(kernel, JIFFY, 25, 8192);
            throttle.write(0, caps(Some(1000), None));
            throttle.submit(0, 1, 500.0);
            throttle.write(2, caps(Some(100), None));
            throttle.submit(2, 1, 500.0)
        });
        assert_eq!(passed, [500.0, 0.0]);
    }
}
