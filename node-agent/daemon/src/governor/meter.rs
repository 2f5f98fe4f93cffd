//! What a cgroup has done on a disk: request by request from the probe, or estimated from the cgroup's totals.

use iorm_core::actuator::Traffic;
use iorm_core::cost::{CostModel, Direction};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Cgroup, Counters};
use iorm_probe::{Counts, Tally, Watch};

use super::kernel::Kernel;

/// Each source with its last reading.
pub struct Meter {
    probe: Option<(Watch, Counts)>,
    /// `None` after a reading that failed.
    totals: Option<Counters>,
}

impl Meter {
    pub fn open(cgroup: &mut Cgroup, device: DeviceNumber, kernel: &mut Kernel) -> Self {
        let watch = kernel.probe.as_mut().ok().and_then(|probe| probe.watch(cgroup.id(), device).ok());
        let totals = (watch.is_none() || kernel.caps_wrap).then(|| cgroup.counters(device).ok()).flatten();
        Self { probe: watch.map(|watch| (watch, Counts::default())), totals }
    }

    pub fn close(self, kernel: &mut Kernel) {
        if let (Some((watch, _)), Ok(probe)) = (self.probe, &mut kernel.probe) {
            probe.unwatch(watch);
        }
    }

    pub fn is_exact(&self) -> bool {
        self.probe.is_some()
    }

    /// The reads and writes since the last call; `None` if they cannot be told.
    pub fn read(
        &mut self,
        cgroup: &mut Cgroup,
        device: DeviceNumber,
        model: &CostModel,
        kernel: &Kernel,
    ) -> Result<Option<[Traffic; 2]>, cgroup::Error> {
        let (Some((watch, last)), Ok(probe)) = (&mut self.probe, &kernel.probe) else {
            return self.read_totals(cgroup, device, model);
        };
        let counts = probe.read(watch);
        let last = std::mem::replace(last, counts);
        let mut traffic = [exact(counts.read, last.read), exact(counts.write, last.write)];
        // Only the totals show how requests are split, and only these kernels need that.
        if kernel.caps_wrap
            && counts != last
            && let Ok(Some(totals)) = self.read_totals(cgroup, device, model)
        {
            for (traffic, total) in traffic.iter_mut().zip(totals).filter(|(_, total)| total.bytes > 0) {
                let pieces = u128::from(total.pieces) * u128::from(traffic.bytes) / u128::from(total.bytes);
                traffic.pieces = u64::try_from(pieces).unwrap_or(0);
            }
        }
        Ok(Some(traffic))
    }

    fn read_totals(
        &mut self,
        cgroup: &mut Cgroup,
        device: DeviceNumber,
        model: &CostModel,
    ) -> Result<Option<[Traffic; 2]>, cgroup::Error> {
        let earlier = self.totals.take();
        let now = cgroup.counters(device)?;
        // A row with no keys is no new start: the next full row is compared with the last full one.
        let now = earlier.filter(|_| now == Counters::default()).unwrap_or(now);
        self.totals = Some(now);
        Ok(earlier.and_then(|earlier| estimate(model, now, earlier)))
    }
}

fn exact(now: Tally, earlier: Tally) -> Traffic {
    Traffic {
        requests: now.requests.saturating_sub(earlier.requests),
        pieces: 0,
        bytes: now.bytes.saturating_sub(earlier.bytes),
        quanta: now.quanta.since(earlier.quanta),
    }
}

/// `None` if a counter has gone backwards: that sample tells nothing.
fn estimate(model: &CostModel, now: Counters, earlier: Counters) -> Option<[Traffic; 2]> {
    let traffic = |direction, requests: Option<u64>, bytes: Option<u64>| {
        Some(Traffic {
            requests: requests?,
            pieces: requests?,
            bytes: bytes?,
            quanta: model.estimate(direction, requests?, bytes?),
        })
    };
    let read =
        traffic(Direction::Read, now.reads.checked_sub(earlier.reads), now.read_bytes.checked_sub(earlier.read_bytes))?;
    let mut write = traffic(
        Direction::Write,
        now.writes.checked_sub(earlier.writes),
        now.write_bytes.checked_sub(earlier.write_bytes),
    )?;
    // The kernel charges a discard as one small write, whatever its size.
    let discards = now.discards.checked_sub(earlier.discards)?;
    write.requests = write.requests.saturating_add(discards);
    write.quanta += model.estimate(Direction::Write, discards, 0);
    Some([read, write])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_7_a_discard_costs_one_quantum_and_no_bytes() {
        let now = Counters { writes: 2, write_bytes: 2 << 20, discards: 3, ..Counters::default() };
        let [_, write] = estimate(&CostModel::default(), now, Counters::default()).unwrap();
        assert_eq!((write.quanta.total(), write.bytes), (259, 2 << 20));
    }

    #[test]
    fn case_10_a_counter_that_goes_backwards_gives_no_sample() {
        let earlier = Counters { reads: 10, ..Counters::default() };
        assert_eq!(estimate(&CostModel::default(), Counters { reads: 9, ..earlier }, earlier), None);
    }
}
