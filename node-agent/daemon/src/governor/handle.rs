//! How the rest of the agent talks to the governor's thread.

use std::net::SocketAddr;
use std::sync::Arc;

use iorm_agent_api::status::AgentStatus;
use iorm_core::gossip::Keys;
use tokio::sync::{mpsc, oneshot, watch};

use super::gate_link::{GateEnd, GateLink, GateUsage};
use super::snapshot::Snapshot;
use crate::assignment::Assignment;

/// A request to the governor.
#[derive(Debug)]
pub enum Command {
    Apply(Arc<Assignment>, oneshot::Sender<()>),
    Snapshot(oneshot::Sender<Snapshot>),
    AttachGate(String, GateEnd),
    SetSeeds(Vec<SocketAddr>),
    SetKeys(Box<Keys>),
    /// Answered with whether a policy has been applied.
    Ping(oneshot::Sender<bool>),
    Stop(oneshot::Sender<()>),
}

/// Sends requests to the governor.
#[derive(Clone, Debug)]
pub struct Handle(mpsc::Sender<Command>);

/// The governor has stopped, so the agent is on its way out.
#[derive(Debug, thiserror::Error)]
#[error("the agent is stopping")]
pub struct Stopped;

impl Handle {
    /// Makes a handle and the queue that the governor reads.
    pub fn channel() -> (Self, mpsc::Receiver<Command>) {
        let (sender, receiver) = mpsc::channel(64);
        (Self(sender), receiver)
    }

    /// Replaces all that this node enforces. Returns once the limits are in the kernel, or the governor has stopped.
    pub async fn apply(&self, assignment: Assignment) {
        self.ask(|done| Command::Apply(Arc::new(assignment), done)).await;
    }

    /// The present status. It is not `ready` if the governor has stopped.
    pub async fn status(&self) -> AgentStatus {
        self.snapshot().await.map(|snapshot| snapshot.status).unwrap_or_default()
    }

    /// The status with the counters behind the metrics; `None` if the governor has stopped.
    pub async fn snapshot(&self) -> Option<Snapshot> {
        self.ask(Command::Snapshot).await
    }

    /// Whether a policy has been applied; `None` if the governor has stopped.
    pub async fn ping(&self) -> Option<bool> {
        self.ask(Command::Ping).await
    }

    pub async fn set_seeds(&self, seeds: Vec<SocketAddr>) -> Result<(), Stopped> {
        self.0.send(Command::SetSeeds(seeds)).await.map_err(|_| Stopped)
    }

    pub async fn set_keys(&self, keys: Keys) -> Result<(), Stopped> {
        self.0.send(Command::SetKeys(Box::new(keys))).await.map_err(|_| Stopped)
    }

    /// Leaves steady limits in place and ends the governor.
    pub async fn stop(&self) {
        self.ask(Command::Stop).await;
    }

    /// Returns when the governor has ended, for whatever reason.
    pub async fn stopped(&self) {
        self.0.closed().await;
    }

    /// Adds a gate to a tenant, which need not exist yet.
    pub async fn attach_gate(&self, tenant: &str) -> Result<GateLink, Stopped> {
        let (usage, usage_end) = watch::channel(GateUsage::default());
        let (allowance_end, allowance) = watch::channel(None);
        let end = GateEnd { usage: usage_end, allowance: allowance_end };
        self.0.send(Command::AttachGate(tenant.to_owned(), end)).await.map_err(|_| Stopped)?;
        Ok(GateLink { usage, allowance })
    }

    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.0.send(command(reply)).await.ok()?;
        answer.await.ok()
    }
}
