//! The agent's gRPC API and status document.

mod socket;
pub mod status;

pub use socket::{connect, connect_lazy, listen};

/// The messages, clients and servers of the package `iorm.agent.v1`.
#[allow(missing_docs, clippy::all, clippy::pedantic)]
pub mod v1 {
    tonic::include_proto!("iorm.agent.v1");
}
