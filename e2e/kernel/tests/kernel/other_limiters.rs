//! Something else, such as a CSI driver, limits the same cgroup on the same disk.

use anyhow::Result;
use iorm_kernel_tests::{Load, Rig, between, near, throttle, wait_for};

use crate::common::*;

#[test]
fn the_lower_limit_binds_in_either_order_and_the_others_is_left_behind() -> Result<()> {
    // The tenant's limit, the other's, and whether that is there first.
    const CASES: [(f64, u32, bool); 4] =
        [(200.0, 1000, true), (200.0, 1000, false), (2000.0, 100, true), (2000.0, 100, false)];
    let rig = Rig::new(1)?;
    let mut volumes = Vec::new();
    for (index, (ours, ..)) in CASES.into_iter().enumerate() {
        set_limit(&rig, &format!("t{index}"), ours)?;
        volumes.push(rig.volume(&format!("t{index}"), 0)?);
    }
    let write_theirs = |when: bool| {
        let mut cases = volumes.iter().zip(CASES).filter(|(_, (.., first))| *first == when);
        cases.try_for_each(|(volume, (_, theirs, _))| throttle(&volume.cgroup, volume.number(), "riops", theirs))
    };
    write_theirs(true)?;
    let mut agent = rig.start_agents()?.remove(0);
    agent.wait_until_enforcing(4)?;
    let loads = volumes.iter().map(|volume| volume.fio("rw=randread iodepth=4")).collect::<Result<Vec<_>>>()?;
    let _loads: Vec<_> = loads.into_iter().map(Load::started).collect();
    wait_for("pacing", || Ok(agent.tenant("t1")?.volumes[0].paced && agent.tenant("t3")?.usage.iops > 200.0))?;
    write_theirs(false)?;
    let is_recorded =
        || Ok(std::fs::read_to_string(agent.state_dir().join("other-limits.json"))?.matches("cgroup").count() == 4);
    wait_for("the other's limits to be noticed", is_recorded)?;

    let trace = record(&volumes)?;
    for (index, (ours, theirs, first)) in CASES.into_iter().enumerate() {
        let lower = ours.min(theirs.into());
        near(
            &format!("under {ours} and {theirs}, first: {first}"),
            trace.disk(index).rate(SETTLE, END),
            lower,
            TOLERANCE,
        )?;
        let tenant = agent.tenant(&format!("t{index}"))?;
        between("the bill, over the rate", tenant.usage.iops / lower, 0.5, 1.5)?;
        assert!(tenant.volumes[0].enforced);
    }
    wait_for("the cause", || Ok(agent.tenant("t3")?.volumes[0].throttled_by.as_deref() == Some("OtherLimit")))?;

    agent.kill();
    volumes.iter().try_for_each(|volume| rig.remove(&volume.name))?;
    agent.start()?;
    for (volume, (_, theirs, _)) in volumes.iter().zip(CASES) {
        let alone = rig.cgroup(&format!("alone-{}", volume.name))?;
        throttle(&alone, volume.number(), "riops", theirs)?;
        wait_for("the other's limit alone", || Ok(volume.cgroup.rules() == alone.rules()))?;
    }
    Ok(())
}

#[test]
fn what_a_volume_cannot_use_under_the_others_limit_goes_to_the_tenants_other_volumes() -> Result<()> {
    let rig = acme(1)?;
    let volumes = [rig.volume("acme", 0)?, rig.volume("acme", 0)?];
    throttle(&volumes[0].cgroup, volumes[0].number(), "wbps", 100 * 8192)?;
    let _agents = rig.start_agents()?;
    let _loads = write_to(&volumes)?;
    let trace = record(&volumes)?;
    near("under the other's limit", trace.disk(0).rate(SETTLE, END), 100.0, TOLERANCE)?;
    near("both volumes", trace.total().rate(SETTLE, END), LIMIT, TOLERANCE)
}
