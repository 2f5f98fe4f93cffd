//! Disks that cannot do what is asked of them.

use anyhow::Result;
use iorm_kernel_tests::neighbour::{self, Case};
use iorm_kernel_tests::{Disk, Load, Rig, between, pause, wait_for};

use crate::common::*;

/// A write of a limit waits for a frozen queue: every write on Linux 6.1, and a disk's first on later kernels. So one
/// disk freezes while it is paced, and another before it is bound. Elsewhere than in the guest, the loop devices might have
/// had a limit before, and would keep the new size of their queues.
#[test]
#[ignore = "needs the v2 guest"]
fn a_disk_whose_queue_is_frozen_does_not_stall_the_control_of_another() -> Result<()> {
    let rig = acme(1)?;
    set_limit(&rig, "stuck", 100.0)?;
    let (paced, late) = (Disk::served(&rig)?, Disk::served(&rig)?);
    let (paced_cgroup, late_cgroup, other) = (rig.cgroup("paced")?, rig.cgroup("late")?, rig.cgroup("other")?);
    rig.bind("paced", 0, "stuck", &paced_cgroup, paced.path(), "Bulk")?;
    let healthy = rig.volume("acme", 0)?;
    let agents = rig.start_agents()?;
    let _loads = [
        healthy.start_fio("")?,
        Load::fio(&paced_cgroup, paced.path(), "")?.started(),
        Load::fio(&other, paced.path(), "iodepth=1 rate_iops=20")?.started(),
        Load::fio(&other, late.path(), "iodepth=1 rate_iops=20")?.started(),
    ];
    pause(1.0);

    // To resize a queue the kernel freezes it, and waits for the requests in flight.
    let mut waiters = Vec::new();
    let hangs = [paced.hang()?, late.hang()?];
    pause(0.5);
    for disk in [&paced, &late] {
        waiters.push(shell(&other, &format!("echo 64 >/sys/dev/block/{}/queue/nr_requests", disk.number()))?);
    }
    pause(0.5);
    rig.bind("late", 0, "stuck", &late_cgroup, late.path(), "Bulk")?;
    waiters.push(shell(&other, &format!("echo {} wiops=500 >{}/io.max", late.number(), other.path().display()))?);
    pause(1.0);

    change_limit(&rig, &agents, LIMIT / 2.0)?;
    settles_at("the healthy disk, after an edit", [&healthy], LIMIT / 2.0)?;
    for waiter in &mut waiters {
        assert_eq!(waiter.try_wait()?, None, "the queues were to be frozen, and a limit write blocked");
    }

    drop(hangs);
    wait_until_limited(&late_cgroup)?;
    wait_for("the disks to be governed again", || {
        Ok(agents[0].tenant("stuck")?.volumes.iter().filter(|volume| volume.enforced).count() == 2)
    })
}

#[test]
fn a_latency_target_that_the_disk_cannot_meet_is_reported_and_starves_nobody() -> Result<()> {
    let outcome = neighbour::run(&Rig::new(1)?, Case::Unreachable, 3.0, neighbour::Alone::Never)?;
    assert_eq!(outcome.target_state(), Some("Unreachable"));
    between("the other tenant's part of the disk", outcome.noisy_part(&outcome.judged), 0.25, f64::INFINITY)
}
