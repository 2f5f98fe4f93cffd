//! What passes between a storage server's gate and the governor.

use iorm_core::cost::{CostModel, Pricing, Quanta};
use tokio::sync::watch;

/// What a gate has admitted for one tenant since it connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GateUsage {
    /// Charged requests.
    pub quanta: Quanta,
    pub bytes: u64,
    /// Mirror copies.
    pub mirror_quanta: Quanta,
    pub mirror_bytes: u64,
    /// Whether a request has waited since the gate's previous report.
    pub throttled: bool,
}

/// A pair of rates. An absent one does not bind.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct GateRates {
    /// Priced quanta a second: see [`CostModel::prices`].
    pub iops: Option<f64>,
    /// Bytes a second.
    pub throughput: Option<f64>,
}

/// What a gate may admit. In Observe mode no rate binds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GateAllowance {
    /// Until the next allowance. Bursts and repayments are in it, so the gate should bank at most 100 ms of it.
    pub rates: GateRates,
    /// If the agent goes: neither a burst nor a repayment.
    pub steady: GateRates,
    pub model: CostModel,
    pub pricing: Pricing,
}

/// One gate's connection for one tenant. Dropping it detaches the gate.
#[derive(Debug)]
pub struct GateLink {
    /// Where the gate's cumulative usage goes.
    pub usage: watch::Sender<GateUsage>,
    /// `None` while this node does not admit the tenant through the gate. The governor sends a value at once, and
    /// then one each interval.
    pub allowance: watch::Receiver<Option<GateAllowance>>,
}

/// The governor's side of a [`GateLink`].
#[derive(Debug)]
pub struct GateEnd {
    pub usage: watch::Receiver<GateUsage>,
    pub allowance: watch::Sender<Option<GateAllowance>>,
}
