//! A tenant's policy once it is checked: plain numbers, with every default filled in.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A tenant's checked policy. The default has every default of the API, and no limit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct TenantPolicy {
    /// The budget across the whole cluster.
    pub limits: Ceilings,
    /// A further ceiling on each volume.
    pub per_volume: Ceilings,
    /// The most credit that can be banked, in milliseconds of the limit.
    pub burst_millis: u32,
    /// How a mixed load is priced.
    pub pricing: Pricing,
    /// How the budget moves between nodes.
    pub redistribution: Redistribution,
    /// The controller's settings.
    pub controller: ControllerPolicy,
    /// What hosts do when they cannot hear each other.
    pub on_partition: OnPartition,
    /// Whether to throttle or only to measure.
    pub mode: Mode,
    /// Whether to throttle folders of a shared filesystem.
    pub shared_filesystems: SharedFilesystems,
    /// Quanta a second kept for the tenant when devices are contended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reservation_iops: Option<u64>,
    /// The tenant's part of what is left after reservations.
    pub weight: u32,
}

impl Default for TenantPolicy {
    fn default() -> Self {
        Self {
            limits: Ceilings::default(),
            per_volume: Ceilings::default(),
            burst_millis: 1_000,
            pricing: Pricing::default(),
            redistribution: Redistribution::default(),
            controller: ControllerPolicy::default(),
            on_partition: OnPartition::default(),
            mode: Mode::default(),
            shared_filesystems: SharedFilesystems::default(),
            reservation_iops: None,
            weight: 100,
        }
    }
}

/// A pair of ceilings. An absent one does not bind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Ceilings {
    /// Quanta a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub iops: Option<u64>,
    /// Bytes a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub throughput: Option<u64>,
}

impl Ceilings {
    /// Whether neither binds.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The controller's checked settings.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ControllerPolicy {
    /// The weight of the newest sample in the moving average.
    pub alpha: f64,
    /// The part of the error corrected in one step.
    pub gain: f64,
    /// The largest step, as a fraction of the tenant's limit.
    pub slew: f64,
    /// How long a share is held after the load stops, in milliseconds.
    pub hold_millis: u32,
}

impl Default for ControllerPolicy {
    fn default() -> Self {
        Self { alpha: 0.2, gain: 0.5, slew: 0.05, hold_millis: 5_000 }
    }
}

/// How an IOPS figure prices a mixed load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Pricing {
    /// Every quantum costs one.
    #[default]
    Uniform,
    /// A quantum costs what the datasheet says, measured in small reads.
    Datasheet,
}

/// How the budget moves between nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Redistribution {
    /// What peers leave unused is handed over at once.
    #[default]
    Adaptive,
    /// The paper's controller.
    Feedback,
    /// Each host has an equal share.
    Static,
}

/// What a tenant's hosts do when they cannot hear each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum OnPartition {
    /// The majority takes the whole budget.
    #[default]
    Available,
    /// Each side keeps its own hosts' static shares.
    Strict,
}

/// Whether a tenant is throttled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    /// Hold it to its budget.
    #[default]
    Enforce,
    /// Measure and report only.
    Observe,
}

/// What to do with a volume that is a folder on a shared filesystem.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SharedFilesystems {
    /// Report it as unenforced.
    #[default]
    Skip,
    /// Throttle it.
    Enforce,
}
