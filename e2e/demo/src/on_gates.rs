//! The demo without privileges: each tenant on each node writes to a temporary file through a gate.

use std::os::unix::process::CommandExt;
use std::process::Child;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use iorm_gate::{Client, Gate, Request, State};
use rustix::process::{Signal, set_parent_process_death_signal};
use tempfile::TempDir;

use super::load::{Generator, Shape};
use super::{Args, Grid, NODES, Stage, TENANTS, VOLUME_BYTES, agents};

pub struct OnGates {
    volumes: Vec<Volume>,
    agents: Vec<Child>,
    folder: TempDir,
}

struct Volume {
    tenant: usize,
    node: usize,
    load: Arc<Generator>,
}

impl OnGates {
    /// Starts the agents.
    #[allow(unsafe_code)]
    pub fn prepare(args: &Args) -> Result<Self> {
        let folder =
            tempfile::Builder::new().prefix("iorm-demo-").tempdir().context("cannot make a temporary folder")?;
        agents::write_files(folder.path(), args.limit, "")?;
        let mut stage = Self { volumes: Vec::new(), agents: Vec::new(), folder };
        for node in 0..NODES {
            let mut command = agents::command(stage.folder.path(), node, NODES, args)?;
            // SAFETY: the closure makes one system call, and neither allocates nor locks.
            unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
            stage.agents.push(command.process_group(0).spawn().context("cannot start an agent")?);
        }
        Ok(stage)
    }

    async fn open_gate(&self, node: usize, tenant: &str) -> Result<Gate> {
        let gate = Client::new(agents::state_dir(self.folder.path(), node).join("agent.sock")).gate(tenant);
        let state = tokio::time::timeout(agents::PATIENCE, gate.answered()).await.unwrap_or(State::Connecting);
        ensure!(state == State::Enforcing, "the gate of {tenant} on n{node} is {state:?}");
        Ok(gate)
    }
}

impl Stage for OnGates {
    fn description(&self) -> String {
        "The agents and gossip are real. iorm-gate admits each write to a temporary file.".to_owned()
    }

    async fn start(&mut self) -> Result<()> {
        for node in 0..NODES {
            agents::wait_until_ready(self.folder.path(), node, NODES, &mut self.agents[node]).await?;
            for (tenant, (name, _)) in TENANTS.into_iter().enumerate() {
                let gate = self.open_gate(node, name).await?;
                let file = tempfile::tempfile_in(self.folder.path())?;
                file.set_len(VOLUME_BYTES)?;
                let admit = move |bytes| futures::executor::block_on(gate.admit(Request::write(bytes)));
                self.volumes.push(Volume { tenant, node, load: Generator::start(file, Shape::DEMO, admit)? });
            }
        }
        Ok(())
    }

    fn demand(&mut self, rate_on: impl Fn(usize) -> f64) -> Result<()> {
        self.volumes.iter().for_each(|volume| volume.load.set_rate(rate_on(volume.node)));
        Ok(())
    }

    fn completed(&self) -> Result<Grid> {
        let mut grid = Grid::default();
        for volume in &self.volumes {
            grid[volume.tenant][volume.node] = volume.load.completed()? as f64;
        }
        Ok(grid)
    }
}

impl Drop for OnGates {
    fn drop(&mut self) {
        self.volumes.iter().for_each(|volume| volume.load.set_rate(0.0));
        for agent in &mut self.agents {
            let _ = agent.kill().and_then(|()| agent.wait());
        }
    }
}
