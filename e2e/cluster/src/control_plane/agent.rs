//! An agent process on a [`ControlPlane`]. It has no cgroups and no volumes, so it only follows and reports.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};

use super::{ControlPlane, Daemon, free_ports, http_get, program, write_kubeconfig};

/// `iorm-agent run --kubernetes`, with the token of a pod on its node. Dropping it is `kill -9`.
#[derive(Debug)]
pub struct Agent {
    _daemon: Daemon,
    address: String,
}

impl Agent {
    /// Starts one, and does not wait for it. The plane must have the chart's `agent/rbac.yaml`.
    pub fn start(plane: &ControlPlane, node: &str, flags: &[&str]) -> Result<Self> {
        let (folder, name) = (plane.folder.path(), format!("agent-{node}"));
        let containers = json!([{"name": "agent", "image": "example.com/iorm:1"}]);
        plane.apply(json!({
            "apiVersion": "v1", "kind": "Pod", "metadata": {"namespace": "iorm-system", "name": name},
            "spec": {"nodeName": node, "serviceAccountName": "iorm-agent", "containers": containers},
        }))?;
        let bound = ["--bound-object-kind=Pod", "--bound-object-name", &name];
        let token =
            plane.kubectl(&[&["--namespace=iorm-system", "create", "token", "iorm-agent"], &bound[..]].concat())?;
        write_kubeconfig(folder, plane.port, &name, token.trim())?;
        fs::create_dir_all(folder.join("empty"))?;

        let [http, gossip] = free_ports()?;
        let address = format!("127.0.0.1:{http}");
        let own = format!(
            "run --kubernetes --node-name={node} --state-dir={name} --kubelet-dir=empty --cgroup-root=empty \
             --exact-cost=off --http-listen={address} --gossip-listen=127.0.0.1:{gossip}"
        );
        let (kubeconfig, agent) = (format!("KUBECONFIG={}", plane.kubeconfig(&name)), program("iorm-agent"));
        let start = ["env", &kubeconfig, &agent.to_string_lossy()];
        let words = [&start[..], &own.split(' ').collect::<Vec<_>>(), flags].concat();
        Ok(Self { _daemon: Daemon::start(folder, &format!("{name}.log"), &words)?, address })
    }

    /// What it serves at `/status`.
    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&http_get(&self.address, "/status")?)?)
    }
}
