//! Real agents on a real API server: their Leases, their settings, and what they make of a large plan.

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::control_plane::objects::{self, items};
use iorm_cluster_tests::control_plane::{Agent, ControlPlane, Operator};
use iorm_cluster_tests::wait;
use serde_json::{Value, json};

use super::{await_condition, expect, expect_warning, patch};

const TENANT: &str = "storagetenant/acme";

#[test]
fn the_status_says_what_real_agents_apply_for_as_long_as_they_live() -> Result<()> {
    let plane = ControlPlane::start()?;
    plane.apply_template("agent/rbac.yaml")?;
    plane.apply_template("agent/admission-policy.yaml")?;
    plane.apply_all([objects::node("n1"), objects::node("n2"), objects::spanning_tenant("acme")])?;
    boot(&plane, "n2", "first")?;
    let operator = Operator::start(&plane)?;
    let first = Agent::start(&plane, "n1", &[])?;

    a_nodes_fault_reaches_the_tenant(&plane)?;
    let second = Agent::start(&plane, "n2", &["--quantum=100ms"])?;
    await_condition(&plane, TENANT, "Ready")?;
    expect_warning(&plane, "SettingsDiffer", "On n2: --baseline-block=8192 --large-threshold=65536 --quantum=100ms")?;
    an_agent_may_renew_only_its_own_lease(&plane)?;
    drop(second);
    a_dead_agent_is_not_believed(&plane, &operator)?;
    a_large_plan_reaches_the_agent_whole(&plane, &first)?;
    ensure!(!operator.log().contains("forbidden"), "the chart's RBAC falls short:\n{}", operator.log());
    Ok(())
}

fn boot(plane: &ControlPlane, node: &str, id: &str) -> Result<()> {
    patch(plane, &format!("node/{node}"), json!({"status": {"nodeInfo": {"bootID": id}}}))
}

fn lease(plane: &ControlPlane, node: &str) -> Result<Value> {
    let args = ["--namespace=iorm-system", "get", "--output=json", &format!("lease/iorm-agent-{node}")];
    wait::until("the agent has a Lease", || Ok(serde_json::from_str(&plane.kubectl(&args)?)?))
}

fn a_nodes_fault_reaches_the_tenant(plane: &ControlPlane) -> Result<()> {
    expect(plane, "nodetarget/n2", "/spec/tenants/0/name", json!("acme"))?;
    let fault = json!({
        "type": "KernelSafe", "status": "False", "reason": "FirstLimitCanCrash", "message": "use another kernel",
        "lastTransitionTime": "2030-01-01T00:00:00Z",
    });
    patch(plane, "nodetarget/n2", json!({"status": {"conditions": [fault]}}))?;
    await_condition(plane, TENANT, "NodesHealthy=False")?;
    expect_warning(plane, "FirstLimitCanCrash", "n2: use another kernel")
}

fn an_agent_may_renew_only_its_own_lease(plane: &ControlPlane) -> Result<()> {
    let own = lease(plane, "n1")?;
    ensure!(own["spec"]["leaseDurationSeconds"] == 45, "{own:#}");
    ensure!(own["metadata"]["ownerReferences"][0]["uid"] == plane.get("nodetarget/n1")?["metadata"]["uid"]);
    lease(plane, "n2")?;
    let edit = |name: &str| {
        let lease = json!({
            "apiVersion": "coordination.k8s.io/v1", "kind": "Lease",
            "metadata": {"namespace": "iorm-system", "name": name}, "spec": {"leaseDurationSeconds": 1},
        });
        let flags = ["--server-side", "--force-conflicts", "--field-manager=test", "--dry-run=server", "--filename=-"];
        plane.kubectl_as("agent-n1", &[&["apply"], &flags[..]].concat(), &lease.to_string())
    };
    edit("iorm-agent-n1")?;
    for other in ["iorm-agent-n2", "iorm-operator"] {
        let refusal = edit(other).err().with_context(|| format!("an agent may edit {other}"))?.to_string();
        ensure!(refusal.contains("iorm-agent-own-node"), "{refusal}");
    }
    Ok(())
}

fn a_dead_agent_is_not_believed(plane: &ControlPlane, operator: &Operator) -> Result<()> {
    // This is no renewal. It only spares the test the wait.
    let shorter = r#"--patch={"spec": {"leaseDurationSeconds": 1}}"#;
    plane.kubectl(&["--namespace=iorm-system", "patch", "lease/iorm-agent-n2", "--type=merge", shorter])?;
    expect_warning(plane, "AgentSilent", "on n2.")?;
    await_condition(plane, TENANT, "Ready=False")?;
    ensure!(operator.metric(r#"agent_silent{target="n2"}"#)? == 1.0 && operator.metric("agent_silent")? == 1.0);

    let revived = Agent::start(plane, "n2", &[])?;
    await_condition(plane, TENANT, "SettingsAgree")?;
    await_condition(plane, TENANT, "Ready")?;
    wait::until("the new agent has renewed the Lease", || {
        ensure!(lease(plane, "n2")?["spec"]["leaseDurationSeconds"] == 45);
        Ok(())
    })?;
    drop(revived);

    // The reason tells this apart from the Lease's expiry.
    let [namespace, _] = objects::tenant("acme", 1);
    plane.apply_all([namespace].into_iter().chain(objects::workload("acme", "a", "n2")))?;
    patch(plane, TENANT, json!({"spec": {"selector": {"namespaces": ["acme"]}}}))?;
    boot(plane, "n2", "second")?;
    expect_warning(plane, "VolumeUnenforced", "on n2: NodeRebooted")
}

fn a_large_plan_reaches_the_agent_whole(plane: &ControlPlane, agent: &Agent) -> Result<()> {
    let nodes = (0..30).map(|number| {
        let mut node = objects::node(&format!("{number:x<250}"));
        node["metadata"]["labels"] = json!({"long": "name"});
        node
    });
    plane.apply_all(nodes.chain((0..10).map(|number| objects::spanning_tenant(&format!("t{number}")))))?;
    expect(plane, "nodetarget/n1", "/spec/tenants/10/hostMask", json!("ffffffff"))?;
    wait::until("the agent expects every host of every tenant", || {
        let status = agent.status()?;
        let hosts: Vec<_> = items(&status["tenants"]).iter().map(|tenant| tenant["expectedHosts"].as_u64()).collect();
        ensure!(hosts == [Some(32); 11], "{hosts:?}");
        Ok(())
    })?;
    plane.kubectl(&["delete", "nodes", "--selector=long=name", "--wait=false"])?;
    expect(plane, "nodetarget/n1", "/spec/tenants/10/hosts", json!(["n1", "n2"]))?;
    expect(plane, "nodetarget/n1", "/spec/nodeNames", Value::Null)
}
