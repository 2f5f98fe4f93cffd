//! Where policy comes from, and the search for each volume's disk and cgroup.
//!
//! A source runs on a thread of its own, so a filesystem that stalls can hold up neither the governor nor a mount.

pub mod folder;
mod inotify;
mod kubernetes;
pub mod machine;
mod mailbox;
mod outlet;
mod place;
mod saved;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use anyhow::Context as _;
use iorm_crds::agent::AgentSettings;
use iorm_linux::cgroup::Hierarchy;
use tokio::sync::oneshot;

use self::mailbox::Sender;
use crate::governor::Handle;

/// The flags that choose and tune the source.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "source")]
pub struct Args {
    /// Read policy from the .yaml, .yml and .json files in this folder, and follow edits
    #[arg(long, env = "IORM_MANIFESTS", value_name = "DIR", required_unless_present = "kubernetes")]
    manifests: Option<PathBuf>,
    /// The HardwareGeneration in the manifests folder that describes this node
    #[arg(long, env = "IORM_HARDWARE", value_name = "NAME")]
    hardware: Option<String>,
    /// Read policy from this node's NodeTarget
    #[arg(long, env = "IORM_KUBERNETES")]
    pub kubernetes: bool,
    /// Kubelet's root folder, in which pods' volumes are mounted
    #[arg(long, env = "IORM_KUBELET_DIR", value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
}

/// What a source needs from the rest of the agent.
pub struct Context {
    pub node_name: String,
    pub state_dir: PathBuf,
    pub settings: AgentSettings,
    /// Absent if this machine has no usable I/O controller.
    pub hierarchy: Option<Hierarchy>,
    pub handle: Handle,
}

/// Starts the chosen source. It applies an assignment as soon as it has one, and again on every change.
pub async fn start(args: Args, context: Context) -> anyhow::Result<PublishHook> {
    match (args.manifests, args.kubernetes) {
        (Some(folder), false) => folder::start(folder, args.hardware, context),
        (None, true) if args.hardware.is_none() => kubernetes::start(&args.kubelet_dir, context).await,
        (None, true) => anyhow::bail!("--hardware needs --manifests; in Kubernetes, nodeSelector picks the generation"),
        _ => anyhow::bail!("give either --manifests or --kubernetes"),
    }
    .map(PublishHook)
}

/// A request to look at the volumes now.
struct Look {
    target_path: PathBuf,
    /// Takes whether the volume at that path is governed.
    answer: oneshot::Sender<bool>,
}

/// Makes the source look at its volumes now, and not at its next turn.
#[derive(Clone)]
pub struct PublishHook(Sender<Look>);

impl PublishHook {
    /// Returns whether the volume is governed, once its limit is in the kernel or none is to be expected.
    pub async fn published(&self, target_path: PathBuf) -> bool {
        self.look(target_path).await.unwrap_or(false)
    }

    pub fn unpublished(&self) {
        drop(self.look(PathBuf::new()));
    }

    fn look(&self, target_path: PathBuf) -> oneshot::Receiver<bool> {
        let (answer, answered) = oneshot::channel();
        self.0.send(Look { target_path, answer });
        answered
    }
}

/// An agent whose source has died would look healthy and enforce stale policy for ever, so it exits. The kernel
/// keeps the limits until the next one starts.
fn spawn(source: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let run = || {
        if catch_unwind(AssertUnwindSafe(source)).is_err() {
            std::process::exit(1);
        }
    };
    std::thread::Builder::new().name("source".into()).spawn(run).map(drop).context("cannot start the source's thread")
}
