//! A disk that the volumes of one node share. It serves requests in the order of their arrival.

use crate::scenario;

/// Loads make no new request while the disk has this many to do.
const DEPTH: f64 = 32.0;

#[derive(Clone, Copy, Debug)]
pub struct Disk {
    pub spec: scenario::Disk,
    /// In seconds.
    jiffy: f64,
    /// The quanta that it has still to do.
    backlog: f64,
    /// The reads and the writes that it has taken, from tenants and others: requests and bytes.
    pub taken: [(u64, u64); 2],
    /// The part of a request of no tenant that has not been made yet.
    unattributed: f64,
}

impl Disk {
    pub fn new(spec: scenario::Disk, jiffy: f64) -> Self {
        Self { spec, jiffy, backlog: 0.0, taken: Default::default(), unattributed: 0.0 }
    }

    /// Runs one jiffy.
    pub fn tick(&mut self, loaded: bool) {
        self.backlog = (self.backlog - self.spec.iops * self.jiffy).max(0.0);
        if loaded && self.backlog < DEPTH {
            self.unattributed += self.spec.unattributed * self.jiffy;
            #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a small count")]
            let requests = self.unattributed as u64;
            self.unattributed -= requests as f64;
            self.take([requests, 0], 8192, 1.0);
        }
    }

    /// The quanta that a load with deep queues would add now.
    pub fn room(&self) -> f64 {
        (DEPTH.max(2.0 * self.spec.iops * self.jiffy) - self.backlog).max(0.0)
    }

    /// Takes reads and writes of one size and cost, and returns the seconds until the last of them ends.
    pub fn take(&mut self, requests: [u64; 2], size: u64, cost: f64) -> f64 {
        for (taken, requests) in self.taken.iter_mut().zip(requests) {
            *taken = (taken.0 + requests, taken.1 + requests * size);
            self.backlog += requests as f64 * cost;
        }
        self.backlog / self.spec.iops
    }
}
