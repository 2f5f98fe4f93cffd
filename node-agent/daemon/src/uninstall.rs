//! Tells an uninstall from every other stop. An agent that stops leaves its limits in the kernel, so that an upgrade
//! has no gap; in an uninstall nobody will come for them.
//!
//! By the time of the signal the agent's permissions are gone too, so it cannot ask. But a watch that is open goes on
//! delivering. It watches the Services, because they are deleted before the DaemonSet and, unlike it, never change.

use std::fmt::Debug;
use std::time::Duration;

use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::api::core::v1::{Namespace, Service};
use kube::runtime::watcher::{Config, Event, watcher};
use kube::runtime::{WatchStreamExt, reflector};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

/// A tool that deletes everything at once can get the signal here before the news.
const NEWS_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
#[group(id = "uninstall")]
pub struct Args {
    /// The chart's namespace. On a stop, remove the limits if it or all of iorm's Services in it have been deleted
    #[arg(long, env = "IORM_RELEASE_NAMESPACE", value_name = "NAME")]
    release_namespace: Option<String>,
}

/// Whether the Services are gone, and whether the namespace is.
pub struct Installation(Option<[watch::Receiver<bool>; 2]>);

impl Args {
    pub async fn watch(&self) -> anyhow::Result<Installation> {
        let Some(namespace) = &self.release_namespace else { return Ok(Installation(None)) };
        let client = Client::try_default()
            .await
            .context("--release-namespace needs an API server; run in a pod, or set KUBECONFIG")?;
        let (ours, named) = ("app.kubernetes.io/name=iorm", format!("metadata.name={namespace}"));
        Ok(Installation(Some([
            all_deleted(Api::<Service>::namespaced(client.clone(), namespace), Config::default().labels(ours)),
            // A namespace that is deleted loses its pods before anything else.
            all_deleted(Api::<Namespace>::all(client), Config::default().fields(&named)),
        ])))
    }
}

impl Installation {
    /// Only the API server's own word counts: while it is away, or refuses the watches, the limits stay.
    pub async fn is_being_removed(&self) -> bool {
        let Some([mut services, mut namespace]) = self.0.clone() else { return false };
        tokio::select! {
            Ok(_) = services.wait_for(|deleted| *deleted) => true,
            Ok(_) = namespace.wait_for(|deleted| *deleted) => true,
            () = tokio::time::sleep(NEWS_DELAY) => false,
        }
    }
}

/// True while every object is gone or going, once there has been one.
fn all_deleted<K>(api: Api<K>, config: Config) -> watch::Receiver<bool>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let ((objects, writer), (deleted, receiver)) = (reflector::store(), watch::channel(false));
    let mut events = watcher(api, config).default_backoff().reflect(writer).boxed();
    tokio::spawn(async move {
        let mut seen = false;
        while let Some(event) = events.next().await {
            if let Ok(Event::Apply(_) | Event::Delete(_) | Event::InitDone) = event {
                let objects = objects.state();
                seen |= !objects.is_empty();
                deleted.send_replace(seen && objects.iter().all(|it| it.meta().deletion_timestamp.is_some()));
            }
        }
    });
    receiver
}
