//! One writer at a time: through hand-overs and an outage of the API server. And who may read its metrics.

use std::time::Instant;

use anyhow::{Result, ensure};
use iorm_cluster_tests::control_plane::{ControlPlane, Operator, free_ports};
use iorm_cluster_tests::{command, wait};
use serde_json::Value;

use super::{expect_limit, populate, set_limit};

fn await_role(operator: &Operator, leads: bool) -> Result<()> {
    wait::until(if leads { "it leads" } else { "it stands by" }, || {
        operator.get("/readyz")?;
        ensure!(operator.metric("leader")? == f64::from(leads), "{}", operator.log());
        Ok(())
    })
}

#[test]
fn one_replica_writes_and_only_readers_get_its_metrics() -> Result<()> {
    let mut plane = ControlPlane::start()?;
    populate(&plane)?;
    let [port] = free_ports()?;
    let first = Operator::start_with(&plane, &[&format!("--https-listen=127.0.0.1:{port}")])?;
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

    let reader = only_readers_get_the_metrics(&plane, port)?;
    plane.stop_api_server();
    first.get("/healthz")?;
    ensure!(ask(port, "/metrics", &reader, 1)? == ["200"] && ask(port, "/metrics", "unseen", 1)? == ["503"]);
    plane.start_api_server()?;
    set_limit(&plane, 4000)?;
    expect_limit(&plane, 4000)?;
    ensure!(first.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{}", first.log());
    Ok(())
}

/// The status codes of so many requests over TLS.
fn ask(port: u16, route: &str, token: &str, times: usize) -> Result<Vec<String>> {
    let request = format!("url = \"https://127.0.0.1:{port}{route}\"\noutput = /dev/null\n");
    let header = if token.is_empty() { String::new() } else { format!("header = \"Authorization: Bearer {token}\"\n") };
    let flags = ["--silent", "--insecure", "--noproxy", "*", "--write-out", "%{http_code}\n", "--config", "-"];
    Ok(command::run("curl", &flags, &(header + &request.repeat(times)))?.lines().map(str::to_owned).collect())
}

/// Returns a token that may read.
fn only_readers_get_the_metrics(plane: &ControlPlane, port: u16) -> Result<String> {
    plane.apply_template("monitoring/reader.yaml")?;
    let token_of = |account: &str| -> Result<String> {
        plane.kubectl(&["--namespace=acme", "create", "serviceaccount", account])?;
        Ok(plane.kubectl(&["--namespace=acme", "create", "token", account])?.trim().to_owned())
    };
    plane.kubectl(&[
        "create",
        "clusterrolebinding",
        "reader",
        "--clusterrole=iorm-metrics",
        "--serviceaccount=acme:reader",
    ])?;
    let (reader, tenant) = (token_of("reader")?, token_of("tenant")?);
    let cases = [
        ("/healthz", "", "200"),
        ("/metrics", "", "401"),
        ("/metrics", "made-up", "401"),
        ("/metrics", &tenant, "403"),
        ("/metrics", &reader, "200"),
    ];
    for (index, (route, token, code)) in cases.into_iter().enumerate() {
        let codes = ask(port, route, token, 1)?;
        ensure!(codes == [code], "case {index} gets {codes:?}");
    }

    let reviews = || -> Result<f64> {
        let metrics = plane.kubectl(&["get", "--raw=/metrics"])?;
        let counters =
            metrics.lines().filter(|it| it.starts_with("apiserver_request_total") && it.contains("tokenreviews"));
        counters.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?)).sum()
    };
    let before = reviews()?;
    ensure!(before > 0.0 && ask(port, "/metrics", &reader, 20)? == ["200"; 20]);
    ensure!(reviews()? <= before + 1.0, "a reader's token is reviewed for each request");
    let start = Instant::now();
    ensure!(ask(port, "/metrics", "made-up", 21)? == ["401"; 21]);
    ensure!(start.elapsed().as_secs_f64() > 1.9, "made-up tokens reach the API server more than ten times a second");
    Ok(reader)
}
