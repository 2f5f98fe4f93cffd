//! The agent's gRPC API and status document.

pub mod status;
