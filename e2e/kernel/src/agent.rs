//! One `iorm-agent run`, seen from outside.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use iorm_agent_api::status::{AgentStatus, TenantStatus};
use iorm_scratch::{Cgroup, Process};
use rustix::process::Signal;

use crate::{Namespace, program, wait_for};

const PATIENCE: Duration = Duration::from_secs(5);

/// An agent that can be stopped and started again. It is killed when dropped.
#[derive(Debug)]
pub struct Agent {
    process: Option<Process>,
    flags: BTreeMap<String, OsString>,
    cgroup: Rc<Cgroup>,
    namespace: Option<Namespace>,
    http: SocketAddr,
    state_dir: PathBuf,
    log: PathBuf,
    show_log: bool,
    descriptors: Option<u32>,
}

/// What a process takes from the machine.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// Processor time so far, in user and kernel mode.
    pub cpu_seconds: f64,
    /// Resident memory.
    pub resident_mib: f64,
    /// Open file descriptors.
    pub descriptors: usize,
}

impl Agent {
    pub(crate) fn new(
        cgroup: Rc<Cgroup>,
        namespace: Option<Namespace>,
        http: SocketAddr,
        state_dir: PathBuf,
        show_log: bool,
    ) -> Self {
        let flags = [("http-listen".into(), http.to_string().into()), ("state-dir".into(), state_dir.clone().into())];
        let log = state_dir.with_extension("log");
        Self {
            process: None,
            flags: flags.into(),
            cgroup,
            namespace,
            http,
            state_dir,
            log,
            show_log,
            descriptors: None,
        }
    }

    /// Sets `--NAME VALUE` for the next start, in place of any earlier value.
    pub fn flag(&mut self, name: &str, value: impl Into<OsString>) {
        self.flags.insert(name.to_owned(), value.into());
    }

    /// Sets the most files that it may open, from the next start.
    pub fn limit_descriptors(&mut self, most: u32) {
        self.descriptors = Some(most);
    }

    /// Gives it another state folder, from the next start.
    pub fn move_state_dir(&mut self, folder: PathBuf) {
        self.flag("state-dir", &folder);
        self.state_dir = folder;
    }

    /// Its state folder.
    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    /// Its gRPC socket.
    pub fn socket(&self) -> PathBuf {
        self.state_dir.join("agent.sock")
    }

    /// Starts it, and waits until it is ready.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_until_ready()
    }

    /// Starts it, and does not wait.
    pub fn spawn(&mut self) -> Result<()> {
        let log = File::options().create(true).append(true).open(&self.log)?;
        let mut command = Command::new(program("iorm-agent"));
        if let Some(most) = self.descriptors {
            command = Command::new("prlimit");
            command.arg(format!("--nofile={most}")).arg(program("iorm-agent"));
        }
        command.arg("run").stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        for (name, value) in &self.flags {
            command.arg(format!("--{name}")).arg(value);
        }
        let cgroup = &*self.cgroup;
        self.process = Some(self.on_node(|| Ok(cgroup.spawn(command)?))?);
        Ok(())
    }

    pub(crate) fn wait_until_ready(&mut self) -> Result<()> {
        wait_for("an agent to be ready", || Ok(self.exit_status()?.is_some() || self.get("/readyz")?.0 == 200))?;
        ensure!(self.exit_status()?.is_none(), "the agent exited:\n{}", self.log());
        Ok(())
    }

    /// Waits until it enforces this many volumes. It fails at once if the agent has refused a manifest.
    pub fn wait_until_enforcing(&self, count: usize) -> Result<()> {
        let problems = self.status()?.problems;
        ensure!(problems.is_empty(), "the agent refused its manifests: {problems:?}");
        wait_for(&format!("{count} volumes to be enforced"), || {
            let tenants = self.status()?.tenants;
            Ok(tenants.iter().flat_map(|tenant| &tenant.volumes).filter(|volume| volume.enforced).count() == count)
        })
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.process.as_mut().context("the agent is stopped")?.try_wait()?)
    }

    /// Sends a signal.
    pub fn signal(&mut self, signal: Signal) {
        if let Some(process) = &mut self.process {
            process.signal(signal);
        }
    }

    /// Ends it with `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Ends it with SIGTERM, and checks that it exits cleanly.
    pub fn terminate(&mut self) -> Result<()> {
        self.signal(Signal::TERM);
        wait_for("the agent to exit", || Ok(self.exit_status()?.is_some()))?;
        let status = self.exit_status()?;
        self.process = None;
        ensure!(status.is_some_and(|status| status.success()), "on SIGTERM the agent ended with {status:?}");
        Ok(())
    }

    /// The status code and body of a route.
    pub fn get(&self, route: &str) -> Result<(u16, String)> {
        let address = self.http;
        let mut stream = self.on_node(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        // HTTP/1.0 has neither chunks nor keep-alive.
        stream.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").context("not an HTTP reply")?;
        Ok((head.split(' ').nth(1).context("no status code")?.parse()?, body.to_owned()))
    }

    /// Its `/status`.
    pub fn status(&self) -> Result<AgentStatus> {
        Ok(serde_json::from_str(&self.get("/status")?.1)?)
    }

    /// One tenant of its `/status`.
    pub fn tenant(&self, name: &str) -> Result<TenantStatus> {
        let tenants = self.status()?.tenants;
        tenants.into_iter().find(|tenant| tenant.name == name).with_context(|| format!("no tenant {name} in /status"))
    }

    /// The sum of the samples in `/metrics` that start with `prefix`; zero if there are none.
    pub fn metric(&self, prefix: &str) -> Result<f64> {
        let text = self.get("/metrics")?.1;
        let samples = text.lines().filter(|line| line.starts_with(prefix));
        samples.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?)).sum()
    }

    /// All that it has printed, over all its starts.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    /// What it takes from the machine now.
    pub fn footprint(&self) -> Result<Footprint> {
        const TICKS_PER_SECOND: f64 = 100.0;
        let process = PathBuf::from(format!("/proc/{}", self.process.as_ref().context("the agent is stopped")?.id()));
        let stat = fs::read_to_string(process.join("stat"))?;
        // The fields after the program's name, of which utime and stime are the 12th and 13th.
        let times = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
        let ticks = times.map(str::parse::<f64>).sum::<Result<f64, _>>()?;
        let status = fs::read_to_string(process.join("status"))?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("the agent has exited")?;
        Ok(Footprint {
            cpu_seconds: ticks / TICKS_PER_SECOND,
            resident_mib: resident.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0,
            descriptors: fs::read_dir(process.join("fd"))?.count(),
        })
    }

    fn on_node<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        match &self.namespace {
            Some(namespace) => namespace.enter(work),
            None => work(),
        }
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if self.show_log {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            println!("log of {}:\n{}", self.state_dir.display(), lines[lines.len().saturating_sub(15)..].join("\n"));
        }
    }
}
