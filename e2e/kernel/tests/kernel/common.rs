//! What many tests do.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::Result;
pub use iorm_bound::MOST_EXCESS;
use iorm_kernel_tests::{Agent, Load, Recorder, Rig, Trace, Volume, WRITES, near, run, wait_for};
use iorm_linux::DeviceNumber;
use iorm_scratch::{Cgroup, LoopDevice, Process};

/// Low enough for an emulated machine on a busy host.
pub const LIMIT: f64 = 400.0;
/// How far a mean over a few seconds may be off. The benchmarks hold the agent to 5%.
pub const TOLERANCE: f64 = 0.15;
/// The time that a change gets before it is measured.
pub const SETTLE: f64 = 1.5;
/// When a measurement that starts at [`SETTLE`] ends.
pub const END: f64 = 4.0;

/// A rig with the tenant `acme` at [`LIMIT`].
pub fn acme(nodes: u8) -> Result<Rig> {
    let rig = Rig::new(nodes)?;
    set_limit(&rig, "acme", LIMIT)?;
    Ok(rig)
}

pub fn set_limit(rig: &Rig, tenant: &str, iops: f64) -> Result<()> {
    rig.tenant(tenant, &format!("limits: {{iops: {iops}}}"))
}

/// Edits `acme`'s limit, and waits until the agents have read it.
pub fn change_limit(rig: &Rig, agents: &[Agent], iops: f64) -> Result<()> {
    set_limit(rig, "acme", iops)?;
    agents.iter().try_for_each(|agent| wait_for("the edit", || Ok(agent.tenant("acme")?.limit.iops == Some(iops))))
}

/// Starts writers on all these volumes at the same moment.
pub fn write_to<'a>(volumes: impl IntoIterator<Item = &'a Volume>) -> Result<Vec<Load>> {
    let loads = volumes.into_iter().map(|volume| volume.fio(WRITES)).collect::<Result<Vec<_>>>()?;
    Ok(loads.into_iter().map(Load::started).collect())
}

/// Records from now until [`END`].
pub fn record<'a>(volumes: impl IntoIterator<Item = &'a Volume>) -> Result<Trace> {
    Recorder::start(volumes)?.finish_at(END)
}

/// Checks that these volumes together settle at `limit`.
pub fn settles_at<'a>(what: &str, volumes: impl IntoIterator<Item = &'a Volume>, limit: f64) -> Result<()> {
    near(what, record(volumes)?.total().rate(SETTLE, END), limit, TOLERANCE)
}

/// Limits writes as an administrator would, without iorm. `None` lifts every limit on that disk.
pub fn limit_by_hand(cgroup: &Cgroup, disk: DeviceNumber, iops: Option<u32>) -> Result<()> {
    let rules = match (cgroup.is_v2(), iops) {
        (true, Some(iops)) => vec![("io.max".to_owned(), format!("wiops={iops}"))],
        (true, None) => vec![("io.max".to_owned(), "rbps=max wbps=max riops=max wiops=max".to_owned())],
        (false, Some(iops)) => vec![("blkio.throttle.write_iops_device".to_owned(), iops.to_string())],
        (false, None) => ["read_bps", "read_iops", "write_bps", "write_iops"]
            .map(|cap| (format!("blkio.throttle.{cap}_device"), "0".to_owned()))
            .into(),
    };
    rules.iter().try_for_each(|(file, rule)| Ok(fs::write(cgroup.path().join(file), format!("{disk} {rule}"))?))
}

/// Whether one of the node's conditions is true.
pub fn holds(agent: &Agent, type_: &str) -> Result<bool> {
    Ok(agent.status()?.conditions.iter().any(|condition| condition.type_ == type_ && condition.status))
}

/// How long some work takes.
pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

pub fn wait_until_limited(cgroup: &Cgroup) -> Result<()> {
    wait_for(&format!("a limit on {}", cgroup.name()), || Ok(!cgroup.rules().is_empty()))
}

pub fn wait_until_unlimited(cgroup: &Cgroup) -> Result<()> {
    wait_for(&format!("the limit on {} to go", cgroup.name()), || Ok(cgroup.rules().is_empty()))
}

/// Starts a shell script in a cgroup.
pub fn shell(cgroup: &Cgroup, script: &str) -> Result<Process> {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).stdin(Stdio::null());
    Ok(cgroup.spawn(command)?)
}

/// Runs a shell script in a cgroup, to its successful end.
pub fn finish_shell(cgroup: &Cgroup, script: &str) -> Result<()> {
    let mut process = shell(cgroup, script)?;
    wait_for(script, || Ok(process.try_wait()?.is_some()))?;
    anyhow::ensure!(process.wait()?.success(), "failed: {script}");
    Ok(())
}

/// Makes so many partitions of 6 MiB each.
///
/// If sfdisk told the kernel of them, it would also sync every filesystem of the machine. Other tests' agents would
/// rightly take that for an outsider who waits, and lift their limits. partx also serves kernels that are built with no
/// parser for partition tables.
pub fn partition(disk: &LoopDevice, count: usize) -> Result<()> {
    let script = r#"printf "$2" | sfdisk --quiet --no-reread --no-tell-kernel $1; partx --update $1"#;
    run(Command::new("sh").args(["-ec", script, "sh"]).arg(disk.path()).arg(",6M\n".repeat(count))).map(drop)
}

/// Formats a volume's device and mounts it. The rig unmounts it.
pub fn mount_ext4(rig: &Rig, volume: &Volume) -> Result<PathBuf> {
    let folder = rig.folder().join(&volume.name);
    fs::create_dir(&folder)?;
    run(Command::new("mkfs.ext4").args(["-q", "-b4096", "-Elazy_itable_init=0"]).arg(volume.disk.path()))?;
    run(Command::new("mount").args(["-t", "ext4"]).arg(volume.disk.path()).arg(&folder))?;
    Ok(folder)
}
