//! What one flow does on one physical disk.

use crate::cost::{Prices, Quanta, Traffic};
use crate::keyed::{DIRECTIONS, PerDirection};

/// A flow's mix is that of about this many of its last quanta.
const MIX_QUANTA: f64 = 200.0;

/// Counts that the disk has not taken yet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub requests: PerDirection<u64>,
    pub bytes: PerDirection<u64>,
    pub charged: Quanta,
    pub mirrored: Quanta,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        for direction in DIRECTIONS {
            self.requests[direction] = self.requests[direction].saturating_add(other.requests[direction]);
            self.bytes[direction] = self.bytes[direction].saturating_add(other.bytes[direction]);
        }
        self.charged += other.charged;
        self.mirrored += other.mirrored;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskLoad {
    pub counts: Counts,
    /// The charge of the flow's own requests that caused `counts`.
    charge: f64,
    /// The disk's units and the charge of recent I/O. They differ by the disk's prices, and by how a stacked device
    /// spreads or multiplies requests.
    recent: (f64, f64),
}

impl DiskLoad {
    /// Takes what reached the disk while the flow was charged `charge`.
    pub fn record(&mut self, on_disk: PerDirection<Traffic>, mirror: bool, charge: f64) {
        let (read, written) = (on_disk.read.quanta, on_disk.write.quanta);
        let (charged, mirrored) = if mirror { (read, written) } else { (read + written, Quanta::default()) };
        let (requests, bytes) = (on_disk.map(|traffic| traffic.requests), on_disk.map(|traffic| traffic.bytes));
        self.counts.add(&Counts { requests, bytes, charged, mirrored });
        self.charge += charge;
    }

    /// Hands the counts over to a disk that has these prices.
    pub fn take(&mut self, prices: Prices) -> Counts {
        let (counts, charge) = (std::mem::take(&mut self.counts), std::mem::take(&mut self.charge));
        let kept = (-charge / MIX_QUANTA).exp();
        self.recent = (self.recent.0 * kept + prices.of(counts.charged), self.recent.1 * kept + charge);
        counts
    }

    /// The disk's units that one quantum of the flow's charge takes; `None` before its first I/O.
    pub fn cost(&self) -> Option<f64> {
        (self.recent.1 > 0.0).then(|| self.recent.0 / self.recent.1)
    }
}
