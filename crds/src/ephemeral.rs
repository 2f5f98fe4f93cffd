//! Ephemeral storage: a pod's `emptyDir` volumes, and its containers' own filesystems.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::policy::{Ceilings, Mode};
use crate::target::TargetVolume;

/// What to do with a tenant's ephemeral storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Ephemeral {
    /// Show its usage as unbilled.
    #[default]
    Observe,
    /// Leave it alone.
    Ignore,
    /// Make it a part of the budget.
    Enforce,
}

/// One tenant's pods on one node, whose ephemeral storage is measured and not billed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ObservedTenant {
    /// The budget's name, as in tenants.
    pub name: String,
    /// Its limits, for display.
    #[serde(default)]
    pub limits: Ceilings,
    /// Its mode, for display.
    #[serde(default)]
    pub mode: Mode,
    /// The UIDs by which kubelet knows the pods.
    #[serde(default)]
    pub pod_uids: Vec<String>,
}

impl ObservedTenant {
    /// One with no pods yet.
    pub fn new(name: String, limits: Ceilings, mode: Mode) -> Self {
        Self { name, limits, mode, pod_uids: Vec::new() }
    }
}

/// Under `ephemeral: Enforce`, each part of a pod's ephemeral storage is listed as a volume. Its claim and its
/// PersistentVolume have a name that no object can have.
impl TargetVolume {
    /// The name for all of a pod's `emptyDir` volumes that are on disk.
    pub const EMPTY_DIR: &str = "(emptyDir)";
    /// The name for the filesystems of a pod's containers.
    pub const CONTAINERS: &str = "(containers)";

    /// Whether this name of a claim stands for ephemeral storage.
    pub fn is_ephemeral(claim: &str) -> bool {
        matches!(claim, Self::EMPTY_DIR | Self::CONTAINERS)
    }
}
