//! Lets the last node drain. The disruption budget keeps one replica until another is ready, and if no node can take
//! that other one, a drain would wait for ever. The budget does not protect a pod that is not ready, so a replica in
//! that position says that it is not, and goes on working.

use std::fmt::Debug;

use futures::StreamExt;
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::runtime::WatchStreamExt;
use kube::runtime::reflector::{self, Store};
use kube::runtime::watcher::{Config, watcher};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

pub struct Eviction {
    own_node: Store<Node>,
    unplaced_replicas: Store<Pod>,
}

impl Eviction {
    pub fn watch(client: &Client, namespace: &str, node: &str, tasks: &mut JoinSet<()>) -> Self {
        let own = Config::default().fields(&format!("metadata.name={node}"));
        let replicas = Config::default().labels("app.kubernetes.io/name=iorm,app.kubernetes.io/component=operator");
        let pods = Api::namespaced(client.clone(), namespace);
        Self {
            own_node: follow(Api::all(client.clone()), own, tasks),
            unplaced_replicas: follow(pods, replicas.fields("spec.nodeName="), tasks),
        }
    }

    /// Whether this replica's node is cordoned, while the scheduler has found no place for another replica.
    pub fn is_in_the_way(&self) -> bool {
        let is_cordoned = |node: &Node| node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
        let is_stranded = |pod: &Pod| {
            let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
            conditions.any(|it| it.type_ == "PodScheduled" && it.reason.as_deref() == Some("Unschedulable"))
        };
        self.own_node.find(is_cordoned).is_some() && self.unplaced_replicas.find(is_stranded).is_some()
    }
}

/// The planner watches the same kinds, and logs the failures.
fn follow<K>(api: Api<K>, config: Config, tasks: &mut JoinSet<()>) -> Store<K>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    let (store, writer) = reflector::store();
    tasks.spawn(watcher(api, config).default_backoff().reflect(writer).for_each(async |_| ()));
    store
}
