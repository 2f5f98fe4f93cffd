//! A long `burst` with `burstLimits`, counted at the device.

use std::ops::Range;
use std::{slice, thread};

use anyhow::{Result, ensure};
use iorm_cluster_tests::{Node, Recording, STRETCH, Scenario, TOLERANCE, expect_rate, now, typical_rate, wait};
use serde_json::json;

use super::{expect_near, set_tenant, start_idle_writer, start_load, tenant_on};

const LIMIT: u32 = 200;
/// Above the default of three times the limit, and low enough that 30 s of credit last for 10 s.
const FASTEST: u32 = 800;

#[test]
fn credit_is_spent_at_the_burst_limit_and_then_the_limit_holds() -> Result<()> {
    Scenario::run("burst", |scenario| {
        set_tenant(scenario, LIMIT, json!({"burst": "30s", "burstLimits": {"iops": FASTEST}}))?;
        let disk = start_idle_writer(scenario)?;
        await_credit(scenario, &disk.node, 29.0..f64::INFINITY)?;

        let mut recording = Recording::start(&disk)?;
        let idle = now();
        start_load(scenario)?;
        recording.await_load()?;
        let start = now();
        thread::sleep(STRETCH);
        let burst = start..now();
        await_credit(scenario, &disk.node, f64::NEG_INFINITY..0.5)?;
        let whole = idle..now();
        let trace = recording.stop()?;

        expect_near("during the burst", typical_rate(slice::from_ref(&trace), &burst), FASTEST, TOLERANCE)?;
        // The time that the load took to start counts against the lower end.
        let spent = (trace.rate(&whole) / f64::from(LIMIT) - 1.0) * (whole.end - whole.start);
        ensure!((25.0..=31.0).contains(&spent), "the burst was worth {spent:.1} s of the limit, and not 30");
        expect_rate("after the burst", &[&disk], LIMIT)
    })
}

fn await_credit(scenario: &Scenario, node: &Node, seconds: Range<f64>) -> Result<()> {
    wait::until(&format!("the credit is in {seconds:?}"), || {
        let tenant = tenant_on(node, scenario)?;
        ensure!(tenant["creditSeconds"].as_f64().is_some_and(|credit| seconds.contains(&credit)), "{tenant}");
        Ok(())
    })
}
