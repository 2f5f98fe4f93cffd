//! The demo's agents: their manifests, their command lines, and waiting for them.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use iorm_agent_api::status::AgentStatus;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::{Args, GENERATIONS, TENANTS, generation};

const GOSSIP_PORT: u16 = 27946;
const HTTP_PORT: u16 = 29750;
/// How long an agent may take to start.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// One manifest, as a YAML document.
pub fn manifest(kind: &str, name: &str, spec: &Value) -> String {
    format!(
        "---\n{}\n",
        json!({"apiVersion": "iorm.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
    )
}

/// Writes the files of the scene with a hot node. Without any bindings, its tenants use the gate.
pub fn write_files(folder: &Path, limit: u32, bindings: &str) -> Result<()> {
    let mut text = bindings.to_owned();
    for (name, redistribution) in TENANTS {
        let mut spec = json!({"limits": {"iops": limit}, "redistribution": redistribution});
        if bindings.is_empty() {
            spec["storageNodeSelector"] = json!({});
        }
        text += &manifest("StorageTenant", name, &spec);
    }
    write_manifests(folder, &text)
}

/// Writes the gossip key, the hardware and these manifests.
pub fn write_manifests(folder: &Path, manifests: &str) -> Result<()> {
    let mut text = manifests.to_owned();
    for (name, reads, writes, throughput) in GENERATIONS {
        let datasheet = json!({"smallReadIops": reads, "smallWriteIops": writes, "throughput": throughput});
        let spec = json!({"nodeSelector": {"matchLabels": {"generation": name}}, "datasheet": datasheet});
        text += &manifest("HardwareGeneration", name, &spec);
    }
    fs::create_dir(folder.join("manifests"))?;
    fs::write(folder.join("manifests/demo.yaml"), text)?;
    Ok(fs::write(folder.join("key"), format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()))?)
}

/// A program in this one's folder, with none of the caller's `IORM_*` settings.
pub fn program(name: &str) -> Result<Command> {
    let path = std::env::current_exe().context("cannot find this program's file")?.with_file_name(name);
    let mut command = Command::new(path);
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"IORM_")) {
        command.env_remove(name);
    }
    Ok(command)
}

/// The command that runs the agent of one of `nodes` nodes.
pub fn command(folder: &Path, node: usize, nodes: usize, args: &Args) -> Result<Command> {
    let peers: Vec<_> = (0..nodes).map(|peer| address(peer, GOSSIP_PORT).to_string()).collect();
    let log = File::create(log_file(folder, node))?;
    let mut command = program("iorm-agent")?;
    command.args(["run", "--node-name", &format!("n{node}"), "--hardware", generation(node)]);
    command.args(["--gossip-listen", &peers[node], "--gossip-peers", &peers.join(",")]);
    command.args(["--http-listen", &address(node, HTTP_PORT).to_string()]);
    command.arg("--gossip-key-file").arg(folder.join("key")).arg("--manifests").arg(folder.join("manifests"));
    command.arg("--state-dir").arg(state_dir(folder, node)).arg("--cgroup-root").arg(&args.cgroup_root);
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    Ok(command)
}

pub fn state_dir(folder: &Path, node: usize) -> PathBuf {
    folder.join(format!("n{node}"))
}

/// Waits until a node's agent governs all its volumes and knows all the others.
pub async fn wait_until_ready(folder: &Path, node: usize, nodes: usize, agent: &mut Child) -> Result<()> {
    let start = Instant::now();
    loop {
        if let Ok(Ok(status)) = timeout(Duration::from_secs(2), status(node)).await {
            let mut volumes = status.tenants.iter().flat_map(|tenant| &tenant.volumes);
            if let Some(volume) = volumes.find(|volume| !volume.enforced) {
                bail!("agent n{node} cannot govern {}: {}", volume.name, volume.message.as_deref().unwrap_or_default());
            }
            if status.ready && status.gossip.peers.len() == nodes - 1 {
                return Ok(());
            }
        }
        if agent.try_wait()?.is_some() || start.elapsed() > PATIENCE {
            let log = fs::read_to_string(log_file(folder, node)).unwrap_or_default();
            bail!("agent n{node} did not become ready; its log:\n{log}");
        }
        sleep(Duration::from_millis(50)).await;
    }
}

async fn status(node: usize) -> Result<AgentStatus> {
    let mut stream = TcpStream::connect(address(node, HTTP_PORT)).await?;
    stream.write_all(b"GET /status HTTP/1.0\r\n\r\n").await?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await?;
    Ok(serde_json::from_str(reply.split_once("\r\n\r\n").unwrap_or_default().1)?)
}

/// Each demo has its own part of 127/8, so that several can run at once.
fn address(node: usize, port: u16) -> SocketAddr {
    let subnet = u32::from(Ipv4Addr::LOCALHOST) | (std::process::id() & 0xffff) << 8;
    (Ipv4Addr::from(subnet + u32::try_from(node).unwrap_or_default()), port).into()
}

fn log_file(folder: &Path, node: usize) -> PathBuf {
    folder.join(format!("n{node}.log"))
}
