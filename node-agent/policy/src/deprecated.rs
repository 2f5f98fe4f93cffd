//! The names of release 0.1.0, for the programs that were written against it.
#![expect(deprecated)]

use std::time::Duration;

use iorm_core::actuator::Setup;
use iorm_core::cost::CostModel;
use iorm_crds::TenantPolicy;

/// The earlier form of [`throttle_config`](crate::throttle_config).
#[deprecated(note = "use `throttle_config`")]
pub fn setup(model: CostModel, policy: &TenantPolicy, quantum: Duration) -> Setup {
    let pricing = crate::throttle_config(model, policy, quantum).pricing;
    Setup { model, pricing, quantum, counts_queued: false, caps_wrap: false, mirror: false }
}
