//! What is kept of a RuntimeClass.

use std::collections::BTreeMap;

use k8s_openapi::api::node::v1 as node;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::{Cached, World};

/// An administrator's word, `true` or `false`, on where a runtime does its disk I/O.
const IN_POD_CGROUP: &str = "iorm.io/io-in-pod-cgroup";

#[derive(Debug, PartialEq)]
pub struct RuntimeClass {
    /// Its pods' disk I/O happens outside their cgroups.
    pub bypasses_cgroup: bool,
}

impl Cached for RuntimeClass {
    type Object = node::RuntimeClass;
    const SETS_LIMITS: bool = false;

    fn table(world: &mut World) -> &mut BTreeMap<String, Self> {
        &mut world.runtime_classes
    }

    /// By default Kata Containers puts only the virtual processors in the pod's cgroup. The API does not show the
    /// setting that changes this.
    fn keep(object: node::RuntimeClass, _: Option<&Self>, _: Timestamp) -> Option<Self> {
        let in_pod_cgroup = object.annotations().get(IN_POD_CGROUP).and_then(|word| word.parse::<bool>().ok());
        Some(Self { bypasses_cgroup: in_pod_cgroup.map_or(object.handler.contains("kata"), |inside| !inside) })
    }
}
