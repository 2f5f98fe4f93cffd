//! The API server holds manifests to the same rules, and gives the same defaults, as the manifest reader.

use std::fs;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{repository, text};
use iorm_cluster_tests::control_plane::{ControlPlane, objects};
use iorm_crds::manifest::{Manifest, parse};
use serde_json::{Value, json};

#[test]
fn the_api_server_and_the_manifest_reader_agree() -> Result<()> {
    let plane = ControlPlane::start()?;
    refuses_each_invalid_case_by_its_field(&plane)?;
    fills_in_the_same_defaults(&plane)?;
    takes_the_examples_and_shows_them(&plane)
}

fn read(file: &str) -> Result<String> {
    fs::read_to_string(repository().join("crds").join(file)).with_context(|| file.to_owned())
}

fn refuses_each_invalid_case_by_its_field(plane: &ControlPlane) -> Result<()> {
    let selects_nothing = "apiVersion: iorm.io/v1alpha1\nkind: StorageTenant\n\
                           metadata: {name: a, annotations: {field: spec.selector}}\nspec: {limits: {iops: 1}}";
    for case in read("tests/cases/invalid.yaml")?.split("---\n").skip(1).chain([selects_nothing]) {
        let manifest: Value = serde_yaml::from_str(case)?;
        let field = text(&manifest, "/metadata/annotations/field")?;
        let refusal = plane.kubectl_with(&["create", "--filename=-"], case).err();
        let refusal = refusal.with_context(|| format!("the API server took:\n{case}"))?.to_string();
        ensure!(refusal.contains(field), "{case}{refusal}");
    }
    Ok(())
}

fn fills_in_the_same_defaults(plane: &ControlPlane) -> Result<()> {
    let cases = read("tests/cases/valid.yaml")?;
    // kubectl prints one JSON value for each object.
    let stored = plane.kubectl_with(&["create", "--dry-run=server", "--output=json", "--filename=-"], &cases)?;
    let specs = |manifests: Vec<Manifest>| manifests.iter().map(|it| json!(it)["spec"].take()).collect::<Vec<_>>();
    let expected = specs(parse("cases", cases.as_bytes()).manifests);
    ensure!(specs(parse("stored", stored.as_bytes()).manifests) == expected, "{stored}");
    let first: Value = serde_json::Deserializer::from_str(&stored).into_iter().next().context("no output")??;
    let first = objects::items(&first["items"]).first().unwrap_or(&first);
    ensure!(first["spec"] == expected[0], "the API server's defaults differ: {first:#}");
    Ok(())
}

fn takes_the_examples_and_shows_them(plane: &ControlPlane) -> Result<()> {
    for folder in ["examples", "hardware"] {
        let folder = repository().join("crds").join(folder);
        plane.kubectl(&["apply", "--warnings-as-errors", "--filename", &folder.to_string_lossy()])?;
    }
    let frozen: Value = serde_yaml::from_str(&read("tests/frozen/0.1.0/stored.yaml")?)?;
    plane.apply(&frozen["target"])?;
    ensure!(plane.get("ntg/n1")?["spec"] == frozen["target"]["spec"], "the CRD drops a field of release 0.1.0");
    for (args, expected) in [
        (["get", "stn/globex"], "32000 500Mi Enforce"),
        (["get", "hwgen/gen5"], "2800000 900000 40Gi"),
        (["get", "iorm"], "nodetarget.iorm.io/n1 gen5"),
        (["explain", "storagetenant.spec.burst"], "The most unused budget that can be banked"),
    ] {
        let output = plane.kubectl(&args)?;
        ensure!(output.split_whitespace().collect::<Vec<_>>().join(" ").contains(expected), "{output}");
    }
    let printed = plane.operator_command(&["crds"])?;
    ensure!(printed.contains(&read("generated/nodetargets.yaml")?), "`iorm-operator crds` differs from the files");
    plane.kubectl_with(&["apply", "--server-side", "--warnings-as-errors", "--filename=-"], &printed).map(drop)
}
