//! The pods and namespaces that other pods' mounts and I/O wait for.
//!
//! A label or a priority class would be a way out of the budget, since a tenant chooses those. What counts here takes an
//! administrator or a privileged container, and whoever may run one of those can rewrite the limits anyway.

use std::collections::HashSet;

use crate::world::{Pod, World};

/// Whether a pod is never limited. `own_namespace` is iorm's.
pub fn is_exempt(pod: &Pod, own_namespace: &str) -> bool {
    pod.mounts_for_node || pod.is_static || (pod.is_named_iorm && pod.namespace == own_namespace)
}

/// The namespaces that a selector by label passes over.
pub fn namespaces<'a>(world: &'a World, own_namespace: &'a str) -> HashSet<&'a str> {
    let plugins = world.pods.values().filter(|pod| pod.is_csi_plugin && world.nodes.contains_key(&pod.node));
    plugins.map(|pod| pod.namespace.as_str()).chain(["kube-system", own_namespace]).collect()
}
