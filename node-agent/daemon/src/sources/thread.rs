//! What every source's thread is given, and how it is started.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use anyhow::Context as _;
use iorm_crds::agent::AgentSettings;
use iorm_linux::cgroup::Hierarchy;
use tokio::sync::oneshot;

use crate::governor::Handle;

/// What a source needs from the rest of the agent.
pub struct Context {
    pub node_name: String,
    pub state_dir: PathBuf,
    pub settings: AgentSettings,
    /// Whether the agent may use eBPF.
    pub exact_cost: bool,
    /// Absent if this machine has no usable I/O controller.
    pub hierarchy: Option<Hierarchy>,
    pub handle: Handle,
}

/// A request to look at the volumes now.
pub struct ScanRequest {
    pub target_path: PathBuf,
    /// Takes whether the volume at that path is governed.
    pub answer: oneshot::Sender<bool>,
}

/// An agent whose source has died would look healthy and enforce stale policy for ever, so it exits. The kernel
/// keeps the limits until the next one starts.
pub fn spawn(source: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let run = || {
        if catch_unwind(AssertUnwindSafe(source)).is_err() {
            std::process::exit(1);
        }
    };
    std::thread::Builder::new().name("source".into()).spawn(run).map(drop).context("cannot start the source's thread")
}
