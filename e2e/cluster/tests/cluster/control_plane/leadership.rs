//! One writer at a time: through hand-overs, an outage of the API server, and an uninstall.

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::control_plane::{ControlPlane, Operator};
use iorm_cluster_tests::wait;
use serde_json::{Value, json};

use super::{answer, expect, expect_limit, populate, set_limit};

fn await_role(operator: &Operator, leads: bool) -> Result<()> {
    wait::until(if leads { "it leads" } else { "it stands by" }, || {
        operator.get("/readyz")?;
        ensure!(operator.metric("leader")? == f64::from(leads), "{}", operator.log());
        Ok(())
    })
}

#[test]
fn one_replica_writes_and_uninstall_waits_for_the_agents() -> Result<()> {
    let mut plane = ControlPlane::start()?;
    populate(&plane)?;
    let first = Operator::start(&plane)?;
    await_role(&first, true)?;
    let second = Operator::start(&plane)?;
    await_role(&second, false)?;
    set_limit(&plane, 2000)?;
    expect_limit(&plane, 2000)?;
    ensure!(second.metric("writes_total")? == 0.0, "a replica that stands by has written");

    // A leader that hangs is replaced, and steps down when it wakes.
    first.signal("STOP")?;
    set_limit(&plane, 3000)?;
    expect_limit(&plane, 3000)?;
    first.signal("CONT")?;
    await_role(&first, false)?;

    // A leader that is told to stop gives the Lease up.
    let holder =
        || plane.kubectl(&["-n=iorm-system", "get", "lease/iorm-operator", "-o=jsonpath={.spec.holderIdentity}"]);
    let before = holder()?;
    second.terminate()?;
    ensure!(holder()? != before, "the Lease was not released");
    await_role(&first, true)?;

    plane.stop_api_server();
    first.get("/healthz")?;
    plane.start_api_server()?;
    set_limit(&plane, 4000)?;
    expect_limit(&plane, 4000)?;
    ensure!(first.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{}", first.log());
    uninstall_waits_for_the_agents(&plane, first)
}

fn uninstall_waits_for_the_agents(plane: &ControlPlane, operator: Operator) -> Result<()> {
    let uninstall =
        |flags: &[&str]| plane.operator_command(&[&["uninstall", "--namespace=iorm-system"], flags].concat());
    let refusal = |flags| uninstall(flags).err().map(|error| error.to_string()).context("uninstall succeeded");
    answer(plane, "n1", None)?;
    answer(plane, "n2", None)?;
    // This operator has no Deployment through which to stop it.
    ensure!(refusal(&["--timeout=1s"])?.contains("cannot take the Lease"));
    expect_limit(plane, 4000)?;
    operator.terminate()?;

    ensure!(refusal(&["--timeout=3s"])?.contains("the agents on n1, n2 have not"));
    expect(plane, "nodetarget/n1", "/spec/tenants", json!([]))?;
    answer(plane, "n1", None)?;
    ensure!(refusal(&["--timeout=3s"])?.contains("the agents on n2 have not"));
    uninstall(&["--timeout=3s", "--force"])?;
    expect(plane, "nodetargets", "/items", json!([]))?;
    ensure!(plane.kubectl(&["--namespace=iorm-system", "get", "leases", "--output=name"])?.is_empty());
    uninstall(&[]).map(drop)
}
