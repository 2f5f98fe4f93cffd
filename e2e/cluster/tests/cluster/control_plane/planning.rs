//! From objects to NodeTargets, and from reports to status, Events and metrics.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use iorm_cluster_tests::control_plane::{ControlPlane, Operator, objects};
use iorm_cluster_tests::wait;
use serde_json::{Value, json};

use super::{answer, await_condition, expect, expect_limit, expect_warning, patch, populate, set_limit};

const ACME: &str = "storagetenant/acme";

#[test]
fn the_operator_plans_and_reports() -> Result<()> {
    let plane = ControlPlane::start()?;
    populate(&plane)?;
    let operator = Operator::start(&plane)?;
    let steps = [
        status_follows_the_agents,
        hardware_comes_and_goes,
        a_sandboxed_pod_is_marked,
        the_systems_namespaces_are_passed_over_unless_named,
        what_matches_nothing_is_named_and_costs_no_limit,
        a_conflict_shows_on_both_tenants,
        an_edited_or_deleted_target_is_restored,
        a_bad_stored_tenant_stalls_nothing,
    ];
    steps.iter().try_for_each(|step| step(&plane)).inspect_err(|_| println!("{}", operator.log()))?;
    ensure!(!operator.log().contains("forbidden"), "the chart's RBAC falls short:\n{}", operator.log());
    drop(operator);
    plane.kubectl(&["--namespace=iorm-system", "delete", "lease/iorm-operator"])?;

    let operator = a_restart_writes_no_spec(&plane)?;
    a_forced_deletion_frees_no_volume(&plane)?;
    ensure!(operator.get("/metrics")?.contains(r#"tenant="acme""#));
    plane.kubectl(&["delete", ACME, "storagetenant/later", "node/n2"])?;
    expect(&plane, "nodetarget/n1", "/spec/tenants", json!([]))?;
    expect(&plane, "nodetargets", "/items/1", Value::Null)?;
    ensure!(!operator.get("/metrics")?.contains(r#"tenant="acme""#), "metrics outlive their tenant");
    Ok(())
}

fn status_follows_the_agents(plane: &ControlPlane) -> Result<()> {
    expect_limit(plane, 1000)?;
    expect(plane, "nodetarget/n1", "/spec/tenants/0/hosts", json!(["n1", "n2"]))?;
    await_condition(plane, ACME, "Ready=False")?;
    patch(plane, "pod/b", json!({"status": {"phase": "Running"}}))?;
    answer(plane, "n1", None)?;
    answer(plane, "n2", Some("NetworkFilesystem"))?;
    expect(plane, ACME, "/status/volumes", json!({"total": 4, "enforced": 2, "unenforced": 2, "pending": 0}))?;
    expect(plane, ACME, "/status/unenforced/0/reason", json!("NetworkFilesystem"))?;
    expect(plane, ACME, "/status/usage/iops", json!(500))?;
    answer(plane, "n2", None)?;
    await_condition(plane, ACME, "Enforced")?;
    wait::until("each transition has one Event", || {
        let events = plane.get("events")?;
        let ours = objects::items(&events["items"]).iter().filter(|event| event["involvedObject"]["name"] == "acme");
        let mut reasons: Vec<_> =
            ours.map(|it| format!("{} {} {}", it["type"], it["reason"], it["series"]).replace('"', "")).collect();
        reasons.sort();
        let expected =
            ["Normal AllEnforced", "Warning VolumeUnenforced", "Warning VolumeUnenforced", "Warning VolumesUnenforced"];
        ensure!(reasons == expected.map(|event| format!("{event} null")), "{reasons:?}");
        Ok(())
    })?;
    ensure!(plane.kubectl(&["describe", ACME])?.contains("Claim acme/b of pod b on n2: NetworkFilesystem"));

    set_limit(plane, 2000)?;
    ensure!(plane.kubectl(&["wait", ACME, "--for=condition=Ready", "--timeout=1s"]).is_err(), "Ready before any agent");
    expect_limit(plane, 2000)?;
    answer(plane, "n1", None)?;
    answer(plane, "n2", None)?;
    await_condition(plane, ACME, "Ready")
}

fn hardware_comes_and_goes(plane: &ControlPlane) -> Result<()> {
    let mut generation = objects::generation("small", 800);
    generation["spec"]["disks"] = json!([{"match": {"name": "sd*"}, "datasheet": generation["spec"]["datasheet"]}]);
    plane.apply(generation)?;
    expect(plane, "nodetarget/n1", "/spec/disks/0/throughput", json!(1 << 30))?;
    expect(plane, "nodetarget/n1", "/spec/tenants/0/utilization", json!(2.5))?;
    expect(plane, "hardwaregeneration/small", "/status/nodes", json!(2))?;
    await_condition(plane, ACME, "Oversubscribed")?;
    plane.kubectl(&["delete", "hardwaregeneration/small"])?;
    expect(plane, "nodetarget/n1", "/spec/hardware", Value::Null)?;
    expect(plane, "nodetarget/n1", "/spec/disks", Value::Null)
}

fn a_sandboxed_pod_is_marked(plane: &ControlPlane) -> Result<()> {
    let class = json!({"apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass", "metadata": {"name": "vm"}, "handler": "kata-qemu"});
    let [volume, claim, mut pod] = objects::workload("acme", "vm", "n2");
    pod["spec"]["runtimeClassName"] = json!("vm");
    plane.apply_all([class, volume, claim])?;
    wait::until("the API server knows the RuntimeClass", || plane.apply(&pod))?;
    patch(plane, "pod/vm", json!({"status": {"phase": "Running"}}))?;
    expect(plane, "nodetarget/n2", "/spec/tenants/0/volumes/3/bypass", json!("SandboxedRuntime"))?;
    plane.kubectl(&["annotate", "runtimeclass/vm", "iorm.io/io-in-pod-cgroup=true"])?;
    expect(plane, "nodetarget/n2", "/spec/tenants/0/volumes/3/bypass", Value::Null)
}

fn the_systems_namespaces_are_passed_over_unless_named(plane: &ControlPlane) -> Result<()> {
    let workloads =
        ["kube-system", "iorm-system", "default"].map(|namespace| objects::workload(namespace, "web", "n1"));
    plane.apply_all(workloads.concat().into_iter().chain([objects::default_tenant("teams", 9)]))?;
    let expect_budgets = |expected: &[&str]| {
        wait::until("n1 has these budgets", || {
            let target = plane.get("nodetarget/n1")?;
            let names: Vec<_> = objects::items(&target["spec"]["tenants"]).iter().map(|it| &it["name"]).collect();
            ensure!(json!(names) == json!(expected), "{names:?}");
            Ok(())
        })
    };
    expect_budgets(&["acme", "teams/default"])?;
    patch(plane, "storagetenant/teams", json!({"spec": {"selector": {"namespaces": ["kube-system"]}}}))?;
    expect_budgets(&["acme", "teams/default", "teams/kube-system"])?;
    plane.kubectl(&["delete", "storagetenant/teams"])?;
    expect_budgets(&["acme"])
}

/// The name that cannot be one was stored before the CRD had a rule against it.
fn what_matches_nothing_is_named_and_costs_no_limit(plane: &ControlPlane) -> Result<()> {
    let select = |names: &[&str]| patch(plane, ACME, json!({"spec": {"selector": {"namespaces": names}}}));
    let edit_rule = |operation: &str, pattern: &Value| {
        let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/selector/properties/namespaces/items/pattern";
        let edit = json!([{"op": operation, "path": path, "value": pattern}]);
        plane.kubectl(&["patch", "crd/storagetenants.iorm.io", "--type=json", "--patch", &edit.to_string()])
    };
    select(&["bakcup"])?;
    expect_warning(plane, "NothingMatches", "bakcup")?;
    edit_rule("replace", &json!(".*"))?;
    wait::until("the API server takes a glob", || select(&["ci-*"]))?;
    edit_rule("replace", &json!("^[a-z0-9-]+$"))?;
    let [_, mut other] = objects::tenant("other", 1);
    other["spec"]["selector"]["namespaces"] = json!(["ci-*"]);
    wait::until("the API server refuses globs again", || {
        ensure!(plane.kubectl_with(&["create", "--dry-run=server", "--filename=-"], &other.to_string()).is_err());
        Ok(())
    })?;
    set_limit(plane, 3000)?;
    expect_limit(plane, 3000)?;
    expect(plane, ACME, "/status/observedGeneration", plane.get(ACME)?["metadata"]["generation"].take())?;
    expect_warning(plane, "NothingMatches", "ci-*")?;
    select(&[])?;
    set_limit(plane, 2000)?;
    await_condition(plane, ACME, "SelectorsMatch")
}

fn a_conflict_shows_on_both_tenants(plane: &ControlPlane) -> Result<()> {
    let [_, mut rival] = objects::tenant("acme", 5);
    rival["metadata"]["name"] = json!("rival");
    plane.apply(rival)?;
    await_condition(plane, ACME, "Conflict")?;
    expect(plane, "storagetenant/rival", "/status/conflicts/0/winner", json!("acme"))?;
    plane.kubectl(&["delete", "storagetenant/rival"])?;
    expect(plane, ACME, "/status/conflicts", json!([]))
}

fn an_edited_or_deleted_target_is_restored(plane: &ControlPlane) -> Result<()> {
    patch(plane, "nodetarget/n1", json!({"spec": {"tenants": []}}))?;
    plane.kubectl(&["delete", "nodetarget/n2"])?;
    expect_limit(plane, 2000)
}

/// Such an object comes from a time when the CRD had other rules, or none.
fn a_bad_stored_tenant_stalls_nothing(plane: &ControlPlane) -> Result<()> {
    let anything = json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true});
    let loosen = json!([{"op": "replace", "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec", "value": anything}]);
    plane.kubectl(&["patch", "crd/storagetenants.iorm.io", "--type=json", "--patch", &loosen.to_string()])?;
    wait::until("the API server takes a bad tenant", || patch(plane, ACME, json!({"spec": {"limits": "none"}})))?;
    expect(plane, ACME, "/status/conditions/0/reason", json!("InvalidSpec"))?;

    let [namespace, mut later] = objects::tenant("later", 7);
    later["spec"]["fieldOfALaterRelease"] = json!(true);
    plane.apply_all([namespace, later].into_iter().chain(objects::workload("later", "c", "n1")))?;
    expect(plane, "nodetarget/n1", "/spec/tenants/1/policy/limits/iops", json!(7))?;
    expect_limit(plane, 2000)
}

fn a_restart_writes_no_spec(plane: &ControlPlane) -> Result<Operator> {
    let before = plane.get("nodetargets")?;
    let operator = Operator::start(plane)?;
    wait::until("the operator has planned", || {
        ensure!(operator.metric("plan_duration_seconds_count")? > 0.0);
        Ok(())
    })?;
    sleep(Duration::from_secs(1));
    ensure!(plane.get("nodetargets")? == before && operator.metric(r#"writes_total{part="spec""#)? == 0.0);
    Ok(operator)
}

fn a_forced_deletion_frees_no_volume(plane: &ControlPlane) -> Result<()> {
    plane.kubectl(&["--namespace=acme", "delete", "pvc/a", "pod/a", "--force", "--grace-period=0"])?;
    wait::until("the volume is listed as departed", || {
        let volume = plane.get("nodetarget/n1")?["spec"]["tenants"][0]["volumes"][0].take();
        let (departed, deadline) = (volume["departedAt"].as_str(), volume["killDeadline"].as_str());
        ensure!(volume["pod"] == "a" && departed.is_some() && deadline > departed, "{volume}");
        Ok(())
    })
}
