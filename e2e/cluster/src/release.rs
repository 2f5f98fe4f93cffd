//! The Helm release under test. It is always installed from `helm package`, outside the checkout.

use std::fs::{self, File};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::registry;
use crate::command::{self, helm, kubectl, text};
use crate::control_plane::http_get;
use crate::wait::{self, TIMEOUT_FLAG};
use crate::{Cluster, Forward, Node};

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

/// Whether this process has seen the release installed and ready.
static INSTALLED: Mutex<bool> = Mutex::new(false);

/// Test processes that run side by side take turns by locking the cluster's kubeconfig.
fn lock(how: fn(&File) -> std::io::Result<()>) -> Result<File> {
    let file = File::open(std::env::var("KUBECONFIG").context("KUBECONFIG is not set")?)?;
    how(&file).context("cannot lock the kubeconfig")?;
    Ok(file)
}

/// While the result lives, no other test stops an agent.
pub fn keep_agents_up() -> Result<File> {
    ensure_installed()?;
    lock(File::lock_shared)
}

/// Runs `work`, which stops an agent and brings it back, when no test needs them all.
pub fn with_agent_outage<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let _turn = lock(File::lock)?;
    let outcome = work();
    let recovered = await_ready();
    outcome.and_then(|value| recovered.map(|()| value))
}

/// Whether Helm has the release, in any state.
pub fn exists() -> bool {
    helm(&["status", NAME, "--namespace", NAMESPACE]).is_ok()
}

/// Installs the chart unless it is installed, and waits until its pods are ready.
pub fn ensure_installed() -> Result<()> {
    let mut installed = INSTALLED.lock().unwrap_or_else(PoisonError::into_inner);
    if !*installed {
        Cluster::get()?;
        let _turn = lock(File::lock)?;
        if !exists() {
            deploy("install", &command::repository().join("charts/iorm"), &[])?;
        }
        await_ready()?;
        *installed = true;
    }
    Ok(())
}

/// Installs another release's chart. Scenarios then run on that.
pub fn install(chart: &Path, flags: &[&str]) -> Result<()> {
    deploy("install", chart, flags)?;
    *INSTALLED.lock().unwrap_or_else(PoisonError::into_inner) = true;
    await_ready()
}

/// Runs `helm upgrade` to this checkout's chart and image, with these further flags.
pub fn upgrade(flags: &[&str]) -> Result<()> {
    deploy("upgrade", &command::repository().join("charts/iorm"), flags)?;
    await_ready()
}

/// Runs `helm rollback` to a revision.
pub fn roll_back(revision: u32) -> Result<()> {
    helm(&["rollback", NAME, &revision.to_string(), "--namespace", NAMESPACE, "--wait", TIMEOUT_FLAG])?;
    await_ready()
}

/// Runs `helm uninstall`.
pub fn uninstall() -> Result<()> {
    helm(&["uninstall", NAME, "--namespace", NAMESPACE, "--wait", TIMEOUT_FLAG])?;
    *INSTALLED.lock().unwrap_or_else(PoisonError::into_inner) = false;
    Ok(())
}

/// Runs `helm template` on this checkout's chart.
pub fn render(flags: &[&str]) -> Result<String> {
    let chart = command::repository().join("charts/iorm");
    helm(&[&["template", NAME, &chart.to_string_lossy(), "--namespace", NAMESPACE, &repository()], flags].concat())
}

/// No tag is set, so each chart runs the image of its own version.
fn repository() -> String {
    format!("--set=image.repository={}/iorm", registry())
}

fn deploy(verb: &str, chart: &Path, flags: &[&str]) -> Result<()> {
    command::apply(privileged_namespace(NAMESPACE))?;
    let folder = tempfile::tempdir()?;
    helm(&["package", &chart.to_string_lossy(), "--destination", &folder.path().to_string_lossy()])?;
    let package = fs::read_dir(&folder)?.next().context("helm made no package")??.path();
    let package = package.to_string_lossy();

    let values = repository();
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

/// The body of one of an agent's HTTP routes, such as `metrics`, through a port-forward.
pub fn agent_route(node: &Node, route: &str) -> Result<String> {
    let pod = agent_pod(node)?;
    let forward = Forward::open(text(&pod, "/metadata/name")?, 9750)?;
    http_get(&forward.address, &format!("/{route}"))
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

/// Runs `work` with the agent on a node stopped by SIGSTOP.
pub fn with_agent_frozen<T>(node: &Node, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let pod = agent_pod(node)?;
    let (_, container) = text(&pod, "/status/containerStatuses/0/containerID")?.split_once("://").unwrap_or_default();
    let cgroup = format!("$(find /sys/fs/cgroup -type d -name '*{container}*' -print -quit)");
    let processes =
        node.sh(&format!("pids=$(find {cgroup} -name cgroup.procs -exec cat {{}} +); kill -STOP $pids; echo $pids"))?;
    let outcome = work();
    // The liveness probe may have replaced it by now.
    let _ = node.sh(&format!("kill -CONT {processes}"));
    outcome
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
