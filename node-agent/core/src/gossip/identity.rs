//! How an agent introduces itself.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::ids::NodeId;

/// One process of one agent. A restarted agent is a new member, so nothing has to grow across restarts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub session: u64,
    /// Raised to come back after the others have declared this process down.
    pub generation: u32,
    pub name: String,
    pub address: SocketAddr,
}

impl Identity {
    pub fn id(&self) -> NodeId {
        NodeId::of(&self.name)
    }
}
