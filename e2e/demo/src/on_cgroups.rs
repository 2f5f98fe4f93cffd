//! The demo on the kernel's throttle: a loop device, a cgroup and a load for each tenant on each node.

use std::process::Stdio;

use anyhow::{Context, Result};
use iorm_scratch::{Cgroup, DiskCounters, LoopDevice, Process, Scratch};
use serde_json::json;

use super::load::set_rate;
use super::{Args, Grid, NODES, Stage, TENANTS, VOLUME_BYTES, agents};

/// Fields are dropped in order: processes first, and what they use after them.
pub struct OnCgroups {
    agents: Vec<Process>,
    volumes: Vec<Volume>,
    _daemons: Cgroup,
    scratch: Scratch,
}

struct Volume {
    tenant: usize,
    node: usize,
    load: Process,
    _cgroup: Cgroup,
    disk: LoopDevice,
}

impl OnCgroups {
    /// Makes everything and starts the programs, with no load yet.
    pub fn prepare(args: &Args) -> Result<Self> {
        let scratch = Scratch::create(&args.cgroup_root).context("write access to the cgroup tree is missing")?;
        let (mut volumes, mut bindings) = (Vec::new(), String::new());
        for (tenant, (tenant_name, _)) in TENANTS.into_iter().enumerate() {
            for node in 0..NODES {
                let name = format!("{tenant_name}-n{node}");
                let disk = LoopDevice::create(VOLUME_BYTES).context("access to loop devices is missing")?;
                let cgroup = scratch.cgroup().child(&name)?;
                let spec = json!({"node": format!("n{node}"), "tenant": tenant_name, "cgroup": cgroup.name(), "path": disk.path()});
                bindings += &agents::manifest("VolumeBinding", &name, &spec);
                let mut command = agents::program("iorm-demo")?;
                command.arg("load").arg(disk.path()).stdin(Stdio::piped());
                volumes.push(Volume { tenant, node, load: cgroup.spawn(command)?, _cgroup: cgroup, disk });
            }
        }
        agents::write_files(scratch.folder(), args.limit, &bindings)?;
        let daemons = scratch.cgroup().child("agents")?;
        let start = |node| Ok(daemons.spawn(agents::command(scratch.folder(), node, NODES, args)?)?);
        let agents = (0..NODES).map(start).collect::<Result<_>>()?;
        Ok(Self { agents, volumes, _daemons: daemons, scratch })
    }
}

impl Stage for OnCgroups {
    fn description(&self) -> String {
        let version = if self.scratch.cgroup().is_v2() { 2 } else { 1 };
        format!("The agents, gossip and cgroups (v{version}) are real. I/O is counted at loop devices.")
    }

    async fn start(&mut self) -> Result<()> {
        for (node, agent) in self.agents.iter_mut().enumerate() {
            agents::wait_until_ready(self.scratch.folder(), node, NODES, agent).await?;
        }
        Ok(())
    }

    fn demand(&mut self, rate_on: impl Fn(usize) -> f64) -> Result<()> {
        self.volumes.iter_mut().try_for_each(|volume| set_rate(&mut volume.load, rate_on(volume.node)))
    }

    fn completed(&self) -> Result<Grid> {
        let mut grid = Grid::default();
        for volume in &self.volumes {
            grid[volume.tenant][volume.node] = DiskCounters::read(volume.disk.number())?.requests as f64;
        }
        Ok(grid)
    }
}
