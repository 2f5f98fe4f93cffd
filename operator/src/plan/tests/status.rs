//! What a tenant's status says, and the Events that follow from it.

use iorm_crds::{Usage, VolumeCounts};

use super::*;
use crate::events;

#[test]
fn a_tenant_is_ready_and_enforced_only_on_its_agents_word() {
    let mut cluster = Cluster::new();
    assert_eq!(cluster.condition("acme", "Enforced"), "False NoVolumes");
    cluster.workload("a", "n1", "fast");
    cluster.workload("b", "n2", "fast");
    cluster.settle();
    cluster.report("n1", None);
    assert_eq!(cluster.condition("acme", "Ready"), "False WaitingForAgents");
    assert_eq!(cluster.condition("acme", "Enforced"), "Unknown Pending");
    cluster.report("n2", None);
    assert_eq!(cluster.condition("acme", "Ready"), "True Applied");
    assert_eq!(cluster.condition("acme", "Enforced"), "True AllEnforced");
    assert_eq!(cluster.settle().tenants["acme"].usage, Usage { iops: 2500, throughput: 0, throttled: true });

    cluster.tenant("acme", json!({"mode": "Observe"}));
    assert_eq!(cluster.condition("acme", "Ready"), "False WaitingForAgents");
    assert_eq!(cluster.condition("acme", "Enforced"), "False Observing");
}

#[test]
fn neither_time_nor_a_neighbours_edit_changes_a_status() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.settle();
    cluster.report("n1", None);
    let before = cluster.settle().tenants.remove("acme");
    cluster.pass(3600);
    cluster.workload("b", "n1", "slow");
    cluster.tenant("other", json!({"selector": {"storageClassNames": ["slow"]}}));
    assert_eq!(cluster.settle().tenants.remove("acme"), before);
}

#[test]
fn an_unenforced_volume_is_a_fault_once_its_pod_runs_and_is_announced_once() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.put::<Pod>(pod("a", "n1", json!({"status": {"phase": "Pending"}})));
    cluster.settle();
    cluster.report("n1", Some("NotMounted"));
    let starting = cluster.settle().tenants["acme"].clone();
    assert_eq!(starting.volumes, VolumeCounts { total: 1, enforced: 0, unenforced: 0, pending: 1 });

    cluster.put::<Pod>(pod("a", "n1", json!({})));
    let running = cluster.settle().tenants["acme"].clone();
    assert_eq!(running.unenforced[0].reason, "NotMounted");
    let reasons = |old: &iorm_crds::StorageTenantStatus| {
        let conditions = events::for_conditions(&old.conditions, &running.conditions);
        let all = conditions.into_iter().chain(events::for_volumes(&old.unenforced, &running.unenforced));
        all.map(|event| event.reason).collect::<Vec<_>>()
    };
    assert_eq!(reasons(&starting), ["VolumesUnenforced", "VolumeUnenforced"]);
    assert!(reasons(&running).is_empty());

    cluster.report("n1", Some("Draining"));
    assert_eq!(cluster.condition("acme", "Enforced"), "Unknown Pending");
}

#[test]
fn a_node_without_an_agent_is_not_pending_for_ever() {
    let mut cluster = Cluster::new();
    (0..25).for_each(|number| cluster.workload(&format!("p{number}"), "n1", "fast"));
    cluster.settle();
    cluster.pass(61);
    let status = &cluster.settle().tenants["acme"];
    assert_eq!((status.volumes.unenforced, status.unenforced.len()), (25, 20));
    assert_eq!(status.unenforced[0].reason, "AgentSilent");
}

#[test]
fn an_agent_cannot_speak_for_a_tenant_that_it_does_not_host() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    let spec = cluster.settle().targets.remove("n2");
    let volumes = json!([{"tenant": "acme", "podUid": "uid-a", "claim": "a", "enforced": true}]);
    let status = json!({"observedGeneration": 9, "volumes": volumes, "tenants": [{"name": "acme", "iops": 9}]});
    cluster.put::<Target>(json!({"metadata": {"name": "n2", "generation": 1}, "spec": spec, "status": status}));
    let status = &cluster.settle().tenants["acme"];
    assert_eq!((status.volumes.enforced, status.usage.iops), (0, 0));
}

#[test]
fn oversubscription_spreads_limits_and_reservations_over_the_hosts() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    assert_eq!(cluster.condition("acme", "HardwareKnown"), "False UnknownHardware");
    assert_eq!(cluster.condition("acme", "Oversubscribed"), "Unknown UnknownHardware");
    cluster.generation("gen", json!({}), 400_000);
    assert_eq!(cluster.condition("acme", "Oversubscribed"), "True LimitsExceedCapacity");
    cluster.tenant("acme", json!({"reservation": {"iops": 450_000}}));
    assert_eq!(cluster.condition("acme", "Oversubscribed"), "True ReservationsExceedCapacity");
    cluster.workload("b", "n2", "fast");
    assert_eq!(cluster.condition("acme", "Oversubscribed"), "False WithinCapacity");

    cluster.workload("c", "n2", "slow");
    let half_a_node = json!({"iops": null, "throughput": "512Mi"});
    cluster.tenant("other", json!({"limits": half_a_node, "selector": {"storageClassNames": ["slow"]}}));
    assert_eq!(cluster.settle().loads["n2"].limits, 0.625 + 0.5);
    assert_eq!(cluster.condition("acme", "Oversubscribed"), "True LimitsExceedCapacity");
}
