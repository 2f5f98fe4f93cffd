//! Names and selectors that match nothing.

use super::*;
use crate::events;
use crate::world::StorageClass;

#[test]
fn each_field_that_matches_nothing_is_named_in_a_warning() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.put::<StorageClass>(json!({"metadata": {"name": "unused"}, "provisioner": "lvm"}));
    let nobody = json!({"matchLabels": {"tier": "glod"}});
    for (patch, expected) in [
        (json!({"selector": {"storageClassNames": ["fast", "unused", ""]}}), None),
        (json!({"selector": {"storageClassNames": ["fsat"]}}), Some(r#"there is no storage class "fsat""#)),
        (json!({"selector": {"namespaces": ["prod", "bakcup"]}}), Some(r#"there is no namespace "bakcup""#)),
        (json!({"selector": {"namespaceSelector": nobody}}), Some("namespaceSelector: it selects no namespace")),
        (json!({"mirrorStorageClassNames": ["repilca"]}), Some("spec.mirrorStorageClassNames: there is no")),
        (json!({"volumeLimits": [{"storageClassNames": ["glod"], "iops": 1}]}), Some("spec.volumeLimits[0]")),
        (json!({"storageNodeSelector": nobody}), Some("spec.storageNodeSelector: it selects no node")),
    ] {
        let old = cluster.world.tenants["acme"].status.conditions.clone();
        cluster.tenant("acme", patch);
        let events = events::for_conditions(&old, &cluster.settle().tenants["acme"].conditions);
        let notes: Vec<_> = events.into_iter().filter_map(|event| event.note).collect();
        match expected {
            Some(words) => assert!(notes.len() == 1 && notes[0].contains(words), "{words}: {notes:?}"),
            None => assert_eq!(notes, [""; 0]),
        }
    }
}

#[test]
fn a_stored_name_that_cannot_be_one_costs_no_limit() {
    let mut cluster = Cluster::new();
    cluster.tenant("acme", json!({"selector": {"namespaces": ["prod", "ci-*"]}}));
    cluster.workload("a", "n1", "fast");
    assert_eq!(cluster.listed(), ["n1 acme a pv-a"]);
    assert_eq!(cluster.condition("acme", "SelectorsMatch"), "False NothingMatches");
}
