//! A limit must not hold a pod or its volume hostage. Left in place, a limit of 20 IOPS would take over four minutes
//! to flush the data that these pods leave behind.

use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::wait::{self, TIMEOUT_FLAG};
use crate::{Disk, Pod, Scenario, Volume};

const LIMIT: u32 = 20;
const DIRTY_MIB: u64 = 40;
const DEADLINE: Duration = Duration::from_secs(30);
const NAME: &str = "dirty";

/// Cases start their pods together but end them one at a time, or the deadline would time an emulated node's processor.
static NODE: RwLock<()> = RwLock::new(());

/// How the pod ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It is deleted, and exits at once.
    Deleted,
    /// It is deleted while a process waits in fsync, which no signal interrupts. Its grace period is 5 s.
    KilledInFsync,
    /// It belongs to a Job, and exits by itself.
    JobFinishes,
}

/// Leaves 40 MiB dirty on an ext4 volume under a limit of 20 IOPS, and ends the pod. Fails unless, within 30 s, the
/// pod is gone (or its Job is complete) and the last unmount is done with all the data on the disk.
///
/// `volume` is a claim on `disk`, on a cgroup v2 node. This creates the scenario's tenant. Pods start slowly
/// on an emulated node, so give each case its own scenario and run them with [`wait::in_parallel`].
pub fn expect_release(scenario: &Scenario, disk: &Disk, volume: &Volume, ending: Ending) -> Result<()> {
    // Under a bound, the pod would take minutes to write that much, and leave next to nothing behind.
    disk.without_dirty_bound(|| leave_dirty_data_and_end(scenario, disk, volume, ending))
}

fn leave_dirty_data_and_end(scenario: &Scenario, disk: &Disk, volume: &Volume, ending: Ending) -> Result<()> {
    let starting = NODE.read().unwrap_or_else(PoisonError::into_inner);
    scenario.tenant(LIMIT)?;
    let pod = start(scenario, volume, ending)?;
    disk.await_limit()?;
    drop(starting);

    let _alone = NODE.write().unwrap_or_else(PoisonError::into_inner);
    let before = disk.bytes()?;
    let flushed_mib = || Ok::<_, anyhow::Error>((disk.bytes()? - before) >> 20);
    scenario.exec(&pod, &format!("dd if=/dev/zero of=/data/file bs=1M count={DIRTY_MIB}"))?;
    if ending == Ending::KilledInFsync {
        let fsync = "dd if=/dev/null of=/data/file conv=notrunc,fsync";
        scenario.exec(
            &pod,
            &format!("{fsync} >/dev/null 2>&1 & until grep -q 'State:.D' /proc/$!/status; do sleep 1; done"),
        )?;
    }
    let early = flushed_mib()?;
    ensure!(early < DIRTY_MIB / 2, "{early} MiB reached the disk while the pod ran, so the limit did not bind");

    let start = Instant::now();
    let ended = end(scenario, &pod, ending).map(|()| start.elapsed())?;
    disk.await_unmounted()?;
    let released = start.elapsed();

    println!("{}: the pod ended after {ended:.1?}, and its volume was free after {released:.1?}", scenario.name);
    let flushed = flushed_mib()?;
    ensure!(flushed >= DIRTY_MIB, "only {flushed} of {DIRTY_MIB} MiB reached the disk");
    ensure!(released <= DEADLINE, "{ending:?}: the pod ended after {ended:.1?}, its volume after {released:.1?}");
    Ok(())
}

/// Returns the pod's name.
fn start(scenario: &Scenario, volume: &Volume, ending: Ending) -> Result<String> {
    let pod = Pod::idle(NAME, volume);
    if ending != Ending::JobFinishes {
        scenario.start(&pod)?;
        return Ok(pod.name);
    }
    scenario.apply(pod.job())?;
    let selector = format!("--selector=job-name={NAME}");
    let name = wait::until("the Job has a pod", || {
        scenario.kubectl(&["get", "pods", &selector, "--output=jsonpath={.items[0].metadata.name}"])
    })?;
    scenario.await_running(&name)?;
    Ok(name)
}

fn end(scenario: &Scenario, pod: &str, ending: Ending) -> Result<()> {
    if ending == Ending::JobFinishes {
        // The container may take this command with it as it exits; the Job's condition tells whether it worked.
        let _ = scenario.exec(pod, "kill 1");
        scenario.kubectl(&["wait", "--for=condition=Complete", TIMEOUT_FLAG, &format!("job/{NAME}")]).map(drop)
    } else {
        scenario.kubectl(&["delete", "pod", pod, TIMEOUT_FLAG]).map(drop)
    }
}
