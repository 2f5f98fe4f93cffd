//! What earlier releases stored must read alike today, and what later ones may store must not break a watch.

use iorm_crds::manifest::Manifest;
use iorm_crds::{NodeTarget, SourceKind, StorageTenant, StorageTenantStatus};
use kube::core::DeserializeGuard;
use serde_json::{Value, from_value, json};

use crate::{clean, read};

fn stored() -> Value {
    serde_yaml::from_str(&read("tests/frozen/0.1.0/stored.yaml")).expect("the fixture is YAML")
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
    let stored = stored();
    let target: NodeTarget = from_value(stored["target"].clone()).unwrap();
    let status: StorageTenantStatus = from_value(stored["tenantStatus"].clone()).unwrap();
    assert_keeps(&json!({"target": target, "tenantStatus": status}), &stored);
}

#[test]
fn manifests_resolve_to_what_was_stored() {
    let manifests = clean(read("tests/frozen/0.1.0/manifests.yaml"));
    let [Manifest::StorageTenant(tenant), Manifest::HardwareGeneration(generation), _, _, _] = &manifests[..] else {
        panic!("{manifests:?}")
    };
    let spec = &stored()["target"]["spec"];
    assert_keeps(&json!(tenant.spec.policy().unwrap()), &spec["tenants"][0]["policy"]);
    assert_keeps(&json!(generation.hardware().unwrap()), &spec["hardware"]);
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
    let mut later = stored()["target"].take();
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
