//! Cgroups and block devices, as the agent needs them.

pub mod bdi;
pub mod cgroup;
pub mod disk;
pub mod mountinfo;
mod number;
pub mod pods;
pub mod storage;
mod sysfs;

pub use number::{DeviceNumber, ParseDeviceNumberError};
