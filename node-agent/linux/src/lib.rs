//! Cgroups and block devices, as the agent needs them.

pub mod cgroup;
mod number;
pub mod scratch;

pub use number::{DeviceNumber, ParseDeviceNumberError};
