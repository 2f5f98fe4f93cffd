//! Real agents on real cgroups and devices. Needs root.
//!
//! Tests run on this machine, and most also in an emulated machine with cgroup v2 for each of two kernels. A test with
//! `host_only` in its path is left out of the guests, and one marked `#[ignore]` runs only there. Tests run side by
//! side, but for those with `alone` in their path.

mod alone_neighbours;
mod budget;
mod calibrate;
mod classes;
mod common;
mod dirty_data;
mod disks;
mod field_cases;
mod flushes;
mod gate;
mod host_only_demo;
mod host_only_exhaustion;
mod host_only_faults;
mod host_only_input;
mod host_only_places;
mod host_only_statistics;
mod leaks;
mod other_limiters;
mod policies;
mod probe;
mod probe_latency;
mod restarts;
mod scratch;
mod storage;
mod stuck_disks;

use anyhow::{Result, ensure};
use iorm_kernel_tests::{Turn, guest};

/// Tests of what the core decides, which no kernel changes. The guests run them only on request.
const SAME_ON_EVERY_KERNEL: &[&str] = &[
    "alone_neighbours::a_latency_target",
    "alone_neighbours::a_reservation",
    "alone_neighbours::queries",
    "alone_neighbours::unattributed",
    "budget::an_edit",
    "budget::an_idle_tenant",
    "budget::one_hot_node",
    "budget::static",
    "classes::",
    "field_cases::a_starved_node",
    "field_cases::two_pods",
    "other_limiters::what_a_volume_cannot_use",
    "policies::a_long_burst",
    "restarts::kill_9_leaves_no_gap",
    "storage::a_raw_device_and_a_filesystem",
    "stuck_disks::a_latency_target",
];

/// Tests of cgroup v2's files and of sysfs, and not of the throttle, writeback or eBPF. Only the first guest runs them.
const SAME_ON_EVERY_V2_KERNEL: &[&str] = &[
    "budget::observe",
    "budget::reads_and_writes",
    "budget::throughput",
    "disks::a_multipath",
    "disks::encryption",
    "disks::held_counters",
    "field_cases::a_limit_that",
    "field_cases::a_pods_limit",
    "field_cases::counters_that",
    "field_cases::limits_go",
    "field_cases::the_agents_own",
    "other_limiters::",
    "policies::",
    "restarts::sigterm",
    "scratch::",
    "storage::a_cgroup_without",
    "storage::a_device_and",
    "storage::a_filesystem_whose",
    "storage::a_folder",
    "storage::alone_a_reused",
    "storage::an_agent_without",
    "storage::pods_are_found",
];

/// Runs the tests in a guest, with the machine to itself.
///
/// `IORM_GUEST_TESTS` chooses the tests whose paths hold any of its words, and `IORM_GUEST_KERNEL` one kernel.
#[test]
fn host_only_alone_the_suite_passes_in_each_v2_guest() -> Result<()> {
    let _turn = Turn::take();
    let filters = std::env::var("IORM_GUEST_TESTS").unwrap_or_default();
    // A package of the user's own goes before a version, as it does in the guest's scripts.
    let chosen = ["IORM_GUEST_KERNEL_DEB", "IORM_GUEST_KERNEL"].into_iter().find_map(|name| std::env::var(name).ok());
    let kernels = chosen.as_deref().map_or(guest::KERNELS.to_vec(), |kernel| vec![kernel]);
    let mut failed = Vec::new();
    for (index, kernel) in kernels.into_iter().enumerate() {
        let mut command = guest::command()?;
        if chosen.is_none() {
            command.env("IORM_GUEST_KERNEL", kernel);
        }
        command.args(["--test-threads=2", "--include-ignored", "--skip=host_only"]).args(filters.split_whitespace());
        if filters.is_empty() {
            let repeats = SAME_ON_EVERY_KERNEL.iter().chain(SAME_ON_EVERY_V2_KERNEL.iter().filter(|_| index > 0));
            command.args(repeats.map(|name| format!("--skip={name}")));
        }
        if !command.status()?.success() {
            failed.push(kernel);
        }
    }
    ensure!(failed.is_empty(), "the suite failed in the guest on {failed:?}: see its output above");
    Ok(())
}
