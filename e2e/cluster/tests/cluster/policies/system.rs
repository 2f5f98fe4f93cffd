//! A namespace that runs a CSI node plugin, as `rook-ceph` does.

use std::time::Duration;

use anyhow::{Result, ensure};
use iorm_cluster_tests::{Cluster, Meter, Pod, Scenario, Volume, command, expect_rate, wait};
use serde_json::json;

use super::set_tenant;

const LIMIT: u32 = 200;

#[test]
fn a_selector_by_label_passes_over_it_unless_it_is_named() -> Result<()> {
    Scenario::run("system", |scenario| {
        let node = Cluster::get()?.fastest();
        let mut plugin = Pod::idle("plugin", &Volume::host_path(node, "/var/lib/kubelet/plugins_registry"));
        plugin.spec["containers"][0]["volumeMounts"][0]["mountPropagation"] = json!("Bidirectional");
        ensure!(scenario.apply(plugin.manifest()).is_err(), "a pod can pose as a plugin with no privilege");
        plugin.spec["containers"][0]["securityContext"] = json!({"privileged": true});
        scenario.apply(plugin.manifest())?;
        let by_label = json!({"matchLabels": {"kubernetes.io/metadata.name": scenario.name}});
        set_tenant(scenario, LIMIT, json!({"selector": {"namespaceSelector": by_label}}))?;

        let disk = scenario.disk(node)?;
        let volume = scenario.block_volume(&disk)?;
        let fio = volume.fio(&format!("{} --rate_iops={}", Pod::DIRECT, 3 * LIMIT));
        scenario.start(&Pod::shell("monitor", &volume, &format!("exec {fio}")))?;
        wait::until("the status says that the namespace is passed over", || {
            let conditions = command::get(&["storagetenant", &scenario.name])?["status"]["conditions"].to_string();
            ensure!(conditions.contains(&format!("spec.selector.namespaces: {}.", scenario.name)), "{conditions}");
            Ok(())
        })?;
        let rate = Meter::under_load(&[&disk])?.measure(Duration::from_secs(2))?;
        ensure!(rate > 2.0 * f64::from(LIMIT), "the system's pod gets only {rate:.0}");

        scenario.tenant(LIMIT)?;
        expect_rate("once it is named", &[&disk], LIMIT)
    })
}
