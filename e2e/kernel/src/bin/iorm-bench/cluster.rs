//! Eight agents and one tenant, with a volume on each node.

use anyhow::Result;
use iorm_agent_api::status::TenantStatus;
use iorm_kernel_tests::{Agent, Load, Recorder, Rig, Trace, Volume, WRITES, pause};

use crate::Options;

pub const NODES: u8 = 8;
pub const TENANT: &str = "acme";
/// The time between two rows of a CSV file.
pub const ROW: f64 = 0.2;
/// Long enough to bank the whole burst.
const IDLE: f64 = 2.0;

/// Fields are dropped in order, and the rig must go last.
#[derive(Debug)]
pub struct Cluster {
    pub loads: Vec<Load>,
    pub agents: Vec<Agent>,
    pub volumes: Vec<Volume>,
    pub rig: Rig,
    options: Options,
    views: Vec<(f64, Vec<Option<TenantStatus>>)>,
}

/// A rig that is quiet unless logs are asked for.
pub fn rig(nodes: u8, options: &Options) -> Result<Rig> {
    let mut rig = Rig::new(nodes)?;
    rig.show_logs = options.logs;
    Ok(rig)
}

impl Cluster {
    /// Starts the agents, and prepares a paused load of each shape on the first nodes.
    pub fn start(options: &Options, limit: f64, shapes: &[&str]) -> Result<Self> {
        let rig = rig(NODES, options)?;
        rig.tenant(TENANT, &options.tenant_spec(limit))?;
        let volumes = rig.volume_per_node(TENANT)?;
        let agents = rig.start_agents()?;
        let loads = volumes.iter().zip(shapes).map(|(volume, shape)| volume.fio(shape)).collect::<Result<_>>()?;
        pause(IDLE);
        Ok(Self { loads, agents, volumes, rig, options: options.clone(), views: Vec::new() })
    }

    /// Like [`Self::start`], with 8 KiB writes on `busy` nodes.
    pub fn of_writers(options: &Options, limit: f64, busy: u8) -> Result<Self> {
        Self::start(options, limit, &vec![WRITES; busy.into()])
    }

    /// Starts the clock and every load.
    pub fn resume_all(&mut self) -> Result<Recorder> {
        let recorder = Recorder::start(&self.volumes)?;
        self.loads.iter_mut().for_each(Load::resume);
        Ok(recorder)
    }

    /// Runs one load at a time, each for `dwell` seconds, until `end`.
    pub fn rotate(&mut self, dwell: f64, end: f64) -> Result<Recorder> {
        let recorder = Recorder::start(&self.volumes)?;
        let mut until = 0.0;
        for hot in (0..self.loads.len()).cycle() {
            until = end.min(until + dwell);
            self.loads[hot].resume();
            self.run_until(&recorder, until);
            self.loads[hot].pause();
            if until >= end {
                break;
            }
        }
        Ok(recorder)
    }

    /// Kills the first node's agent and load.
    pub fn lose_first_node(&mut self) {
        self.loads[0].kill();
        self.agents[0].kill();
    }

    /// Lets time pass. For a trace, it notes what the agents think meanwhile.
    pub fn run_until(&mut self, recorder: &Recorder, time: f64) {
        const MARGIN: f64 = 0.05;
        while self.options.trace && recorder.now() + MARGIN < time {
            let now = recorder.now();
            self.views.push((now, self.agents.iter().map(|agent| agent.tenant(TENANT).ok()).collect()));
            recorder.sleep_until(time.min(((now / ROW).round() + 1.0) * ROW));
        }
        recorder.sleep_until(time);
    }

    /// Runs until `time`, takes everything down, and writes the trace if one is wanted.
    pub fn finish(mut self, name: &str, recorder: Recorder, time: f64) -> Result<Trace> {
        self.run_until(&recorder, time);
        let trace = recorder.finish_at(time)?;
        self.loads.iter_mut().for_each(Load::kill);
        if self.options.trace {
            self.options.write_csv(&format!("{name}-trace"), &self.trace_rows(&trace))?;
        }
        Ok(trace)
    }

    /// Each row has what the agents said at its time, and the rates from then until the next row.
    fn trace_rows(&self, trace: &Trace) -> Vec<String> {
        let columns = (0..NODES).map(|node| format!(",rate{node},share{node},credit{node},throttled{node}"));
        let mut rows = vec![format!("seconds,total{}", columns.collect::<String>())];
        for (time, views) in &self.views {
            let mut row = format!("{time:.2},{:.0}", trace.total().rate(*time, time + ROW));
            for (disk, view) in trace.disks().zip(views) {
                let said = view.as_ref().map_or(",,".to_owned(), |view| {
                    let share = view.share.iops.unwrap_or(f64::INFINITY);
                    format!("{share:.0},{:.2},{}", view.credit_seconds, u8::from(view.throttled))
                });
                row += &format!(",{:.0},{said}", disk.rate(*time, time + ROW));
            }
            rows.push(row);
        }
        rows
    }
}
