//! When an agent's report counts, and what the status says of agents that are old or set up differently.

use super::*;
use crate::events;
use crate::world::{AgentLease, RuntimeClass};

const ENFORCED: &str = "enforced";

fn running() -> Cluster {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.settle();
    cluster.report_settings("n1", json!({}));
    cluster
}

fn lease(renew_time: &str) -> Value {
    let spec = json!({"holderIdentity": "n1", "leaseDurationSeconds": 45, "renewTime": renew_time});
    json!({"metadata": {"name": "iorm-agent-n1"}, "spec": spec})
}

impl Cluster {
    fn renew(&mut self) {
        self.put::<AgentLease>(lease(&self.now.to_string()));
    }

    fn boot(&mut self, id: &str) {
        self.put::<Node>(json!({"metadata": {"name": "n1"}, "status": {"nodeInfo": {"bootID": id}}}));
    }

    /// The reason of the only volume, or [`ENFORCED`].
    fn verdict(&mut self) -> String {
        let status = &self.settle().tenants["acme"];
        assert_eq!(status.volumes.enforced + status.volumes.unenforced, 1);
        status.unenforced.first().map_or(ENFORCED.into(), |volume| volume.reason.clone())
    }
}

#[test]
fn a_report_counts_while_its_lease_is_renewed_whatever_the_nodes_clock_says() {
    let mut cluster = running();
    cluster.renew();
    for second in 10..20 {
        cluster.pass(44);
        assert_eq!(cluster.verdict(), ENFORCED);
        cluster.put::<AgentLease>(lease(&format!("1999-01-01T00:00:{second}Z")));
    }
    cluster.pass(46);
    assert_eq!(cluster.verdict(), "AgentSilent");
    assert_eq!(cluster.condition("acme", "Ready"), "False AgentSilent");
    let plan = cluster.settle();
    assert_eq!((plan.silent["n1"], plan.silent.len(), plan.tenants["acme"].usage.iops), (true, 1, 0));
    cluster.renew();
    assert_eq!(cluster.verdict(), ENFORCED);
}

#[test]
fn a_restart_of_the_operator_does_not_revive_a_silent_agent() {
    let mut cluster = running();
    let last = lease(&cluster.now.to_string());
    cluster.pass(50);
    cluster.put::<AgentLease>(last);
    assert_eq!(cluster.verdict(), "AgentSilent");
}

#[test]
fn an_outage_of_the_api_server_is_not_held_against_an_agent() {
    let mut cluster = running();
    cluster.renew();
    for (seconds, expected) in [(40, ENFORCED), (40, ENFORCED), (40, ENFORCED), (46, "AgentSilent"), (1, "AgentSilent")]
    {
        cluster.pass(seconds);
        cluster.world.leases.values_mut().for_each(|lease| lease.watch_failed(cluster.now));
        assert_eq!(cluster.verdict(), expected);
    }
}

#[test]
fn a_reboot_voids_the_report_at_once() {
    let mut cluster = running();
    cluster.renew();
    cluster.pass(1);
    cluster.boot("first");
    assert_eq!(cluster.verdict(), ENFORCED);
    cluster.boot("second");
    assert_eq!(cluster.verdict(), "NodeRebooted");
    cluster.pass(1);
    cluster.renew();
    assert_eq!(cluster.verdict(), ENFORCED);
}

#[test]
fn an_agent_must_answer_its_plan() {
    let mut cluster = running();
    cluster.generation("gen", json!({}), 1000);
    cluster.settle();
    cluster.pass(61);
    cluster.renew();
    assert_eq!(cluster.verdict(), "AgentSilent");
}

#[test]
fn an_agent_that_is_too_old_for_an_entry_is_not_taken_at_its_word() {
    let mut cluster = running();
    cluster.tenant("acme", json!({"ephemeral": "Enforce"}));
    for (volume, version, ready, enforced) in [
        (json!({"name": "data", "emptyDir": {}}), "0.1.0", "True Applied", "True AllEnforced"),
        (json!({"name": "data", "hostPath": {}}), "0.1.0", "False FieldsNotApplied", "False VolumesUnenforced"),
        (json!({"name": "data", "hostPath": {}}), "0.10.0-rc.1", "True Applied", "True AllEnforced"),
    ] {
        cluster.put::<Pod>(pod("b", "n1", json!({"spec": {"volumes": [volume]}})));
        cluster.settle();
        cluster.report_with("n1", None, json!({"agentVersion": version}));
        assert_eq!([cluster.condition("acme", "Ready"), cluster.condition("acme", "Enforced")], [ready, enforced]);
    }
}

#[test]
fn a_probe_that_did_not_load_and_a_kernel_that_can_crash_reach_the_tenant() {
    let mut cluster = running();
    for (type_, reason, expected) in [
        ("ExactCost", "NoBtf", "False NoBtf"),
        ("ExactCost", "SwitchedOff", "True NoKnownFault"),
        ("KernelSafe", "FirstLimitCanCrash", "False FirstLimitCanCrash"),
        ("HardwareKnown", "NoGeneration", "True NoKnownFault"),
    ] {
        let condition = json!({
            "type": type_, "status": "False", "reason": reason, "message": "mend it",
            "lastTransitionTime": "2030-01-01T00:00:00Z",
        });
        cluster.report_with("n1", None, json!({"conditions": [condition]}));
        assert_eq!(cluster.condition("acme", "NodesHealthy"), expected);
        let events = events::for_conditions(&[], &cluster.settle().tenants["acme"].conditions);
        let warned = events.iter().any(|event| event.note.as_deref() == Some("On n1: mend it."));
        assert_eq!(warned, expected.starts_with("False"));
    }
}

#[test]
fn settings_must_agree_among_a_tenants_hosts_and_with_the_operator() {
    let mut cluster = running();
    cluster.workload("b", "n2", "fast");
    cluster.settle();
    for (on_n1, on_n2, expected) in [
        (json!({}), json!({}), "True Agreed"),
        (json!({}), json!({"largeThreshold": 1}), "False SettingsDiffer"),
        (json!({}), json!({"controlIntervalMillis": 100}), "False SettingsDiffer"),
        (json!({"controlIntervalMillis": 100}), json!({"controlIntervalMillis": 100}), "True Agreed"),
        (json!({"baselineBlock": 4096}), json!({"baselineBlock": 4096}), "False SettingsDiffer"),
    ] {
        cluster.report_settings("n1", on_n1.clone());
        cluster.report_settings("n2", on_n2.clone());
        assert_eq!(cluster.condition("acme", "SettingsAgree"), expected, "{on_n1} {on_n2}");
    }
}

#[test]
fn a_volume_whose_io_leaves_its_pod_stays_listed_with_the_cause() {
    let mut cluster = running();
    let bypass = |cluster: &mut Cluster| cluster.volumes_on_n1()[0].bypass.map_or(ENFORCED, |it| it.explain().0);
    cluster.put::<Pod>(pod("a", "n1", json!({"spec": {"runtimeClassName": "safe"}})));
    for (handler, in_pod_cgroup, expected) in [
        ("runsc", "", ENFORCED),
        ("kata-qemu", "true", ENFORCED),
        ("other", "false", "SandboxedRuntime"),
        ("kata-qemu", "", "SandboxedRuntime"),
    ] {
        let metadata = json!({"name": "safe", "annotations": {"iorm.io/io-in-pod-cgroup": in_pod_cgroup}});
        cluster.put::<RuntimeClass>(json!({"metadata": metadata, "handler": handler}));
        assert_eq!(bypass(&mut cluster), expected, "{handler} {in_pod_cgroup}");
    }
    cluster.world.runtime_classes.clear();
    assert_eq!(bypass(&mut cluster), "SandboxedRuntime");

    let owner = json!({"apiVersion": "v1", "kind": "Pod", "name": "virt-launcher-vm", "uid": "x"});
    let metadata = json!({"labels": {"kubevirt.io": "hotplug-disk"}, "ownerReferences": [owner]});
    cluster.put::<Pod>(pod("a", "n1", json!({"metadata": metadata})));
    assert_eq!(bypass(&mut cluster), "HotplugVolume");
}

#[test]
fn a_leak_is_announced_once_and_keeps_its_limit_through_a_forced_deletion() {
    let mut cluster = running();
    let mut leak = |message: &str| {
        let volume = json!({
            "tenant": "acme", "podUid": "uid-a", "claim": "a", "reason": "Leaking", "message": message, "device": "8:0",
        });
        cluster.report_with("n1", None, json!({"volumes": [volume]}));
        cluster.settle().tenants["acme"].unenforced.clone()
    };
    let (first, second) = (leak("900 requests a second"), leak("950 requests a second"));
    assert_eq!(second[0].message, "950 requests a second");
    assert_eq!([events::for_volumes(&[], &first).len(), events::for_volumes(&first, &second).len()], [1, 0]);

    cluster.delete::<Pod>(pod("a", "n1", json!({})));
    cluster.pass(600);
    assert_eq!(cluster.listed(), ["n1 acme a pv-a"]);
}
