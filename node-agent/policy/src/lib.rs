//! Translates the API's policy and hardware into the core's terms, alike for the agent and the simulator.

use std::num::NonZeroU64;
use std::time::Duration;

use iorm_core::actuator::Config;
use iorm_core::cost::{CostModel, Datasheet, Pricing};
use iorm_core::{OnPartition, Policy, Rates, Redistribution, Tuning};
use iorm_crds::{self as api, Hardware, TenantPolicy};

/// `base` on this hardware. A figure of zero, which validation refuses, makes the hardware unknown.
pub fn cost_model(base: CostModel, hardware: Option<&Hardware>) -> CostModel {
    let known = |hardware: &Hardware| {
        let datasheet = Datasheet {
            small_read_iops: NonZeroU64::new(hardware.small_read_iops)?,
            small_write_iops: NonZeroU64::new(hardware.small_write_iops)?,
            throughput: NonZeroU64::new(hardware.throughput)?,
        };
        Some(CostModel {
            reference_size: NonZeroU64::new(hardware.reference_size)?,
            limit_granularity: NonZeroU64::new(hardware.limit_granularity)?,
            datasheet: Some(datasheet),
            ..base
        })
    };
    hardware.and_then(known).unwrap_or(base)
}

/// What all of a tenant's throttles share.
pub fn throttle_config(model: CostModel, policy: &TenantPolicy, interval: Duration) -> Config {
    let pricing = match policy.pricing {
        api::Pricing::Uniform => Pricing::Uniform,
        api::Pricing::Datasheet => Pricing::Datasheet,
    };
    Config { limits: rates(policy.limits), ..Config::new(model, pricing, interval) }
}

/// Ceilings as the controller takes them. Zero never means unlimited.
pub fn rates(ceilings: api::Ceilings) -> Rates {
    Rates::ceilings(ceilings.iops.map(|iops| iops.max(1)), ceilings.throughput.map(|bytes| bytes.max(1)))
}

/// The policy as the controller takes it.
pub fn policy(policy: &TenantPolicy) -> Policy {
    let controller = policy.controller;
    Policy {
        limits: rates(policy.limits),
        burst_limits: rates(policy.burst_limits),
        latency_target: policy.latency_target_micros.map(Duration::from_micros),
        burst: Duration::from_millis(policy.burst_millis.into()),
        redistribution: match policy.redistribution {
            api::Redistribution::Adaptive => Redistribution::Adaptive,
            api::Redistribution::Feedback => Redistribution::Feedback,
            api::Redistribution::Static => Redistribution::Static,
        },
        tuning: Tuning {
            alpha: controller.alpha.clamp(0.001, 1.0),
            gain: controller.gain.max(0.001),
            slew: controller.slew.max(0.0001),
            hold: Duration::from_millis(controller.hold_millis.into()),
        },
        on_partition: match policy.on_partition {
            api::OnPartition::Available => OnPartition::Available,
            api::OnPartition::Strict => OnPartition::Strict,
        },
        enforce: policy.mode == api::Mode::Enforce,
        reservation: policy.reservation_iops.unwrap_or(0) as f64,
        weight: policy.weight.into(),
    }
}
