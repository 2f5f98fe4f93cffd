//! Cgroups and block devices, as the agent needs them.

pub mod cgroup;
pub mod mountinfo;
mod number;
pub mod pods;
pub mod scratch;
pub mod storage;

pub use number::{DeviceNumber, ParseDeviceNumberError};
