//! Files that are generated from the types. `IORM_REGENERATE=1 cargo test --workspace --test api generated` rewrites them.

use iorm_crds::{VolumeBinding, definitions, to_yaml};
use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{path, read};

const FIX: &str = "run `IORM_REGENERATE=1 cargo test --workspace --test api generated`";

fn assert_current(file: &str, expected: &str) {
    if std::env::var_os("IORM_REGENERATE").is_some() {
        std::fs::write(path(file), expected).expect("the file is writable");
    }
    assert!(read(file) == expected, "{file} is stale; {FIX}");
}

#[test]
fn the_definitions_match_the_types() {
    for folder in ["generated", "../charts/iorm/crds"] {
        for definition in definitions() {
            assert_current(&format!("{folder}/{}.yaml", definition.spec.names.plural), &to_yaml(&definition).unwrap());
        }
        assert_eq!(std::fs::read_dir(path(folder)).unwrap().count(), definitions().len(), "{folder} has a stray file");
    }
}

/// Each table of docs/api.md lies between `<!-- KIND.PART -->` and the next blank line after it.
#[test]
fn the_reference_matches_the_types() {
    let mut page = read("../docs/api.md");
    for definition in definitions().into_iter().chain([VolumeBinding::crd()]) {
        let schema = json!(definition.spec.versions[0].schema)["openAPIV3Schema"]["properties"].take();
        for (part, schema) in schema.as_object().unwrap() {
            let marker = format!("<!-- {}.{part} -->\n", definition.spec.names.kind);
            let start = page.find(&marker).unwrap_or_else(|| panic!("docs/api.md lacks {marker}")) + marker.len();
            let end = page[start..].find("\n\n").map_or(page.len(), |length| start + length + 1);
            let mut table = "| field | type | default | meaning |\n|---|---|---|---|\n".to_owned();
            add_rows(&mut table, "", schema);
            page.replace_range(start..end, &table);
        }
    }
    assert_current("../docs/api.md", &page);
}

fn add_rows(table: &mut String, prefix: &str, parent: &Value) {
    for (name, schema) in parent["properties"].as_object().into_iter().flatten() {
        let meaning = schema["description"].as_str().unwrap_or_else(|| panic!("{prefix}{name} has no description"));
        let meaning = meaning.split_whitespace().collect::<Vec<_>>().join(" ");
        let is_selector = schema["properties"]["matchLabels"].is_object();
        let type_ = match (schema["enum"].as_array(), schema["type"].as_str()) {
            (Some(choices), _) => choices.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", "),
            _ if is_selector => "label selector".into(),
            (_, Some("array")) => format!("list of {}s", schema["items"]["type"].as_str().unwrap_or_default()),
            (_, type_) => type_.unwrap_or("quantity").into(),
        };
        let default = match &schema["default"] {
            _ if parent["required"].as_array().is_some_and(|names| names.contains(&json!(name))) => "required".into(),
            Value::Null | Value::Object(_) | Value::Array(_) => String::new(),
            default => format!("`{}`", default.to_string().trim_matches('"')),
        };
        *table += &format!("| `{prefix}{name}` | {type_} | {default} | {meaning} |\n");
        // The resolved policy and hardware repeat the other kinds' fields.
        if !is_selector && !["conditions", "policy", "hardware"].contains(&name.as_str()) {
            add_rows(table, &format!("{prefix}{name}."), schema);
            add_rows(table, &format!("{prefix}{name}[]."), &schema["items"]);
        }
    }
}
