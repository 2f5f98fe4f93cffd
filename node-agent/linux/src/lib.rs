//! Cgroups and block devices, as the agent needs them.

mod number;

pub use number::{DeviceNumber, ParseDeviceNumberError};
