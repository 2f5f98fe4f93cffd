//! Buffered writes on cgroup v2: nobody else waits long for them, and they stay limited.
//!
//! On Linux 6.12 a volume's own disk gets a bound. On 6.1, and on a shared filesystem, the flush is let through.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use iorm_kernel_tests::{Agent, Disk, QUANTUM_BYTES, Recorder, Rig, between, near, pause, program, run, wait_for};
use iorm_linux::bdi::{self, Bdi, DirtyLimits};
use iorm_scratch::Cgroup;

use crate::common::{finish_shell, shell};

const MIB: f64 = 1_048_576.0;

/// A cgroup with a folder on a filesystem that no other test uses.
struct Files {
    cgroup: Cgroup,
    mount: PathBuf,
    folder: PathBuf,
    disk: Disk,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    OwnExt4,
    /// With `nodioread_nolock`, each journal commit waits for all new data.
    SharedExt4,
    SharedXfs,
}

impl Files {
    /// Makes a tenant of this name, with so many MiB a second.
    fn new(rig: &Rig, name: &str, kind: Kind, mib: u32) -> Result<Self> {
        let disk = Disk::null_blk(&[("memory_backed", 1), ("irqmode", 0)])?;
        let mount = rig.folder().join(name);
        let script = match kind {
            Kind::OwnExt4 => "mkfs.ext4 -q -b4096 -J size=8 -N 1024 $1; mount -t ext4 $1 $2",
            Kind::SharedExt4 => "mkfs.ext4 -q -b4096 -J size=8 -N 1024 $1; mount -t ext4 -o nodioread_nolock $1 $2",
            Kind::SharedXfs => "modprobe xfs; mkfs.xfs -q $1; mount -t xfs $1 $2",
        };
        fs::create_dir(&mount)?;
        run(Command::new("sh").args(["-ec", script, "sh"]).arg(disk.path()).arg(&mount))?;
        let folder = if kind == Kind::OwnExt4 { mount.clone() } else { mount.join("claim") };
        fs::create_dir_all(&folder)?;
        let cgroup = rig.cgroup(name)?;
        rig.tenant(name, &format!("limits: {{throughput: {mib}Mi}}, sharedFilesystems: Enforce"))?;
        rig.bind(&format!("{name}-data"), 0, name, &cgroup, &folder, "Bulk")?;
        Ok(Self { cgroup, mount, folder, disk })
    }

    fn dd(&self, file: &str, mib: u32) -> String {
        format!("dd if=/dev/zero of={}/{file} bs=256k count={} 2>/dev/null", self.folder.display(), mib * 4)
    }

    /// The MiB that are dirty, and those whose writes have been submitted.
    fn backlog(&self) -> Result<[f64; 2]> {
        let text = fs::read_to_string(self.cgroup.path().join("memory.stat"))?;
        let mib = |key| iorm_linux::cgroup::parse::keyed(&text, key).unwrap_or(0) as f64 / MIB;
        Ok(["file_dirty", "file_writeback"].map(mib))
    }

    fn bdi(&self) -> Bdi {
        Bdi::of(Path::new(bdi::ROOT), self.disk.number())
    }

    fn can_be_bounded(&self) -> bool {
        self.folder == self.mount && self.bdi().limits().is_ok()
    }

    fn wait_until_bounded(&self) -> Result<()> {
        wait_for("a bound on dirty data", || Ok(!self.can_be_bounded() || self.bdi().limits()?.strict))
    }
}

impl Drop for Files {
    /// The rig would unmount it only after its disk has gone.
    fn drop(&mut self) {
        let _ = crate::common::limit_by_hand(&self.cgroup, self.disk.number(), None);
        let _ = run(Command::new("umount").arg("-l").arg(&self.mount));
    }
}

fn start(rig: &Rig, all: &[Files]) -> Result<Agent> {
    let agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(all.len())?;
    all.iter().try_for_each(Files::wait_until_bounded)?;
    Ok(agent)
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

/// What a process outside the tenant does.
#[derive(Clone, Copy, Debug)]
enum Outsider {
    /// As the node's `sync` does to each filesystem, and the unmount of a container's overlay to the one beneath it.
    Sync,
    Freeze,
    Fsync,
}

impl Outsider {
    fn act(self, mount: &Path) -> Result<()> {
        let script = match self {
            Self::Sync => return Ok(rustix::fs::syncfs(File::open(mount)?)?),
            Self::Freeze => "fsfreeze --freeze $1; fsfreeze --unfreeze $1",
            Self::Fsync => "dd if=/dev/zero of=$1/other bs=4k count=1 conv=fsync",
        };
        run(Command::new("sh").args(["-ec", script, "sh"]).arg(mount)).map(drop)
    }
}

#[test]
#[ignore = "needs the v2 guest"]
fn nobody_outside_the_tenant_waits_long_for_its_dirty_data() -> Result<()> {
    let cases = [
        (Kind::OwnExt4, Outsider::Sync),
        (Kind::OwnExt4, Outsider::Freeze),
        (Kind::SharedExt4, Outsider::Fsync),
        (Kind::SharedXfs, Outsider::Sync),
    ];
    let rig = Rig::new(1)?;
    let all = cases.iter().enumerate().map(|(index, (kind, _))| Files::new(&rig, &format!("t{index}"), *kind, 2));
    let all = all.collect::<Result<Vec<_>>>()?;
    let agent = start(&rig, &all)?;
    for (index, (files, (kind, outsider))) in all.iter().zip(cases).enumerate() {
        // Without a bound, all of it is dirty at once. The fsync puts it in the throttle's queue.
        let then = if kind == Kind::OwnExt4 { "" } else { "conv=fsync" };
        let _writer = shell(&files.cgroup, &format!("{} {then}", files.dd("data", 100)))?;
        wait_for("a backlog of dirty data", || {
            let [dirty, submitted] = files.backlog()?;
            Ok(match kind {
                Kind::OwnExt4 => dirty + submitted > if files.can_be_bounded() { 2.0 } else { 95.0 },
                _ => submitted > 50.0,
            })
        })?;
        let waited = seconds(|| outsider.act(&files.mount))?;
        between(&format!("seconds of {outsider:?} on {kind:?}"), waited, 0.0, 10.0)?;
        if files.can_be_bounded() {
            between("MiB dirty under a bound", files.backlog()?.iter().sum(), 0.0, 10.0)?;
        } else if !matches!(outsider, Outsider::Fsync) {
            pause(0.5);
            between("seconds of credit after it", agent.tenant(&format!("t{index}"))?.credit_seconds, -55.0, -25.0)?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn on_request_a_job_gets_little_page_cache_while_its_tenant_owes_for_a_flush() -> Result<()> {
    let rig = Rig::new(1)?;
    let files = Files::new(&rig, "acme", Kind::SharedXfs, 1)?;
    let mut agent = rig.start_agents_with(|_, agent| agent.flag("job-memory-high", "true"))?.remove(0);
    agent.wait_until_enforcing(1)?;
    let first = shell(&files.cgroup, &format!("{} conv=fsync", files.dd("first", 60)))?;
    wait_for("a backlog of dirty data", || Ok(files.backlog()?[1] > 50.0))?;
    Outsider::Sync.act(&files.mount)?;
    wait_for("the flush to be billed", || Ok(agent.tenant("acme")?.credit_seconds < -25.0))?;
    drop(first);

    let job = rig.cgroup("job")?;
    let is_slowed = || Ok::<_, anyhow::Error>(fs::read_to_string(job.path().join("memory.high"))? != "max\n");
    rig.bind("job-data", 0, "acme", &job, &files.folder, "Bulk")?;
    wait_for("a memory.high", is_slowed)?;
    let _second = shell(&job, &files.dd("second", 60))?;
    pause(4.0);
    let written = fs::metadata(files.folder.join("second"))?.len() as f64 / MIB;
    between("MiB that the next Job has written after 4 s", written, 1.0, 25.0)?;

    agent.terminate()?;
    assert!(!is_slowed()?);
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_tenants_own_fsync_and_sync_stay_limited() -> Result<()> {
    let rig = Rig::new(1)?;
    let all = [("a", Kind::OwnExt4), ("b", Kind::OwnExt4), ("c", Kind::SharedXfs)];
    let all = all.into_iter().map(|(name, kind)| Files::new(&rig, name, kind, 2)).collect::<Result<Vec<_>>>()?;
    let _agent = start(&rig, &all)?;
    std::thread::scope(|scope| {
        let threads = [" conv=fsync", "; sync -f data", "; sync -f data"].into_iter().zip(&all).map(|(then, files)| {
            let script = format!("cd {}; {}{then}", files.folder.display(), files.dd("data", 30));
            scope.spawn(move || seconds(|| finish_shell(&files.cgroup, &script)))
        });
        let threads: Vec<_> = threads.collect();
        threads.into_iter().try_for_each(|thread| between("seconds for 30 MiB", thread.join().unwrap()?, 12.0, 20.0))
    })
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_steady_writer_under_a_bound_gets_its_limit_and_outlives_the_agent() -> Result<()> {
    let rig = Rig::new(1)?;
    let all = [Files::new(&rig, "small", Kind::OwnExt4, 4)?, Files::new(&rig, "unlimited", Kind::OwnExt4, 4)?];
    if !all[0].can_be_bounded() {
        // Before Linux 6.2 there is no bound, and `a_buffered_writer_with_little_memory` has what holds there.
        return Ok(());
    }
    fs::write(all[0].cgroup.path().join("memory.max"), "24M")?;
    let mut agent = start(&rig, &all)?;
    let writers = all.iter().map(|files| shell(&files.cgroup, &files.dd("data", 400))).collect::<Result<Vec<_>>>()?;
    // Writeback comes in rounds of up to 1.6 s of the limit. The stretch is long enough that one round is 7% of it.
    let trace = Recorder::of_disks(all.iter().map(|files| files.disk.number()).collect())?.finish_at(27.0)?;
    for disk in trace.disks() {
        near("MiB a second", disk.rate(3.0, 27.0) * QUANTUM_BYTES / MIB, 4.0, 0.1)?;
    }

    agent.kill();
    drop(writers);
    // Ending a process lifts its cgroup's limits.
    fs::write(all[0].cgroup.path().join("io.max"), format!("{} wbps=4000000", all[0].disk.number()))?;
    finish_shell(&all[0].cgroup, &all[0].dd("more", 28))?;
    assert!(fs::read_to_string(all[0].cgroup.path().join("memory.events"))?.contains("\noom_kill 0\n"));
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn alone_a_writer_far_under_its_limit_is_not_slowed() -> Result<()> {
    let rig = Rig::new(1)?;
    let all = [Files::new(&rig, "acme", Kind::OwnExt4, 50)?];
    let _agent = start(&rig, &all)?;
    let free = Files::new(&rig, "free", Kind::OwnExt4, 50)?;
    rig.remove("free")?;
    wait_for("the other disk to be free", || Ok(free.bdi().limits().is_err() || !free.bdi().limits()?.strict))?;
    let mut times = [Vec::new(), Vec::new()];
    for round in 0..5 {
        for (times, files) in times.iter_mut().zip([&all[0], &free]) {
            times.push(seconds(|| {
                anyhow::ensure!(shell(&files.cgroup, &files.dd(&format!("f{round}"), 12))?.wait()?.success());
                Ok(())
            })?);
        }
    }
    let [governed, free] = times.map(|times| iorm_kernel_tests::percentile(times, 50));
    between("the median time for 12 MiB, over that with no limit", governed / free, 0.0, 1.5)
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_bound_goes_with_its_tenant_after_a_crash_too_and_others_settings_stay() -> Result<()> {
    let rig = Rig::new(1)?;
    let names = ["deleted", "crashed", "released"];
    let all = names.into_iter().map(|name| Files::new(&rig, name, Kind::OwnExt4, 2)).collect::<Result<Vec<_>>>()?;
    if !all[0].can_be_bounded() {
        return Ok(());
    }
    let foreign = Files::new(&rig, "foreign", Kind::OwnExt4, 2)?;
    let theirs = DirtyLimits { max_ratio: 50_000, ..DirtyLimits::DEFAULT };
    foreign.bdi().set_limits(theirs, DirtyLimits::DEFAULT)?;
    let mut agent = rig.start_agents()?.remove(0);
    all.iter().try_for_each(Files::wait_until_bounded)?;
    let unbounded = |files: &Files| wait_for("the bound to go", || Ok(files.bdi().limits()? == DirtyLimits::DEFAULT));

    rig.remove("deleted")?;
    unbounded(&all[0])?;
    agent.kill();
    rig.remove("crashed")?;
    assert!(all[1].bdi().limits()?.strict);
    agent.start()?;
    unbounded(&all[1])?;

    agent.terminate()?;
    assert!(all[2].bdi().limits()?.strict);
    run(Command::new(program("iorm-agent")).args(["release", "--state-dir"]).arg(agent.state_dir()))?;
    assert_eq!([all[2].bdi().limits()?, foreign.bdi().limits()?], [DirtyLimits::DEFAULT, theirs]);
    Ok(())
}
