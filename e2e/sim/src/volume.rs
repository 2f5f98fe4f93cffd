//! One tenant's load on one node, run against its disk.

use crate::disk::Disk;
use crate::scenario::{FaultKind, Scenario};
use crate::trace::{Delivery, bin};

/// The longest step of the model, in seconds.
const STEP: f64 = 0.005;
/// Background load changes this often, in seconds.
const NOISE_PERIOD: f64 = 0.3;

pub struct Volume {
    pub tenant: usize,
    pub node: usize,
    /// Its place among the tenant's hosts, counted from the first that is hot.
    place: usize,
    seed: u64,
    pub disk: Disk,
    time: f64,
    stall: f64,
}

#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "times are small and not negative")]
fn periods(time: f64, period: f64) -> usize {
    (time / period) as usize
}

impl Volume {
    pub fn new(tenant: usize, node: usize, place: usize, seed: u64, disk: Disk) -> Self {
        Self { tenant, node, place, seed, disk, time: 0.0, stall: 0.0 }
    }

    /// A number from 0.5 to 1.5 that depends only on the seed and the time.
    fn noise(&self) -> f64 {
        let mixed = (self.seed ^ periods(self.time, NOISE_PERIOD) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        0.5 + ((mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 40) as f64 / f64::from(1 << 24)
    }

    /// Runs the load up to `until`, and counts what the device served.
    pub fn advance(&mut self, until: f64, scenario: &Scenario, delivery: &mut Delivery) {
        let tenants = &scenario.tenants[delivery.entry];
        let hosts = delivery.hosts.len();
        let (limit, cost) = (tenants.limit(), tenants.request_cost());
        while self.time < until {
            let end = ((periods(self.time + 1e-9, STEP) + 1) as f64 * STEP).min(until);
            let load = tenants.load.iter().rfind(|load| load.from <= self.time + 1e-9);
            let rate = load.filter(|_| scenario.is_loaded(self.node, self.time)).map_or(0.0, |load| {
                let moves = load.move_every.map_or(0, |every| periods(self.time + 1e-9 - load.from, every));
                if (self.place + hosts - moves * load.hot % hosts) % hosts < load.hot {
                    f64::INFINITY
                } else {
                    load.background * limit / cost / (hosts - load.hot) as f64 * self.noise()
                }
            });
            let slow = scenario.suffers(FaultKind::SlowDevice, self.node, self.time);
            let device = scenario.device_iops / cost / if slow { 20.0 } else { 1.0 };
            let served = self.disk.serve(self.time, end - self.time, rate, device);
            if let Some(bin) = delivery.bins.get_mut(bin(self.time)) {
                *bin += served as f64 * cost / limit;
            }
            self.stall = if served == 0 && rate.is_infinite() { self.stall + end - self.time } else { 0.0 };
            delivery.longest_stall = delivery.longest_stall.max(self.stall);
            self.time = end;
        }
    }
}
