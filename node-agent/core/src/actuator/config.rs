//! What a throttle has to know of its tenant, its volume and its kernel.

use std::time::Duration;

use crate::cost::{CostModel, Pricing};
use crate::policy::Rates;

/// The settings of one [`Throttle`](super::Throttle).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Config {
    /// The node's costs.
    pub model: CostModel,
    /// The tenant's pricing.
    pub pricing: Pricing,
    /// The tenant's limits across all hosts.
    pub limits: Rates,
    /// The control interval.
    pub interval: Duration,
    /// Writes are mirror copies: counted, never charged and never held.
    pub mirror: bool,
    /// The kernel's.
    pub quirks: Quirks,
}

impl Config {
    /// For an ordinary volume on a kernel with no quirks.
    pub fn new(model: CostModel, pricing: Pricing, interval: Duration) -> Self {
        Self { model, pricing, limits: Rates::UNLIMITED, interval, mirror: false, quirks: Quirks::default() }
    }
}

/// How a kernel differs from the plain case, which is cgroup v2 on Linux 6.6 or later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quirks {
    /// What a write does with debt.
    pub carryover: Carryover,
    /// Each cap has a file of its own, as on cgroup v1.
    pub separate_files: bool,
    /// The counters include requests that still wait, as those of cgroup v1 do.
    pub counts_queued: bool,
    /// The step of the kernel's clock.
    pub jiffy: Duration,
}

impl Default for Quirks {
    fn default() -> Self {
        Self {
            carryover: Carryover::Signed,
            separate_files: false,
            counts_queued: false,
            jiffy: Duration::from_millis(4),
        }
    }
}

/// What becomes of a cap's debt when the cap is written while requests wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carryover {
    /// The new cap repays it.
    Signed,
    /// The same, unless it is more than a slice of the new cap, which then does not bind. Linux 6.1 to 6.5.
    Unsigned,
    /// It is `Unsigned`, or else it is forgotten, and so is the time that requests have waited. Linux before 6.1, to
    /// which vendors backport.
    Unknown,
}

impl Carryover {
    pub(super) fn is_certain(self) -> bool {
        matches!(self, Self::Signed | Self::Unsigned)
    }

    pub(super) fn may_wrap(self) -> bool {
        matches!(self, Self::Unsigned | Self::Unknown)
    }
}
