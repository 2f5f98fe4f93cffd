//! The API server holds manifests to the same rules, and gives the same defaults, as the manifest reader. And what
//! the operator and the chart make and remove outside a Helm release.

use std::fs;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{repository, text};
use iorm_cluster_tests::control_plane::{ControlPlane, Operator, objects};
use iorm_cluster_tests::{release, wait};
use iorm_crds::manifest::{Manifest, parse};
use serde_json::{Value, json};

use super::{answer, await_condition, expect, populate};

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
    ensure!(plane.get("ntg/n1")?["spec"] == frozen["target"]["spec"], "the CRD drops a stored field");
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

#[test]
fn the_rendered_chart_applies_again_and_is_cleaned_up_only_once_it_is_gone() -> Result<()> {
    let plane = ControlPlane::start()?;
    for flags in [&[][..], &[], &["--set=image.tag=next"], &["--set=operator.resources.limits.memory=1Gi"]] {
        plane.apply(release::render(flags)?)?;
    }
    let operator = the_operator_applies_the_crds_that_it_should(&plane)?;
    populate(&plane)?;
    for node in ["n1", "n2"] {
        expect(&plane, &format!("nodetarget/{node}"), "/spec/tenants/0/name", json!("acme"))?;
        answer(&plane, node, None)?;
    }
    await_condition(&plane, "storagetenant/acme", "Enforced")?;
    operator.terminate()?;
    clean_up_waits_for_the_uninstall(&plane)
}

fn start_operator(plane: &ControlPlane, crds: &str) -> Result<Operator> {
    let operator = Operator::start_with(plane, &["--gossip-secret=iorm-gossip", "--apply-crds", crds])?;
    wait::until("the operator is ready", || operator.get("/readyz"))?;
    Ok(operator)
}

fn the_operator_applies_the_crds_that_it_should(plane: &ControlPlane) -> Result<Operator> {
    const TENANTS: &str = "crd/storagetenants.iorm.io";
    let mark = |release: &str| {
        let patch = json!({"metadata": {"annotations": {"iorm.io/release": release}}, "spec": {"names": {"shortNames": ["other"]}}});
        plane.kubectl(&["patch", TENANTS, "--type=merge", "--patch", &patch.to_string()])
    };
    let is_marked = || plane.get(TENANTS).map(|crd| crd["spec"]["names"]["shortNames"] == json!(["other"]));
    mark("0.0.1")?;
    plane.kubectl(&["delete", "crd/nodetargets.iorm.io"])?;
    start_operator(plane, "missing")?.terminate()?;
    ensure!(is_marked()?, "a definition that the cluster had was replaced");
    mark("10.0.0")?;
    start_operator(plane, "outdated")?.terminate()?;
    ensure!(is_marked()?, "the definition of a later release was replaced");
    mark("0.0.1")?;
    let operator = start_operator(plane, "outdated")?;
    ensure!(!is_marked()?, "the definition of an earlier release stayed");
    Ok(operator)
}

fn clean_up_waits_for_the_uninstall(plane: &ControlPlane) -> Result<()> {
    let clean_up = || {
        plane.operator_command(&["clean-up", "--namespace=iorm-system", "--timeout=1s", "--gossip-secret=iorm-gossip"])
    };
    let here = |args: &[&str]| plane.kubectl(&[&["--namespace=iorm-system"], args].concat());
    let state = || here(&["get", "storagetenants,nodetargets,secrets,leases", "--output=json"]);
    let installed = state()?;
    ensure!(installed.contains("iorm-gossip"), "the operator made no Secret");
    for part in ["deployment/iorm-operator", "daemonset/iorm-agent"] {
        clean_up()?;
        ensure!(state()? == installed, "it cleaned up while there was a {part}");
        here(&["delete", part])?;
    }
    // An agent on a node that is down never ends.
    let labels = "--labels=app.kubernetes.io/name=iorm,app.kubernetes.io/component=agent";
    here(&["run", "agent", "--image=example.com/iorm:1", labels, r#"--overrides={"spec": {"nodeName": "n2"}}"#])?;
    for _ in 0..2 {
        clean_up()?;
        let enforced = plane.get("storagetenant/acme")?["status"]["conditions"][1].take();
        ensure!(enforced["type"] == "Enforced" && enforced["status"] == "False", "{enforced:#}");
        ensure!(text(&enforced, "/message")?.ends_with("did not end in time: n2."), "{enforced:#}");
        ensure!(here(&["get", "nodetargets,secrets,leases", "--output=name"])?.is_empty());
    }
    Ok(())
}
