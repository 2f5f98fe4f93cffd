//! NBD servers, and fio as their client.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use iorm_scratch::{Cgroup, Process};

use crate::{Agent, Load, Rig, program, wait_for};

/// The size of an export.
pub const BYTES: u64 = 16 << 20;

/// A server of one file. It is killed when dropped.
#[derive(Debug)]
pub struct Server {
    /// What it serves.
    pub file: PathBuf,
    /// Where clients find it.
    pub uri: String,
    _process: Process,
    clients: Cgroup,
}

impl Server {
    /// The example server, with a gate for the tenant. Returns once the agent counts that gate.
    pub fn gated(rig: &Rig, agent: &Agent, tenant: &str) -> Result<Self> {
        let server = Self::start(rig, tenant, |socket, file| {
            let mut command = Command::new(program("iorm-nbd-example"));
            command.arg("--agent").arg(agent.socket()).arg("--listen").arg(socket);
            command.arg(format!("{tenant}={}", file.display()));
            command
        })?;
        wait_for("the gate to attach", || Ok(agent.tenant(tenant)?.gates == 1))?;
        Ok(server)
    }

    /// nbdkit with its rate filter.
    pub fn nbdkit(rig: &Rig, bytes_per_second: f64) -> Result<Self> {
        Self::start(rig, "nbdkit", |socket, file| {
            let mut command = Command::new("nbdkit");
            command.args(["--foreground", "--filter=rate", "--unix"]).arg(socket).arg("file").arg(file);
            command.arg(format!("rate={:.0}", bytes_per_second * 8.0));
            command
        })
    }

    fn start(rig: &Rig, name: &str, command: impl FnOnce(&Path, &Path) -> Command) -> Result<Self> {
        let [socket, file] = ["sock", "img"].map(|extension| rig.folder().join(format!("{name}.{extension}")));
        File::create(&file)?.set_len(BYTES)?;
        let mut command = command(&socket, &file);
        command.stderr(Stdio::null());
        let process = rig.spawn(command)?;
        wait_for("the NBD server to listen", || Ok(UnixStream::connect(&socket).is_ok()))?;
        let uri = format!("nbd+unix:///{name}?socket={}", socket.display());
        Ok(Self { file, uri, _process: process, clients: rig.cgroup(&format!("{name}-clients"))? })
    }

    /// Prepares fio's nbd engine, paused. See [`Load::fio`].
    pub fn fio(&self, options: &str) -> Result<Load> {
        Load::fio(&self.clients, Path::new("nbd"), &format!("ioengine=nbd uri={} {options}", self.uri))
    }
}
