//! An operator process on a [`ControlPlane`].

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::{ControlPlane, Daemon, free_ports, http_get, program};
use crate::command;

/// `iorm-operator run`, under the chart's RBAC. Dropping it is `kill -9`.
#[derive(Debug)]
pub struct Operator {
    daemon: Daemon,
    log: PathBuf,
    /// Its HTTP address.
    pub address: String,
}

impl Operator {
    /// Starts one with leader election, and does not wait for it.
    pub fn start(plane: &ControlPlane) -> Result<Self> {
        Self::start_with(plane, &[])
    }

    /// Starts one with further flags.
    pub fn start_with(plane: &ControlPlane, more: &[&str]) -> Result<Self> {
        let [port] = free_ports()?;
        let (address, log) = (format!("127.0.0.1:{port}"), format!("operator-{port}.log"));
        let (kubeconfig, operator) = (format!("KUBECONFIG={}", plane.kubeconfig("operator")), program("iorm-operator"));
        let start = ["env", &kubeconfig, &operator.to_string_lossy()];
        let flags =
            ["run", "--namespace=iorm-system", "--leader-elect", "--log-format=json", "--http-listen", &address];
        let daemon = Daemon::start(plane.folder.path(), &log, &[&start[..], &flags, more].concat())?;
        Ok(Self { daemon, log: plane.folder.path().join(log), address })
    }

    /// The body of a route that answers 200.
    pub fn get(&self, route: &str) -> Result<String> {
        http_get(&self.address, route).with_context(|| self.log())
    }

    /// The sum of the samples that start with `iorm_operator_` and then `prefix`; zero if there are none.
    pub fn metric(&self, prefix: &str) -> Result<f64> {
        let (text, prefix) = (self.get("/metrics")?, format!("iorm_operator_{prefix}"));
        let samples = text.lines().filter(|line| line.starts_with(&prefix));
        samples.map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<f64>()?)).sum()
    }

    /// The most memory that it has had resident, in MiB.
    pub fn peak_mebibytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.daemon.0.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("the operator has ended")?;
        Ok(peak.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }

    /// Sends it a signal, such as `STOP`.
    pub fn signal(&self, signal: &str) -> Result<()> {
        command::run("sh", &["-c", &format!("kill -{signal} {}", self.daemon.0.id())], "").map(drop)
    }

    /// Sends it SIGTERM, and checks that it exits with success.
    pub fn terminate(mut self) -> Result<()> {
        self.signal("TERM")?;
        ensure!(self.daemon.0.wait()?.success(), "{}", self.log());
        Ok(())
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}
