//! What passes through the sidecar, and what a failure of the driver or the agent does to a call.

mod agent;
mod rig;
mod transport;
