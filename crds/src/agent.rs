//! What an agent tells the operator about itself: that it is alive, what it can apply, and how it is set up.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How long the operator believes an agent after it last heard from it.
pub const LEASE_SECONDS: i32 = 45;

/// The type of the NodeTarget condition that an agent sets while it keeps a Lease.
pub const LEASE_RENEWED: &str = "LeaseRenewed";

/// The name of the Lease of a node's agent. A name that leaves no room for the prefix goes without.
pub fn lease_name(node: &str) -> String {
    Some(format!("iorm-agent-{node}")).filter(|name| name.len() <= 253).unwrap_or_else(|| node.to_owned())
}

/// The values of [`AgentReport::fields`]: the fields that release 0.1.0 lacks, and that an agent must understand.
pub mod field {
    /// A StorageTenant's `latencyTarget`.
    pub const LATENCY_TARGET: &str = "latencyTarget";
    /// A StorageTenant's `volumeLimits`.
    pub const VOLUME_LIMITS: &str = "volumeLimits";
    /// A StorageTenant's `burst` of more than 10 s.
    pub const BURST: &str = "burst";
    /// A StorageTenant's `burstLimits`.
    pub const BURST_LIMITS: &str = "burstLimits";
    /// A StorageTenant's `ephemeral: Enforce`.
    pub const EPHEMERAL: &str = "ephemeral";
    /// A HardwareGeneration's `disks`.
    pub const DISKS: &str = "disks";
    /// A NodeTarget's `hostMask`.
    pub const HOST_MASK: &str = "hostMask";
}

/// An agent's description of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AgentReport {
    /// The fields added since release 0.1.0 that the agent applies.
    pub fields: Vec<String>,
    /// The flags that must be the same on all agents.
    pub settings: AgentSettings,
}

/// The flags that must be the same on all agents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct AgentSettings {
    /// The size of one quantum, from --baseline-block, in bytes.
    pub baseline_block: u64,
    /// The size from which a request is large, from --large-threshold, in bytes.
    pub large_threshold: u64,
    /// The control interval, from --quantum, in milliseconds.
    pub control_interval_millis: u64,
}
