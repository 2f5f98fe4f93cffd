//! Holds a document against the very schema that the API server has: fields, types, choices and list sizes.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    JSONSchemaProps, JSONSchemaPropsOrArray, JSONSchemaPropsOrBool,
};
use serde_json::Value;

use crate::rules::{Checker, clip};

pub(super) fn check(checker: &mut Checker, field: &str, value: &Value, schema: &JSONSchemaProps) {
    if let Some(wanted) = mismatch(value, schema) {
        return checker.refuse(field, format!("must be {wanted} (found {})", clip(&value.to_string())));
    }
    let below = |key: &str| if field.is_empty() { clip(key) } else { format!("{field}.{}", clip(key)) };
    match (value, &schema.items, &schema.properties, &schema.additional_properties) {
        (Value::Array(items), Some(JSONSchemaPropsOrArray::Schema(each)), ..) => {
            if let Some(max) = schema.max_items.filter(|max| usize::try_from(*max).is_ok_and(|max| items.len() > max)) {
                return checker.refuse(field, format!("must have at most {max} items (found {})", items.len()));
            }
            for (index, item) in items.iter().enumerate() {
                check(checker, &format!("{field}[{index}]"), item, each);
            }
        }
        (Value::Object(entries), _, Some(known), _) => {
            for (key, entry) in entries {
                match known.get(key) {
                    Some(schema) => check(checker, &below(key), entry, schema),
                    None => checker.refuse(&below(key), unknown(key, known.keys().map(String::as_str).collect())),
                }
            }
            for key in schema.required.iter().flatten().filter(|key| !entries.contains_key(*key)) {
                let meaning = known.get(key).and_then(|schema| schema.description.as_deref()).unwrap_or_default();
                checker.refuse(&below(key), format!("is missing; add it. {meaning}"));
            }
        }
        (Value::Object(entries), _, _, Some(JSONSchemaPropsOrBool::Schema(each))) => {
            entries.iter().for_each(|(key, entry)| check(checker, &below(key), entry, each));
        }
        _ => {}
    }
}

/// Checks the metadata, and keeps only the parts that mean something outside a cluster.
pub(super) fn metadata(checker: &mut Checker, metadata: Value) -> Value {
    const KEPT: [&str; 3] = ["name", "labels", "annotations"];
    const IGNORED: [&str; 12] = [
        "creationTimestamp",
        "deletionGracePeriodSeconds",
        "deletionTimestamp",
        "finalizers",
        "generateName",
        "generation",
        "managedFields",
        "namespace",
        "ownerReferences",
        "resourceVersion",
        "selfLink",
        "uid",
    ];
    let Value::Object(mut entries) = metadata else { return Value::Null };
    entries.retain(|key, _| !IGNORED.contains(&key.as_str()));
    for (key, entry) in entries.iter().filter(|(key, _)| *key != "name") {
        let field = format!("metadata.{}", clip(key));
        if KEPT.contains(&key.as_str()) {
            let is_text = entry.as_object().is_some_and(|map| map.values().all(Value::is_string));
            checker.require(is_text, &field, "must map names to strings; put numbers and booleans in quotes");
        } else {
            checker.refuse(&field, unknown(key, KEPT.to_vec()));
        }
    }
    Value::Object(entries)
}

/// What the value should have been, if it is not that.
fn mismatch(value: &Value, schema: &JSONSchemaProps) -> Option<String> {
    if let Some(choices) = &schema.enum_ {
        let names = || choices.iter().filter_map(|choice| choice.0.as_str()).collect::<Vec<_>>().join(", ");
        return choices.iter().all(|choice| choice.0 != *value).then(|| format!("one of {}", names()));
    }
    let (fits, wanted) = match schema.type_.as_deref() {
        Some("object") => (value.is_object(), "a mapping of names to values".to_owned()),
        Some("array") => (value.is_array(), "a list, such as [a, b]".to_owned()),
        Some("integer") => (value.is_i64(), "a whole number of at most 18 digits, with no quotes or unit".to_owned()),
        Some("number") => (value.is_number(), "a number, with no quotes or unit".to_owned()),
        Some("string") => match &schema.default {
            Some(default) => (value.is_string(), format!("a string, such as {}", default.0)),
            None => (value.is_string(), "a string; put numbers and booleans in quotes".to_owned()),
        },
        _ => (value.is_i64() || value.is_string(), "a whole number or a quantity, such as 500Mi".to_owned()),
    };
    (!fits).then_some(wanted)
}

fn unknown(key: &str, known: Vec<&str>) -> String {
    let folded = key.replace(['_', '-'], "");
    match known.iter().find(|name| name.eq_ignore_ascii_case(&folded)) {
        Some(name) => format!("unknown field; write it as {name}"),
        None => format!("unknown field; remove it, or use one of {}", known.join(", ")),
    }
}
