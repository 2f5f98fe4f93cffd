//! Shares the capacity of a node, and of each of its physical disks, among the tenants that contend for it.
//!
//! Each tenant states a claim at each of its steps. Once an interval the claims on each resource are weighed against
//! what it gives, which is known from a datasheet or learned from a tenant's latency target. The result is a ceiling
//! for each tenant, which the tenant divides among its flows.

mod claim;
mod contention;
mod disk;
mod histogram;
mod latency;
mod load;
mod resources;

pub(crate) use claim::{Claim, Terms};
pub use disk::{Cause, DiskTenantView, DiskView};
pub use latency::{LatencyState, LatencyView};
pub(crate) use load::DiskLoad;
pub use resources::Capacity;
pub(crate) use resources::Resource;
