//! Short queries far under the limit, and the burst when every volume wakes.

use anyhow::Result;
use iorm_kernel_tests::percentile;
use iorm_kernel_tests::under_limit::{Fleet, PERIOD, QUERY};

use crate::Options;
use crate::cluster::{TENANT, rig};
use crate::report::{Report, note};

const HOSTS: u8 = 4;
const VOLUMES: usize = 10;

pub fn run(options: &Options, report: &mut Report) -> Result<()> {
    options.check_cases(["queries", "wake"])?;
    let limit = options.limit_or(10_000);
    let rig = rig(HOSTS, options)?;
    rig.tenant(TENANT, &options.tenant_spec(limit))?;
    let fleet = Fleet::start(&rig, limit, VOLUMES)?;
    let setting = format!("{HOSTS} hosts with {VOLUMES} volumes each, limit {limit}");

    if options.wants("queries") {
        println!("\nunder-limit queries: {setting}; {:.0} reads in a row every {PERIOD} s", QUERY * limit);
        let queries = fleet.query(options.seconds_or(42))?;
        let [free, governed] =
            [("with no limit", &queries.free), ("under iorm", &queries.governed)].map(|(what, all)| {
                let [p50, p90, most] = [50, 90, 100].map(|percent| percentile(all.iter().copied(), percent));
                note(
                    &format!("p50 / p90 / most of {} queries {what}", all.len()),
                    &format!("{p50:.1} / {p90:.1} / {most:.1} ms"),
                );
                p90
            });
        report.check_at_most("p90 under iorm, over that with no limit", governed / free, 1.5, "x");
    }
    if options.wants("wake") {
        println!("\nunder-limit wake: {setting}; all volumes start reading at once");
        let (burst, delivered) = fleet.wake(6.0)?;
        report.check_at_most("burst, in seconds of the limit", burst, 1.4, " s");
        report.check_ratio("delivered from 3 s on", delivered, 0.05);
    }
    Ok(())
}
