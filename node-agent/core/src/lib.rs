//! Cost model, limiter, controller and gossip protocol, with no I/O and no clock.
//!
//! The agent and the simulator drive the same [`Node`]: they hand it the time, datagrams and what each [`Flow`] used,
//! and take from it datagrams and each flow's [`Allowance`]. A [`Throttle`](actuator::Throttle) turns an allowance
//! into the kernel's four caps. Time is a [`Duration`](std::time::Duration) since any fixed start.

pub mod actuator;
pub mod capacity;
mod ceiling;
mod controller;
pub mod cost;

mod divide;
mod flow;
pub mod gossip;
mod ids;
mod keyed;
pub mod lift;
mod limiter;
mod node;
mod policy;
mod report;
mod tenant;
mod timing;
mod usage;

pub use ceiling::Ceiling;
pub use controller::Phase;
pub use flow::{Allowance, Bottleneck, Flow};
pub use ids::{DiskId, PoolId, TenantId};
pub use keyed::{BULK_FLOOR, Class, PerDirection};
pub use node::{Node, NodeConfig};
pub use policy::{LatencyTarget, OnPartition, Policy, Rates, Redistribution, Tuning};
pub use tenant::{Holdings, Hosts, TenantView};
pub use usage::Usage;
