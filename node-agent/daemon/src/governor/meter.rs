//! What a cgroup has done on a disk: request by request from the probe, or estimated from the cgroup's totals.

use iorm_core::PerDirection;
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
    /// What v1 had counted of writes, beyond what the probe had, when none waited.
    head_start: i128,
}

impl Meter {
    pub fn open(cgroup: &mut Cgroup, device: DeviceNumber, kernel: &mut Kernel) -> Self {
        let watch = kernel.probe.as_mut().ok().and_then(|probe| probe.watch(cgroup.id(), device).ok());
        let totals = watch.is_none().then(|| cgroup.counters(device).ok()).flatten();
        let head_start = cgroup.submitted_bytes(device).unwrap_or(0).into();
        Self { probe: watch.map(|watch| (watch, Counts::default())), totals, head_start }
    }

    pub fn close(self, kernel: &mut Kernel) {
        if let (Some((watch, _)), Ok(probe)) = (self.probe, &mut kernel.probe) {
            probe.unwatch(watch);
        }
    }

    pub fn is_exact(&self) -> bool {
        self.probe.is_some()
    }

    /// The bytes of writes that wait for the limit on v1, which counts them before the throttle. The probe does so after.
    pub fn queued_bytes(&mut self, cgroup: &Cgroup, device: DeviceNumber, kernel: &Kernel) -> Option<u64> {
        let ((watch, _), probe) = self.probe.as_ref().zip(kernel.probe.as_ref().ok())?;
        let ahead = i128::from(cgroup.submitted_bytes(device)?) - i128::from(probe.read(watch).write.bytes);
        self.head_start = self.head_start.min(ahead);
        u64::try_from(ahead - self.head_start).ok()
    }

    /// Asks the probe to wake the agent when a direction has used this many more quanta.
    pub fn set_alarms(&self, quanta: PerDirection<Option<u64>>, kernel: &Kernel) {
        if let (Some((watch, last)), Ok(probe)) = (&self.probe, &kernel.probe) {
            let after = |more: Option<u64>, tally: Tally| more.map(|more| more.saturating_add(tally.quanta.total()));
            probe.set_alarm(watch, Direction::Read, after(quanta.read, last.read));
            probe.set_alarm(watch, Direction::Write, after(quanta.write, last.write));
        }
    }

    /// Whether a direction has used this many quanta since the last reading. Only the probe can tell at no cost.
    pub fn has_used(&self, quanta: PerDirection<Option<u64>>, kernel: &Kernel) -> bool {
        let (Some((watch, last)), Ok(probe)) = (&self.probe, &kernel.probe) else { return false };
        let counts = probe.read(watch);
        let reached = |quanta: Option<u64>, now: Tally, last: Tally| {
            quanta.is_some_and(|quanta| now.quanta.since(last.quanta).total() >= quanta)
        };
        reached(quanta.read, counts.read, last.read) || reached(quanta.write, counts.write, last.write)
    }

    /// The reads and writes since the last call; `None` if they cannot be told.
    pub fn read(
        &mut self,
        cgroup: &mut Cgroup,
        device: DeviceNumber,
        model: &CostModel,
        kernel: &Kernel,
    ) -> Result<Option<PerDirection<Traffic>>, cgroup::Error> {
        let (Some((watch, last)), Ok(probe)) = (&mut self.probe, &kernel.probe) else {
            return self.read_totals(cgroup, device, model);
        };
        let counts = probe.read(watch);
        let last = std::mem::replace(last, counts);
        Ok(Some(PerDirection { read: exact(counts.read, last.read), write: exact(counts.write, last.write) }))
    }

    fn read_totals(
        &mut self,
        cgroup: &mut Cgroup,
        device: DeviceNumber,
        model: &CostModel,
    ) -> Result<Option<PerDirection<Traffic>>, cgroup::Error> {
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
        bytes: now.bytes.saturating_sub(earlier.bytes),
        quanta: now.quanta.since(earlier.quanta),
    }
}

/// `None` if a counter has gone backwards: that sample tells nothing.
fn estimate(model: &CostModel, now: Counters, earlier: Counters) -> Option<PerDirection<Traffic>> {
    let traffic = |direction, requests: Option<u64>, bytes: Option<u64>| {
        Some(Traffic { requests: requests?, bytes: bytes?, quanta: model.estimate(direction, requests?, bytes?) })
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
    Some(PerDirection { read, write })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discard_costs_one_quantum_and_no_bytes() {
        let now = Counters { writes: 2, write_bytes: 2 << 20, discards: 3, ..Counters::default() };
        let write = estimate(&CostModel::default(), now, Counters::default()).unwrap().write;
        assert_eq!((write.quanta.total(), write.bytes), (259, 2 << 20));
    }

    #[test]
    fn a_counter_that_goes_backwards_gives_no_sample() {
        let earlier = Counters { reads: 10, ..Counters::default() };
        assert_eq!(estimate(&CostModel::default(), Counters { reads: 9, ..earlier }, earlier), None);
    }
}
