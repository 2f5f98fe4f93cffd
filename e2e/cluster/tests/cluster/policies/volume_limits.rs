//! `volumeLimits`, counted at the device.

use anyhow::{Result, ensure};
use iorm_cluster_tests::command::{self, kubectl, text};
use iorm_cluster_tests::control_plane::objects::items;
use iorm_cluster_tests::{Disk, Meter, STRETCH, Scenario, wait};
use serde_json::json;

use super::{expect_near, set_tenant, start_idle_writer, start_load};

const LIMIT: u32 = 2000;

#[test]
fn a_ceiling_by_size_follows_an_expansion() -> Result<()> {
    Scenario::run("tiers", |scenario| {
        let entries = json!([
            {"storageClassNames": ["gold"], "iops": 1500},
            {"storageClassNames": ["iorm-e2e"], "iopsPerGi": 60},
        ]);
        set_tenant(scenario, LIMIT, json!({"perVolume": {"iops": 100}, "volumeLimits": entries}))?;
        let disk = start_idle_writer(scenario)?;
        let rate = || Meter::under_limit(&[&disk], LIMIT)?.measure(STRETCH);

        expand(scenario, &disk, 5)?;
        start_load(scenario)?;
        expect_near("5Gi at 60 a Gi", rate()?, 300, 0.05)?;
        expand(scenario, &disk, 10)?;
        expect_near("after an expansion to 10Gi", rate()?, 600, 0.05)
    })
}

/// Records a new size as a resizer does, and waits until the agent has applied a plan with that size.
fn expand(scenario: &Scenario, disk: &Disk, gibibytes: u64) -> Result<()> {
    let claims = scenario.get("persistentvolumeclaims")?;
    let name = text(&claims, "/items/0/spec/volumeName")?;
    let patch = json!({"spec": {"capacity": {"storage": format!("{gibibytes}Gi")}}});
    kubectl(&["patch", "persistentvolume", name, "--patch", &patch.to_string()])?;
    wait::until("the agent has the new size", || {
        let target = command::get(&["nodetarget", &disk.node.name])?;
        let mut volumes = items(&target["spec"]["tenants"]).iter().flat_map(|tenant| items(&tenant["volumes"]));
        let is_planned = volumes.any(|it| it["persistentVolume"] == name && it["capacity"] == gibibytes << 30);
        ensure!(is_planned && target["status"]["observedGeneration"] == target["metadata"]["generation"], "{target}");
        Ok(())
    })
}
