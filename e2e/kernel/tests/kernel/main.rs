//! Real agents on real cgroups and devices. Needs root.
//!
//! Every test runs twice: on this machine, and in an emulated machine with cgroup v2. A test with `host_only` in its
//! path is left out of the guest. A test marked `#[ignore]` runs only there.

mod budget;
mod calibrate;
mod classes;
mod common;
mod disks;
mod field_cases;
mod gate;
mod host_only_demo;
mod host_only_faults;
mod host_only_input;
mod host_only_statistics;
mod probe;
mod probe_latency;
mod restarts;
mod scratch;
mod storage;

use anyhow::{Result, ensure};
use iorm_kernel_tests::guest;

/// `IORM_GUEST_TESTS` narrows the run to the tests whose paths hold any of its words.
#[test]
fn host_only_run_of_the_suite_in_the_v2_guest() -> Result<()> {
    let filters = std::env::var("IORM_GUEST_TESTS").unwrap_or_default();
    let mut command = guest::command()?;
    command.args(["--test-threads=1", "--include-ignored", "--skip=host_only"]).args(filters.split_whitespace());
    ensure!(command.status()?.success(), "the suite failed in the guest: see its output above");
    Ok(())
}
