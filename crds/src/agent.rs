//! What an agent tells the operator about itself: that it is alive, which release it is, and how it is set up.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How long the operator believes an agent after it last heard from it.
pub const LEASE_SECONDS: i32 = 45;

/// The NodeTarget condition that says whether the agent can renew its Lease.
pub const LEASE_RENEWED: &str = "LeaseRenewed";

/// The name of the Lease of a node's agent. A name that leaves no room for the prefix goes without.
pub fn lease_name(node: &str) -> String {
    Some(format!("iorm-agent-{node}")).filter(|name| name.len() <= 253).unwrap_or_else(|| node.to_owned())
}

/// The NodeTarget condition that is False while the agent estimates costs, because its eBPF probe does not run.
pub const EXACT_COST: &str = "ExactCost";
/// The NodeTarget condition that is False on a kernel that a limit can crash.
pub const KERNEL_SAFE: &str = "KernelSafe";

/// A release's major and minor version. An agent applies every field of its own release and of earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release(pub u32, pub u32);

impl Release {
    /// Reads a version such as `0.2.1`.
    pub fn of(version: &str) -> Option<Self> {
        let mut numbers = version.split('.').map(str::parse);
        Some(Self(numbers.next()?.ok()?, numbers.next()?.ok()?))
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// An agent's description of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AgentReport {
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
