//! The Helm release under test. It is always installed from `helm package`, outside the checkout.

use std::fs;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::command::{self, helm, kubectl, text};
use crate::wait::{self, TIMEOUT_FLAG};
use crate::{Cluster, Node, image};

/// The release's name.
pub const NAME: &str = "iorm";
/// The release's namespace.
pub const NAMESPACE: &str = "iorm-system";
/// Selects the agents' pods.
pub const AGENTS: &str = "--selector=app.kubernetes.io/name=iorm,app.kubernetes.io/component=agent";
/// Selects the operator's pods.
pub const OPERATORS: &str = "--selector=app.kubernetes.io/name=iorm,app.kubernetes.io/component=operator";

pub(crate) fn privileged_namespace(name: &str) -> Value {
    let labels = json!({"pod-security.kubernetes.io/enforce": "privileged"});
    json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}})
}

/// Runs kubectl in the release's namespace.
pub fn kubectl_here(args: &[&str]) -> Result<String> {
    kubectl(&[&["--namespace", NAMESPACE], args].concat())
}

/// Installs the chart unless it is installed, and waits until its pods are ready.
pub fn ensure_installed() -> Result<()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    Cluster::get()?;
    if helm(&["status", NAME, "--namespace", NAMESPACE]).is_err() {
        command::apply(privileged_namespace(NAMESPACE))?;
        deploy("install", &[])?;
    }
    await_ready()
}

/// Runs `helm upgrade` with these further flags. Values that an earlier upgrade set go back to their defaults.
pub fn upgrade(flags: &[&str]) -> Result<()> {
    deploy("upgrade", flags)?;
    await_ready()
}

/// Runs `helm uninstall`.
pub fn uninstall() -> Result<()> {
    helm(&["uninstall", NAME, "--namespace", NAMESPACE, "--wait", TIMEOUT_FLAG]).map(drop)
}

fn deploy(verb: &str, flags: &[&str]) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let chart = command::repository().join("charts/iorm");
    helm(&["package", &chart.to_string_lossy(), "--destination", &folder.path().to_string_lossy()])?;
    let package = fs::read_dir(&folder)?.next().context("helm made no package")??.path();
    let package = package.to_string_lossy();

    let image = image("iorm");
    let (repository, tag) = image.rsplit_once(':').context("the image has no tag")?;
    let values = format!("--set=image.repository={repository},image.tag={tag}");
    let fixed = [verb, NAME, &package, "--namespace", NAMESPACE, &values, "--wait", TIMEOUT_FLAG];
    helm(&[&fixed, flags].concat()).map(drop).inspect_err(|_| {
        diagnostics().into_iter().flatten().for_each(|view| println!("{view}"));
    })
}

/// Waits until the operator and every agent run the present template and are ready.
pub fn await_ready() -> Result<()> {
    kubectl_here(&["rollout", "status", "daemonset/iorm-agent", "deployment/iorm-operator", TIMEOUT_FLAG]).map(drop)
}

/// The agent's pod on a node, leaving aside one that is being deleted.
pub fn agent_pod(node: &Node) -> Result<Value> {
    let on_node = format!("--field-selector=spec.nodeName={}", node.name);
    let pods = command::list(&["pods", "--namespace", NAMESPACE, AGENTS, &on_node])?;
    let live = pods.into_iter().find(|pod| pod["metadata"]["deletionTimestamp"].is_null());
    live.with_context(|| format!("no agent on {}", node.name))
}

/// The body of one of an agent's HTTP routes, such as `metrics`, through the pod proxy.
pub fn agent_route(node: &Node, route: &str) -> Result<String> {
    let pod = agent_pod(node)?;
    let name = text(&pod, "/metadata/name")?;
    kubectl(&["get", &format!("--raw=/api/v1/namespaces/{NAMESPACE}/pods/{name}:9750/proxy/{route}")])
}

/// What the agent on a node serves at `/status`.
pub fn agent_status(node: &Node) -> Result<Value> {
    Ok(serde_json::from_str(&agent_route(node, "status")?)?)
}

/// Deletes the agent's pod on a node, and waits until the next one is ready.
pub fn restart_agent(node: &Node) -> Result<()> {
    kubectl_here(&["delete", "pod", text(&agent_pod(node)?, "/metadata/name")?, TIMEOUT_FLAG])?;
    wait::until("the new agent is ready", || {
        let pod = agent_pod(node)?;
        ensure!(pod["status"]["containerStatuses"][0]["ready"] == true, "{}", pod["status"]);
        Ok(())
    })
}

pub(crate) fn diagnostics() -> Vec<Result<String>> {
    let mut views = vec![
        kubectl_here(&["get", "pods", "--output=wide"]),
        kubectl_here(&["get", "events", "--field-selector=type=Warning"]),
        kubectl_here(&["logs", "--selector=app.kubernetes.io/name=iorm", "--prefix", "--tail=25", "--ignore-errors"]),
    ];
    if let Ok(cluster) = Cluster::get() {
        views.extend(cluster.nodes().iter().map(|node| agent_route(node, "status")));
    }
    views
}
