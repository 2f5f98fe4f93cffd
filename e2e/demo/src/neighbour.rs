//! The demo's second scene: a quiet reader on each of four slow disks, three of which also have a noisy one.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result};
use iorm_linux::DeviceNumber;
use iorm_scratch::{Cgroup, DiskCounters, Process, Scratch};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::load::set_rate;
use super::slow_disk::SlowDisk;
use super::{Args, agents};

/// The noisy reader's limit, which is about half of what the disk does.
pub const LIMIT: u32 = 220;
/// The quiet reader's rate. It is a prime, so that its reads meet every part of a time slice.
pub const QUIET_RATE: u32 = 47;
/// How long the latencies are collected.
pub const MEASURED: Duration = Duration::from_secs(8);
/// Long enough to spend the burst.
const SETTLE: Duration = Duration::from_secs(2);

/// Who shares a disk with the quiet reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Neighbour {
    None,
    Unlimited,
    FixedCap,
    Governed,
}

/// What was measured on one disk.
pub struct Row {
    pub neighbour: Neighbour,
    pub quiet_p99_millis: f64,
    pub noisy_rate: f64,
}

/// Fields are dropped in order: processes first, and what they use after them.
pub struct Scene {
    agent: Process,
    disks: Vec<SharedDisk>,
    _cgroups: [Cgroup; 2],
    scratch: Scratch,
}

struct SharedDisk {
    neighbour: Neighbour,
    latencies: Receiver<f64>,
    quiet: Process,
    noisy: Process,
    _noisy_cgroup: Cgroup,
    number: DeviceNumber,
    _disk: SlowDisk,
}

impl Scene {
    /// Makes everything and starts the programs, with no load yet.
    pub fn prepare(args: &Args) -> Result<Self> {
        let scratch = Scratch::create(&args.cgroup_root).context("write access to the cgroup tree is missing")?;
        let (daemons, quiet_cgroup) = (scratch.cgroup().child("agents")?, scratch.cgroup().child("quiet")?);
        let mut manifests = agents::manifest("StorageTenant", "noisy", &json!({"limits": {"iops": LIMIT}}));
        let mut disks = Vec::new();
        for neighbour in [Neighbour::None, Neighbour::Unlimited, Neighbour::FixedCap, Neighbour::Governed] {
            let disk = SlowDisk::start(scratch.folder(), &daemons).context("no slow disk can be made")?;
            let number = DeviceNumber::from_raw(disk.device.metadata()?.rdev());
            let cgroup = scratch.cgroup().child(&format!("noisy-{}", disks.len()))?;
            match neighbour {
                Neighbour::FixedCap if cgroup.is_v2() => {
                    fs::write(cgroup.path().join("io.max"), format!("{number} riops={LIMIT}"))?;
                }
                Neighbour::FixedCap => {
                    fs::write(cgroup.path().join("blkio.throttle.read_iops_device"), format!("{number} {LIMIT}"))?;
                }
                Neighbour::Governed => {
                    let spec = json!({"node": "n0", "tenant": "noisy", "cgroup": cgroup.name(), "path": disk.path});
                    manifests += &agents::manifest("VolumeBinding", "noisy-data", &spec);
                }
                Neighbour::None | Neighbour::Unlimited => {}
            }
            let noisy = reader(&cgroup, &disk, &["--depth=32"])?;
            let mut quiet = reader(&quiet_cgroup, &disk, &["--depth=1", "--latencies"])?;
            let lines = BufReader::new(quiet.stdout.take().context("a load has no output")?).lines();
            let (sender, latencies) = mpsc::channel();
            std::thread::spawn(move || {
                lines.map_while(|line| line.ok()?.parse().ok()).try_for_each(|x| sender.send(x))
            });
            disks.push(SharedDisk { neighbour, latencies, quiet, noisy, _noisy_cgroup: cgroup, number, _disk: disk });
        }
        agents::write_manifests(scratch.folder(), &manifests)?;
        let agent = daemons.spawn(agents::command(scratch.folder(), 0, 1, args)?)?;
        Ok(Self { agent, disks, _cgroups: [daemons, quiet_cgroup], scratch })
    }

    /// Runs the loads, and measures them.
    pub async fn perform(mut self) -> Result<Vec<Row>> {
        agents::wait_until_ready(self.scratch.folder(), 0, 1, &mut self.agent).await?;
        for disk in &mut self.disks {
            set_rate(&mut disk.quiet, QUIET_RATE.into())?;
            set_rate(&mut disk.noisy, if disk.neighbour == Neighbour::None { 0.0 } else { f64::INFINITY })?;
        }
        sleep(SETTLE).await;
        let take = |disk: &SharedDisk| Ok((disk.latencies.try_iter().collect(), DiskCounters::read(disk.number)?));
        let take_all = || self.disks.iter().map(take).collect::<Result<Vec<(Vec<f64>, _)>>>();
        let (start, before) = (Instant::now(), take_all()?);
        sleep(MEASURED).await;
        let (seconds, after) = (start.elapsed().as_secs_f64(), take_all()?);

        let mut rows = Vec::new();
        for (disk, ((_, before), (mut latencies, after))) in self.disks.iter().zip(before.into_iter().zip(after)) {
            latencies.sort_by(f64::total_cmp);
            let quiet_p99_millis = *latencies.get(latencies.len() * 99 / 100).context("a quiet reader has ended")?;
            let noisy = (after.requests - before.requests).saturating_sub(latencies.len() as u64);
            rows.push(Row { neighbour: disk.neighbour, quiet_p99_millis, noisy_rate: noisy as f64 / seconds });
        }
        Ok(rows)
    }
}

fn reader(cgroup: &Cgroup, disk: &SlowDisk, flags: &[&str]) -> Result<Process> {
    let mut command = agents::program("iorm-demo")?;
    command.arg("load").arg(&disk.path).arg("--reads=100").args(flags);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    Ok(cgroup.spawn(command)?)
}
