//! Nothing that a tenant can do to its own pods and claims takes a volume out of the budget.

use iorm_crds::VolumeClass;

use super::*;

const LISTED: [&str; 1] = ["n1 acme a pv-a"];

fn running() -> Cluster {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.settle();
    cluster.report("n1", None);
    cluster
}

fn deleted(at: &str, grace: i64, spec_grace: i64) -> Value {
    let metadata = json!({"deletionTimestamp": at, "deletionGracePeriodSeconds": grace});
    pod("a", "n1", json!({"metadata": metadata, "spec": {"terminationGracePeriodSeconds": spec_grace}}))
}

fn deadline(cluster: &mut Cluster) -> String {
    cluster.volumes_on_n1()[0].kill_deadline.as_ref().unwrap().0.to_string()
}

#[test]
fn a_claims_own_word_on_its_class_counts_for_nothing() {
    let mut cluster = running();
    cluster.tenant("acme", json!({"mirrorStorageClassNames": ["replica"]}));
    let annotations = json!({"volume.beta.kubernetes.io/storage-class": "replica"});
    let lie = json!({"metadata": {"annotations": annotations}, "spec": {"storageClassName": "replica"}});
    cluster.put::<Claim>(merged(claim("a", "pv-a"), lie));
    assert_eq!(cluster.volumes_on_n1()[0].class, VolumeClass::Bulk);
}

#[test]
fn a_claim_cannot_name_anothers_volume() {
    let mut cluster = running();
    cluster.put::<Claim>(claim("thief", "pv-a"));
    cluster.put::<Pod>(pod("thief", "n2", json!({})));
    assert_eq!(cluster.listed(), LISTED);
}

#[test]
fn deleting_or_replacing_a_mounted_claim_changes_nothing() {
    let mut cluster = running();
    cluster.delete::<Claim>(claim("a", "pv-a"));
    assert_eq!(cluster.listed(), LISTED);
    cluster.put::<Volume>(volume("pv-free", "a", "unselected"));
    cluster.put::<Claim>(claim("a", "pv-free"));
    cluster.delete::<Volume>(volume("pv-a", "a", "fast"));
    assert_eq!(cluster.listed(), LISTED);
    // Nor while an init container keeps the pod Pending.
    cluster.put::<Pod>(pod("a", "n1", json!({"status": {"phase": "Pending"}})));
    assert_eq!(cluster.listed(), LISTED);
}

#[test]
fn a_claim_deleted_before_the_first_plan_is_found_through_its_volume() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.delete::<Claim>(claim("a", "pv-a"));
    assert_eq!(cluster.listed(), LISTED);
}

#[test]
fn a_pod_deleted_by_force_stays_limited_until_its_agent_lets_go() {
    let mut cluster = running();
    cluster.delete::<Pod>(deleted("2030-01-01T00:00:00Z", 0, 3600));
    assert_eq!(deadline(&mut cluster), "2030-01-01T01:00:00Z");
    assert_eq!(cluster.settle().tenants["acme"].volumes.total, 0);
    // A restart forgets the pod, and its namespace may go too.
    cluster.world.pods.clear();
    cluster.world.namespaces.clear();
    cluster.pass(600);
    assert_eq!(cluster.listed(), LISTED);
    cluster.report("n1", Some("NotMounted"));
    assert!(cluster.listed().is_empty());
}

#[test]
fn a_finished_pod_stays_for_half_a_minute_beside_its_successor() {
    let mut cluster = running();
    cluster.put::<Pod>(pod("a", "n1", json!({"status": {"phase": "Succeeded"}})));
    cluster.settle();
    cluster.report("n1", Some("NotMounted"));
    cluster.put::<Pod>(pod("a", "n1", json!({"metadata": {"uid": "successor"}})));
    cluster.pass(29);
    assert_eq!(cluster.listed().len(), 2);
    cluster.pass(2);
    assert_eq!(cluster.volumes_on_n1().iter().map(|it| &it.pod_uid).collect::<Vec<_>>(), ["successor"]);
}

#[test]
fn a_dead_node_stops_being_a_host_once_its_pods_are_deleted() {
    let mut cluster = running();
    cluster.node("n1", "Unknown");
    assert_eq!(cluster.listed(), LISTED);
    cluster.delete::<Pod>(pod("a", "n1", json!({})));
    cluster.pass(31);
    assert!(cluster.listed().is_empty());
}

#[test]
fn the_kill_deadline_never_moves_closer() {
    let mut cluster = running();
    cluster.put::<Pod>(deleted("2030-01-02T00:00:00Z", 86_400, 30));
    assert_eq!(deadline(&mut cluster), "2030-01-02T00:00:00Z");
    cluster.world.pods.clear();
    cluster.put::<Pod>(deleted("2030-01-01T00:00:01Z", 1, 30));
    assert_eq!(deadline(&mut cluster), "2030-01-02T00:00:00Z");
    // A grace period that overflows gives a timestamp in the past.
    cluster.put::<Pod>(deleted("1737-09-21T00:12:43Z", 9_223_372_037, 30));
    assert_eq!(deadline(&mut cluster), "2200-01-01T00:00:00Z");
}

#[test]
fn labels_and_annotations_make_neither_a_static_pod_nor_a_csi_plugin() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    let mut metadata = json!({
        "name": "a-n1",
        "annotations": {"kubernetes.io/config.mirror": "hash"},
        "labels": {"app.kubernetes.io/name": "iorm", "app.kubernetes.io/component": "agent"},
    });
    cluster.put::<Pod>(pod("a", "n1", json!({"metadata": metadata})));
    let posing = cluster.volumes_on_n1().remove(0);
    assert_eq!((&*posing.pod_uid, posing.system), ("uid-a", false));

    metadata["ownerReferences"] = json!([{"apiVersion": "v1", "kind": "Node", "name": "n1", "uid": "x"}]);
    let mounts = json!([{"name": "data"}, {"name": "pods", "mountPropagation": "Bidirectional"}]);
    let volumes =
        json!([{"name": "data", "persistentVolumeClaim": {"claimName": "a"}}, {"name": "pods", "hostPath": {}}]);
    let spec = json!({"containers": [{"volumeMounts": mounts}], "volumes": volumes});
    cluster.put::<Pod>(pod("a", "n1", json!({"metadata": metadata, "spec": spec})));
    let real = cluster.volumes_on_n1().remove(0);
    assert_eq!((&*real.pod_uid, real.system), ("hash", true));
}

#[test]
fn odd_metadata_on_a_pod_does_not_stop_it_from_decoding() {
    let mut cluster = running();
    let metadata = json!({"deletionTimestamp": "292277026596-12-04T15:30:07Z", "managedFields": [{"time": "never"}]});
    cluster.put::<Pod>(pod("a", "n1", json!({"metadata": metadata})));
    assert_eq!(cluster.listed(), LISTED);
}
