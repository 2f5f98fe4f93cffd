//! The settings that must be the same on all agents, so that their figures can be added up.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cost::CostModel;

/// One agent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// The bytes of one quantum.
    pub baseline_block: u64,
    /// Requests of this many bytes or more are large.
    pub large_threshold: u64,
    /// The control interval.
    pub interval: Duration,
}

impl Settings {
    pub(crate) fn new(model: &CostModel, interval: Duration) -> Self {
        Self { baseline_block: model.baseline_block.get(), large_threshold: model.large_threshold, interval }
    }
}
