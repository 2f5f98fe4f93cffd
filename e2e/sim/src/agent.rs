//! One agent process: the production core, with an actuator for each of the node's volumes.

use std::collections::BTreeMap;
use std::time::Duration;

use iorm_core::actuator::{Actuator, Caps, Setup, Traffic};
use iorm_core::cost::{CostModel, Direction};
use iorm_core::gossip::Keys;
use iorm_core::{Class, Node, NodeConfig, Outlet, TenantId};
use iorm_crds::TenantPolicy;

use crate::disk::Disk;
use crate::network::address;
use crate::scenario::Kernel;

const QUANTUM: Duration = Duration::from_millis(200);

pub fn node_name(node: usize) -> String {
    format!("n{node}")
}

pub struct Throttle {
    /// The index of its volume in the world.
    pub volume: usize,
    pub outlet: Outlet,
    actuator: Actuator,
    counted: [u64; 2],
    sampled_at: Duration,
}

pub struct Agent {
    pub node: Node,
    pub throttles: BTreeMap<TenantId, Throttle>,
    started_at: f64,
    clock_rate: f64,
}

impl Agent {
    pub fn start(node: usize, now: f64, clock_rate: f64, seed: u64) -> anyhow::Result<Self> {
        let config = NodeConfig {
            name: node_name(node),
            address: address(node),
            keys: Keys::new(&[7; 32])?,
            quantum: QUANTUM,
            seed,
        };
        Ok(Self { node: Node::new(Duration::ZERO, config), throttles: BTreeMap::new(), started_at: now, clock_rate })
    }

    /// What its clock shows at the true time `now`.
    pub fn clock(&self, now: f64) -> Duration {
        Duration::from_secs_f64((now - self.started_at).max(0.0) * self.clock_rate)
    }

    /// The true time of its next deadline.
    pub fn deadline(&self) -> f64 {
        self.started_at + self.node.deadline().as_secs_f64() / self.clock_rate
    }

    /// Takes on a volume, with the limit that an earlier agent may have left there.
    pub fn open(&mut self, now: f64, id: TenantId, volume: usize, disk: &Disk, policy: &TenantPolicy, kernel: Kernel) {
        let now = self.clock(now);
        let setup = Setup {
            counts_queued: kernel == Kernel::V1Totals,
            caps_wrap: kernel == Kernel::V2Old,
            ..iorm_policy::setup(CostModel::default(), policy, QUANTUM)
        };
        let actuator = if disk.caps() == Caps::default() {
            Actuator::new(setup)
        } else {
            Actuator::adopt(setup, now, disk.caps())
        };
        let throttle = Throttle {
            volume,
            outlet: Outlet::new(Class::Bulk, Some(1)),
            actuator,
            counted: disk.counters(),
            sampled_at: now,
        };
        self.throttles.insert(id, throttle);
    }

    /// Reads a tenant's counters, steps it, and returns the caps to write.
    pub fn step(&mut self, now: Duration, id: TenantId, disk: &Disk, size: u64) -> Option<Caps> {
        let throttle = self.throttles.get_mut(&id)?;
        let elapsed = now.saturating_sub(std::mem::replace(&mut throttle.sampled_at, now));
        let earlier = std::mem::replace(&mut throttle.counted, disk.counters());
        let traffic = [(0, Direction::Read), (1, Direction::Write)].map(|(index, direction)| {
            let requests = throttle.counted[index] - earlier[index];
            Traffic {
                requests,
                pieces: requests,
                bytes: requests * size,
                quanta: CostModel::default().estimate(direction, requests, requests * size),
            }
        });
        throttle.actuator.observe(elapsed.as_secs_f64(), traffic, &mut throttle.outlet);
        let stepped = self.node.step(now, id, &mut [&mut throttle.outlet]);
        let caps = (stepped || throttle.actuator.is_deferring())
            .then(|| throttle.actuator.plan(now, throttle.outlet.allowance()))?;
        if throttle.actuator.is_deferring() {
            self.node.revisit(now, id);
        }
        caps
    }
}
