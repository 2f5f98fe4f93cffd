//! What earlier releases stored must read alike today, and what later ones may store must not break a watch.

use iorm_crds::agent::Release;
use iorm_crds::manifest::Manifest;
use iorm_crds::{
    Ephemeral, NodeTarget, NodeTargetSpec, SharedFilesystems, SourceKind, StorageTenant, StorageTenantStatus,
};
use kube::core::DeserializeGuard;
use serde_json::{Value, from_value, json};

use crate::{clean, read};

/// Two releases call themselves 0.1.0. The later one's folder has its commit.
const RELEASES: [&str; 2] = ["0.1.0", "0.1.0-2fff944"];

fn stored(release: &str) -> Value {
    serde_yaml::from_str(&read(&format!("tests/frozen/{release}/stored.yaml"))).expect("the fixture is YAML")
}

/// Later releases may add fields, but must keep each old one with its value.
fn assert_keeps(now: &Value, then: &Value) {
    match then {
        Value::Object(fields) => fields.iter().for_each(|(key, then)| assert_keeps(&now[key], then)),
        Value::Array(items) => items.iter().enumerate().for_each(|(index, then)| assert_keeps(&now[index], then)),
        _ => assert_eq!(now, then),
    }
}

#[test]
fn stored_objects_lose_nothing() {
    for release in RELEASES {
        let mut stored = stored(release);
        let target: NodeTarget = from_value(stored["target"].clone()).unwrap();
        let status: StorageTenantStatus = from_value(stored["tenantStatus"].clone()).unwrap();
        // An agent of that release reads what is written today only if every field keeps its place.
        assert_eq!(json!(target.spec), stored["target"]["spec"]);

        // The agent's release has taken the place of these two lists of fields.
        stored.pointer_mut("/target/status/agent/fields").map(Value::take);
        stored.pointer_mut("/tenantStatus/unapplied").map(Value::take);
        let version = target.status.as_ref().and_then(|status| status.agent_version.as_deref());
        assert_eq!(version.and_then(Release::of), Some(target.spec.tenants[0].needs()));
        assert_keeps(
            &json!({"target": target, "tenantStatus": status}),
            &json!({"target": stored["target"], "tenantStatus": stored["tenantStatus"]}),
        );
    }
}

#[test]
fn manifests_resolve_to_what_was_stored() {
    for release in RELEASES {
        let manifests = clean(read(&format!("tests/frozen/{release}/manifests.yaml")));
        let [Manifest::StorageTenant(tenant), Manifest::HardwareGeneration(generation), ..] = &manifests[..] else {
            panic!("{manifests:?}")
        };
        let spec: NodeTargetSpec = from_value(stored(release)["target"]["spec"].take()).unwrap();
        assert_eq!(tenant.spec.policy().unwrap(), spec.tenants[0].policy);
        assert_eq!((generation.hardware().ok(), generation.disks().unwrap()), (spec.hardware, spec.disks));
    }
}

#[test]
fn a_stored_tenant_keeps_its_limit_and_the_defaults_that_it_was_given() {
    let tenant: StorageTenant = from_value(stored(RELEASES[1])["tenant"].take()).unwrap();
    let policy = tenant.spec.policy().unwrap();
    assert_eq!(
        (policy.limits.iops, policy.shared_filesystems, tenant.spec.ephemeral()),
        (Some(500), SharedFilesystems::Skip, Ephemeral::Observe)
    );
}

#[test]
fn a_later_releases_fields_are_ignored() {
    fn add_fields(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.values_mut().for_each(add_fields);
                fields.insert("later".into(), json!({"a": 1}));
            }
            Value::Array(items) => items.iter_mut().for_each(add_fields),
            _ => {}
        }
    }
    let mut later = stored(RELEASES[1])["target"].take();
    let mut expected: NodeTarget = from_value(later.clone()).unwrap();
    add_fields(&mut later);
    later["spec"]["tenants"][0]["volumes"][0]["source"]["kind"] = json!("Quantum");
    expected.spec.tenants[0].volumes[0].source.kind = SourceKind::Other;
    assert_eq!(from_value::<NodeTarget>(later).unwrap(), expected);
}

#[test]
fn a_bad_stored_value_is_one_bad_item_of_a_list() {
    let item = |spec: Value| json!({"metadata": {"name": "a"}, "spec": spec});
    let list = json!([
        item(json!({"limits": {"iops": -1, "throughput": "fast"}, "burst": "soon"})),
        item(json!({"limits": {"iops": 1}, "mode": "Later"})),
        item(json!({"limits": {"iops": 1}, "later": true})),
    ]);
    let items: Vec<DeserializeGuard<StorageTenant>> = from_value(list).unwrap();
    assert_eq!(items[0].0.as_ref().unwrap().spec.policy().unwrap_err().0.len(), 3);
    assert!(items[1].0.is_err());
    assert!(items[2].0.as_ref().unwrap().spec.policy().is_ok());
}
