//! Per-request admission for storage servers.
//!
//! Where one process serves every tenant, cgroups cannot tell their I/O apart. Such a server calls [`Gate::admit`]
//! before each request. The gate decides in process, at rates that the node's agent revises every control
//! interval, so its traffic draws on the same cluster-wide budget as the tenant's volumes.
//!
//! ```no_run
//! use iorm_gate::{Client, Request};
//!
//! # async fn serve() {
//! let client = Client::new("/run/iorm/agent.sock");
//! let gate = client.gate("acme");
//!
//! gate.admit(Request::read(128 << 10)).await;
//! gate.admit(Request::write(4096).latency(true)).await;
//! # }
//! ```

mod admission;
mod buckets;
mod funds;
mod link;
mod request;
mod scheduler;
mod terms;

use std::path::Path;
use std::sync::Arc;

use tokio::sync::watch;
use tonic::transport::Channel;

use crate::admission::Admission;
use crate::link::Link;
pub use crate::request::Request;

/// A connection to the node's agent, shared by the gates of all tenants.
#[derive(Clone, Debug)]
pub struct Client(Channel);

impl Client {
    /// Names the agent's socket, which need not exist yet. The client connects, and reconnects, by itself.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn new(socket: impl AsRef<Path>) -> Self {
        Self(iorm_agent_api::connect_lazy(socket))
    }

    /// Opens a gate for a tenant, which need not exist yet. It starts in [`State::Connecting`].
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, which must have I/O and time enabled.
    pub fn gate(&self, tenant: impl Into<String>) -> Gate {
        let admission = Arc::new(Admission::new());
        let (sender, state) = watch::channel(State::Connecting);
        tokio::spawn(Link::new(self.0.clone(), tenant.into(), Arc::clone(&admission), sender).run());
        Gate { admission, state }
    }
}

/// What a gate does with requests at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// No agent has answered yet, so no limit is known and every request passes.
    Connecting,
    /// Every request passes: the tenant does not exist, does not use the gate on this node, or the runtime that the
    /// gate was opened on has shut down.
    Ungoverned,
    /// The tenant is in Observe mode. Requests are counted, and pass.
    Observing,
    /// Requests are held to the agent's rates.
    Enforcing,
    /// The agent has gone or is silent. Requests are held to the last steady rates that it gave, if it gave any.
    Detached,
}

/// One tenant's way into a storage server. Clones share one budget and one queue.
#[derive(Clone, Debug)]
pub struct Gate {
    admission: Arc<Admission>,
    state: watch::Receiver<State>,
}

impl Gate {
    /// Returns when the request may go ahead, and charges it to the tenant. It never fails.
    ///
    /// With funds at hand it does not allocate or make a system call, and is usually one atomic operation. Otherwise
    /// it waits its turn in its class, on any executor. Dropping the future gives up the turn and charges nothing.
    #[inline]
    pub async fn admit(&self, request: Request) {
        if !self.admission.pass(request) {
            self.admission.wait(request).await;
        }
    }

    /// What the gate does with requests at present.
    pub fn state(&self) -> State {
        *self.state.borrow()
    }

    /// Waits for an agent's first answer. A server that must never run without its limits calls this before it serves.
    pub async fn answered(&self) -> State {
        let mut states = self.state.clone();
        states.wait_for(|state| *state != State::Connecting).await.map_or(State::Ungoverned, |state| *state)
    }
}
