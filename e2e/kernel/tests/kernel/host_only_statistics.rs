//! Statistics that no healthy kernel prints, staged in a folder that looks like a cgroup tree.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use iorm_kernel_tests::{between, pause, wait_for};

use crate::common::*;

#[test]
fn odd_statistics_rows_are_skipped_and_one_sample_causes_bounded_debt() -> Result<()> {
    let rig = acme(1)?;
    let volume = rig.volume("acme", 0)?;
    let tree = rig.folder().join("tree");
    let cgroup = tree.join(volume.cgroup.name().trim_start_matches('/'));
    fs::create_dir_all(&cgroup)?;
    fs::write(tree.join("cgroup.controllers"), "io\n")?;
    for (file, text) in [("io.max", ""), ("cgroup.procs", ""), ("cgroup.events", "populated 1\n")] {
        fs::write(cgroup.join(file), text)?;
    }
    // Written over in place and at one length, as the agent may keep the file open.
    let stat = fs::File::create(cgroup.join("io.stat"))?;
    let show = |row: &str| {
        let text =
            format!("{:200}\n", format!("(unknown) rbytes=1 wbytes=2 rios=3 wios=4\n8:250\n{} {row}", volume.number()));
        stat.write_all_at(text.as_bytes(), 0)
    };
    let writes = |count: u64| show(&format!("rbytes=0 wbytes={} rios=0 wios={count} dbytes=0 dios=0", count * 8192));
    writes(1_000_000)?;
    let agents = rig.start_agents_with(|_, agent| {
        agent.flag("cgroup-root", &tree);
        agent.flag("exact-cost", "off");
    })?;
    let billed = || agents[0].metric("iorm_tenant_quanta_total");
    pause(0.5);
    writes(1_000_050)?;
    wait_for("50 quanta to be billed", || Ok(billed()? == 50.0))?;

    // Were either taken for zero, the next good row would be billed in full.
    for (row, count) in [("", 1_000_060), ("rbytes=0 wbytes=many rios=0 wios=-1", 1_000_070)] {
        show(row)?;
        pause(0.6);
        writes(count)?;
        pause(0.6);
        between(&format!("quanta billed after the row {row:?}"), billed()?, 50.0, 70.0)?;
    }

    writes(1 << 40)?;
    pause(0.6);
    between("seconds of credit after an absurd sample", agents[0].tenant("acme")?.credit_seconds, -60.0, 1.0)
}
