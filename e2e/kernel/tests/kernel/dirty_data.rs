//! Buffered writes on cgroup v2: nobody else waits long for them, and they stay limited.
//!
//! On Linux 6.12 a volume's own disk gets a bound. On 6.1, and on a shared filesystem, the flush is let through.

use std::fs;
use std::process::Command;

use anyhow::Result;
use iorm_agent_api::status::condition;
use iorm_kernel_tests::files::{Files, Kind, MIB};
use iorm_kernel_tests::{Agent, QUANTUM_BYTES, Recorder, Rig, between, near, pause, program, run, wait_for};
use iorm_linux::bdi::DirtyLimits;

use crate::common::{finish_shell, holds, seconds, shell};

fn start(rig: &Rig, all: &[Files]) -> Result<Agent> {
    let agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(all.len())?;
    all.iter().try_for_each(Files::wait_until_bounded)?;
    Ok(agent)
}

fn wait_until_unbounded(files: &Files) -> Result<()> {
    wait_for("the bound to go", || Ok(files.bdi().limits()? == DirtyLimits::DEFAULT))
}

/// What a process outside the tenant does.
#[derive(Clone, Copy, Debug)]
enum Outsider {
    Sync,
    Freeze,
    Fsync,
}

impl Outsider {
    fn act(self, files: &Files) -> Result<()> {
        let script = match self {
            Self::Sync => return files.sync(),
            Self::Freeze => "fsfreeze --freeze $1; fsfreeze --unfreeze $1",
            Self::Fsync => "dd if=/dev/zero of=$1/other bs=4k count=1 conv=fsync",
        };
        run(Command::new("sh").args(["-ec", script, "sh"]).arg(&files.mount)).map(drop)
    }
}

#[test]
#[ignore = "needs the v2 guest"]
fn nobody_outside_the_tenant_waits_long_for_its_dirty_data() -> Result<()> {
    let cases = [
        (Kind::OwnExt4, Outsider::Sync),
        (Kind::OwnExt4, Outsider::Freeze),
        (Kind::SharedOrderedExt4, Outsider::Fsync),
        (Kind::SharedXfs, Outsider::Sync),
    ];
    let rig = Rig::new(1)?;
    let all = cases
        .iter()
        .enumerate()
        .map(|(index, (kind, _))| Files::new(&rig, &format!("t{index}"), *kind, "throughput: 2Mi"));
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
        let waited = seconds(|| outsider.act(files))?;
        let most = if kind == Kind::OwnExt4 { 10.0 } else { 2.0 };
        between(&format!("seconds of {outsider:?} on {kind:?}"), waited, 0.0, most)?;
        if files.can_be_bounded() {
            between("MiB dirty under a bound", files.backlog()?.iter().sum(), 0.0, 10.0)?;
        } else if !matches!(outsider, Outsider::Fsync) {
            pause(0.5);
            between("seconds of credit after it", agent.tenant(&format!("t{index}"))?.credit_seconds, -52.0, -43.0)?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_tenants_own_fsync_and_sync_stay_limited() -> Result<()> {
    let rig = Rig::new(1)?;
    let all = [("a", Kind::OwnExt4), ("b", Kind::OwnExt4), ("c", Kind::SharedXfs)];
    let all = all
        .into_iter()
        .map(|(name, kind)| Files::new(&rig, name, kind, "throughput: 2Mi"))
        .collect::<Result<Vec<_>>>()?;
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
    let limits = [("small", "throughput: 4Mi"), ("unlimited", "throughput: 4Mi"), ("slow", "iops: 40")];
    let all = limits.into_iter().map(|(name, limits)| Files::new(&rig, name, Kind::OwnExt4, limits));
    let all = all.collect::<Result<Vec<_>>>()?;
    if !all[0].can_be_bounded() {
        // Before Linux 6.2 there is no bound, and `a_buffered_writer_with_little_memory` has what holds there.
        return Ok(());
    }
    fs::write(all[0].cgroup.path().join("memory.max"), "24M")?;
    let mut agent = start(&rig, &all)?;
    let plain = all[2].bdi().limits()?;
    let writers = all.iter().map(|files| shell(&files.cgroup, &files.dd("data", 400))).collect::<Result<Vec<_>>>()?;
    // Writeback comes in rounds of up to 1.6 s of the limit. The stretch is long enough that one round is 7% of it.
    let trace = Recorder::of_disks(all.iter().map(|files| files.disk.number()).collect())?.finish_at(27.0)?;
    for disk in trace.disks().take(2) {
        near("MiB a second", disk.rate(3.0, 27.0) * QUANTUM_BYTES / MIB, 4.0, 0.1)?;
    }
    // What the slow writer gets by this takes minutes to tell, and is measured by `iorm-bench slow-writer`.
    let widened = f64::from(all[2].bdi().limits()?.max_ratio) / f64::from(plain.max_ratio);
    between("the slow writer's bound, over its first", widened, 4.0, 24.0)?;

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
    let all = [Files::new(&rig, "acme", Kind::OwnExt4, "throughput: 50Mi")?];
    let _agent = start(&rig, &all)?;
    let free = Files::new(&rig, "free", Kind::OwnExt4, "throughput: 50Mi")?;
    rig.remove("free")?;
    wait_for("the other disk to be free", || Ok(!free.can_be_bounded() || !free.bdi().limits()?.strict))?;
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
    let all = names
        .into_iter()
        .map(|name| Files::new(&rig, name, Kind::OwnExt4, "throughput: 2Mi"))
        .collect::<Result<Vec<_>>>()?;
    if !all[0].can_be_bounded() {
        return Ok(());
    }
    let foreign = Files::new(&rig, "foreign", Kind::OwnExt4, "throughput: 2Mi")?;
    let theirs = DirtyLimits { max_ratio: 50_000, ..DirtyLimits::DEFAULT };
    foreign.bdi().set_limits(theirs, DirtyLimits::DEFAULT)?;
    let mut agent = rig.start_agents()?.remove(0);
    all.iter().try_for_each(Files::wait_until_bounded)?;

    rig.remove("deleted")?;
    wait_until_unbounded(&all[0])?;
    agent.kill();
    rig.remove("crashed")?;
    assert!(all[1].bdi().limits()?.strict);
    agent.start()?;
    wait_until_unbounded(&all[1])?;

    agent.terminate()?;
    assert!(all[2].bdi().limits()?.strict);
    run(Command::new(program("iorm-agent")).args(["release", "--state-dir"]).arg(agent.state_dir()))?;
    assert_eq!([all[2].bdi().limits()?, foreign.bdi().limits()?], [DirtyLimits::DEFAULT, theirs]);
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn alone_a_bound_goes_with_its_tenant_after_the_state_folder_is_lost() -> Result<()> {
    let rig = Rig::new(1)?;
    let all = ["before", "after"].map(|name| Files::new(&rig, name, Kind::OwnExt4, "throughput: 2Mi"));
    let all = all.into_iter().collect::<Result<Vec<_>>>()?;
    if !all[0].can_be_bounded() {
        return Ok(());
    }
    let mut agent = start(&rig, &all)?;
    agent.kill();
    fs::remove_dir_all(agent.state_dir())?;
    rig.remove("before")?;
    agent.start()?;
    wait_until_unbounded(&all[0])?;
    assert!(all[1].bdi().limits()?.strict);
    rig.remove("after")?;
    wait_until_unbounded(&all[1])
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_bound_that_cannot_be_written_whole_is_reported_and_the_flush_is_let_through_instead() -> Result<()> {
    let rig = Rig::new(1)?;
    let files = Files::new(&rig, "acme", Kind::OwnExt4, "throughput: 2Mi")?;
    if !files.can_be_bounded() {
        return Ok(());
    }
    // The mount goes with the disk's folder.
    let read_only = "mount --bind $1 $1; mount -o remount,bind,ro $1";
    run(Command::new("sh").args(["-ec", read_only, "sh"]).arg(files.bdi_file("min_ratio_fine")))?;
    let agent = rig.start_agents()?.remove(0);
    wait_for("the condition", || Ok(!holds(&agent, condition::DIRTY_DATA)?))?;
    assert_eq!(files.bdi().limits()?, DirtyLimits::DEFAULT);

    finish_shell(&files.cgroup, &files.dd("data", 40))?;
    between("seconds of an outsider's sync", seconds(|| files.sync())?, 0.0, 10.0)?;
    wait_for("a memory.high", || Ok(fs::read_to_string(files.cgroup.path().join("memory.high"))? != "max\n"))
}
