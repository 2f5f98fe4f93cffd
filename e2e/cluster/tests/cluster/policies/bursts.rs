//! A long `burst` with `burstLimits`, counted at the device.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use iorm_cluster_tests::{Node, Recording, Scenario, TOLERANCE, expect_rate, now, wait};
use serde_json::json;

use super::{expect_near, set_tenant, start_idle_writer, start_load, tenant_on};

const LIMIT: u32 = 200;
/// Above the default of three times the limit, and low enough that 20 s of credit last for 5 s.
const FASTEST: u32 = 1000;

#[test]
fn credit_is_spent_at_the_burst_limit_and_then_the_limit_holds() -> Result<()> {
    Scenario::run("burst", |scenario| {
        set_tenant(scenario, LIMIT, json!({"burst": "20s", "burstLimits": {"iops": FASTEST}}))?;
        let disk = start_idle_writer(scenario)?;
        await_credit(scenario, &disk.node, 19.0..f64::INFINITY)?;

        let mut recording = Recording::start(&disk)?;
        let idle = now();
        start_load(scenario)?;
        recording.await_load()?;
        let start = now();
        thread::sleep(Duration::from_secs(2));
        let burst = start..now();
        await_credit(scenario, &disk.node, f64::NEG_INFINITY..0.5)?;
        let whole = idle..now();
        let trace = recording.stop()?;

        expect_near("during the burst", trace.rate(&burst), FASTEST, TOLERANCE)?;
        // The time that the load took to start counts against the lower end.
        let spent = (trace.rate(&whole) / f64::from(LIMIT) - 1.0) * (whole.end - whole.start);
        ensure!((15.0..=21.0).contains(&spent), "the burst was worth {spent:.1} s of the limit, and not 20");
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
