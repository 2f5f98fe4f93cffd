//! fio, started and stopped at precise moments.
//!
//! fio takes a good part of a second to come up. So it stops itself just before its first request, and from then on
//! SIGCONT and SIGSTOP turn it on and off.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use iorm_scratch::{Cgroup, Process};
use rustix::process::Signal;
use serde_json::Value;

use crate::{Clock, Requests, wait_for};

/// The default load: direct random writes of 8 KiB at depth 16, as fast as they are let through.
pub const WRITES: &str = "rw=randwrite bs=8k iodepth=16";
const COMMON: &str = "thread ioengine=libaio direct=1 time_based runtime=1d norandommap randrepeat=0 disk_util=0";
/// fio drains its queue whenever its log must grow, so the log starts large.
const LOGGED: &str =
    "write_lat_log=log log_unix_epoch=1 log_entries=262144 disable_slat=1 disable_clat=1 clocksource=clock_gettime";

/// One fio process. It is killed when dropped.
#[derive(Debug)]
pub struct Load {
    process: Process,
    folder: std::path::PathBuf,
    interrupted: bool,
}

impl Load {
    /// Prepares fio on a device or file, paused. `options` are fio's, without dashes, and override [`WRITES`].
    ///
    /// With `rate_iops`, fio makes up for any later pause when it is resumed.
    pub fn fio(cgroup: &Cgroup, target: &Path, options: &str) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("fio").tempdir_in(crate::rig::folder_of(cgroup))?.keep();
        let mut command = Command::new("fio");
        command.args(["--max-jobs=4", "--eta=never", "--output-format=json", "--output=report", "--name=load"]);
        command.arg(format!("--filename={}", target.display())).arg("--exec_prerun=kill -STOP $PPID");
        command.args([COMMON, WRITES, options].join(" ").split_whitespace().map(|option| format!("--{option}")));
        command.current_dir(&folder).stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(fs::File::create(folder.join("errors"))?);
        let mut load = Self { process: cgroup.spawn(command)?, folder, interrupted: false };
        let stat = format!("/proc/{}/stat", load.process.id());
        wait_for("fio to come up", || Ok(!load.is_alive() || fs::read_to_string(&stat)?.contains(") T ")))?;
        ensure!(load.is_alive(), "fio {options}: {}", fs::read_to_string(load.folder.join("errors"))?);
        Ok(load)
    }

    /// Like [`Self::fio`], with a log of every request for [`Self::requests`].
    pub fn logged(cgroup: &Cgroup, target: &Path, options: &str) -> Result<Self> {
        Self::fio(cgroup, target, &format!("{LOGGED} {options}"))
    }

    /// Resumes it, for chaining.
    #[must_use]
    pub fn started(mut self) -> Self {
        self.resume();
        self
    }

    /// Lets it issue requests.
    pub fn resume(&mut self) {
        self.process.signal(Signal::CONT);
    }

    /// Stops it from issuing requests. Those that are queued still complete.
    pub fn pause(&mut self) {
        self.process.signal(Signal::STOP);
    }

    /// Sends `kill -9`, and does not wait.
    pub fn kill(&mut self) {
        self.process.signal(Signal::KILL);
    }

    /// Whether it has yet to exit.
    pub fn is_alive(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(None))
    }

    /// Asks it to end in good order, and does not wait.
    pub fn interrupt(&mut self) {
        if !std::mem::replace(&mut self.interrupted, true) {
            self.process.signal(Signal::INT);
            self.resume();
        }
    }

    /// Ends a load from [`Self::logged`], and returns its requests with their times on this clock.
    pub fn requests(self, clock: Clock) -> Result<Requests> {
        let log = self.folder.join("log_lat.1.log");
        self.finish()?;
        Requests::from_fio_log(&fs::read_to_string(log)?, clock)
    }

    /// Ends it in good order, which needs its queued requests to complete, and returns fio's report of the job.
    pub fn finish(mut self) -> Result<Value> {
        self.interrupt();
        wait_for("fio's last requests to complete", || Ok(!self.is_alive()))?;
        let text = fs::read_to_string(self.folder.join("report"))?;
        // fio puts notices before the JSON.
        let json = &text[text.find("{\n").context("fio wrote no report")?..];
        let report: Value = serde_json::Deserializer::from_str(json).into_iter().next().context("empty report")??;
        let job = report["jobs"][0].clone();
        ensure!(job["error"] == 0, "fio failed with error {}", job["error"]);
        Ok(job)
    }
}
