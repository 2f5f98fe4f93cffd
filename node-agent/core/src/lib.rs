//! Cost model, limiter, controller and gossip protocol, with no I/O and no clock.
//!
//! The agent and the simulator drive the same [`Node`]: they hand it the time, datagrams and what each [`Outlet`]
//! used, and take from it datagrams and each outlet's [`Allowance`]. An [`Actuator`](actuator::Actuator) turns an
//! allowance into the kernel's four caps. Time is a [`Duration`](std::time::Duration) since any fixed start.

pub mod actuator;
mod capacity;
mod controller;
pub mod cost;
mod divide;
pub mod gossip;
mod limiter;
mod node;
mod outlet;
mod policy;
mod tenant;
mod timing;

pub use controller::Phase;
pub use node::{Node, NodeConfig};
pub use outlet::{Allowance, Bottleneck, Class, Outlet, Usage};
pub use policy::{OnPartition, Policy, Rates, Redistribution, Tuning};
pub use tenant::{Hosts, TenantId, TenantView};
