//! `budgetPer: Namespace`, counted at the devices.

use anyhow::Result;
use iorm_cluster_tests::command::kubectl;
use iorm_cluster_tests::{Cluster, Recording, Scenario, expect_rate, wait};
use serde_json::json;

const DEFAULT: u32 = 300;
const OWN: u32 = 500;

#[test]
fn each_namespace_has_the_default_to_itself_until_a_tenant_of_its_own_takes_over() -> Result<()> {
    Scenario::run("blue", |blue| {
        Scenario::run("green", |green| {
            let mut teams = blue.tenant_manifest(DEFAULT);
            teams["spec"]["budgetPer"] = json!("Namespace");
            teams["spec"]["selector"]["namespaces"] = json!([blue.name, green.name]);
            blue.apply(teams)?;
            let node = Cluster::get()?.fastest();
            let disks = wait::in_parallel([blue, green], |team| team.start_writer("writer", node))?;
            wait::in_parallel(&disks, |disk| expect_rate("one of two namespaces", &[disk], DEFAULT))?;

            let recording = Recording::start(&disks[1])?;
            green.tenant(OWN)?;
            expect_rate("under its own tenant", &[&disks[1]], OWN)?;
            kubectl(&["delete", "storagetenant", &green.name])?;
            expect_rate("back under the default", &[&disks[1]], DEFAULT)?;
            recording.stop()?.expect_no_gap("through both hand-overs", OWN)
        })
    })
}
