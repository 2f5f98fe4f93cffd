//! Checks of a rate. Each waits for its preconditions, none of which is the rate itself, and then judges one stretch.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::control_plane::objects::items;
use crate::{Disk, Recording, Trace, now, release, trace, wait};

/// The length of the stretch that [`expect_rate`] judges.
pub const STRETCH: Duration = Duration::from_secs(6);
/// Passes before each stretch, so that the last of the credit or debt is gone.
const LEAD_IN: Duration = Duration::from_secs(1);
/// Debt or credit up to this many seconds of the limit is a part of steady running.
const STEADY_BALANCE: f64 = 0.3;

/// Recordings of disks whose loads have all started.
#[derive(Debug)]
pub struct Meter(Vec<Recording>);

impl Meter {
    /// Waits until every disk has steady I/O. This needs no API server.
    pub fn under_load(disks: &[&Disk]) -> Result<Self> {
        let loaded = |disk: &&Disk| {
            let mut recording = Recording::start(disk)?;
            recording.await_load().with_context(|| format!("{} on {}", disk.name, disk.node.name))?;
            Ok(recording)
        };
        wait::in_parallel(disks, loaded).map(Self)
    }

    /// Also waits until each disk's agent says that it enforces this limit, hears the tenant's other hosts, and has no
    /// debt to collect. A container on cgroup v1 starts unlimited, and so in debt.
    pub fn under_limit(disks: &[&Disk], limit: u32) -> Result<Self> {
        Self::with_credit_up_to(disks, limit, f64::INFINITY)
    }

    fn with_credit_up_to(disks: &[&Disk], limit: u32, seconds: f64) -> Result<Self> {
        let meter = Self::under_load(disks)?;
        wait::in_parallel(disks, |disk| wait::until("the limit is in force", || check_in_force(disk, limit, seconds)))?;
        Ok(meter)
    }

    fn record(self, length: Duration) -> Result<(Vec<Trace>, Range<f64>)> {
        thread::sleep(LEAD_IN);
        let start = now();
        thread::sleep(length);
        let stretch = start..now();
        Ok((wait::in_parallel(self.0, Recording::stop)?, stretch))
    }

    /// The disks' typical total over one stretch, in quanta a second.
    pub fn measure(self, length: Duration) -> Result<f64> {
        self.record(length).map(|(traces, stretch)| trace::typical_rate(&traces, &stretch))
    }

    /// Fails unless, over one stretch, the disks typically get `limit` within 10%, keep to the burst bound in every
    /// interval, and each get a tenth of it or more.
    pub fn expect(self, what: &str, limit: u32, length: Duration) -> Result<()> {
        let (traces, stretch) = self.record(length)?;
        trace::judge(what, &traces, &stretch, limit)
    }
}

fn check_in_force(disk: &Disk, limit: u32, most_credit: f64) -> Result<()> {
    let status = release::agent_status(&disk.node)?;
    let in_force = items(&status["tenants"]).iter().any(|tenant| {
        items(&tenant["volumes"]).iter().any(|volume| volume["device"] == disk.number && volume["enforced"] == true)
            && tenant["limit"]["iops"].as_f64() == Some(f64::from(limit))
            && tenant["lostHosts"] == 0
            && tenant["creditSeconds"].as_f64().is_some_and(|credit| (-STEADY_BALANCE..=most_credit).contains(&credit))
    });
    ensure!(in_force, "{} is not yet steady under {limit}: {status}", disk.number);
    Ok(())
}

/// The usual check: [`Meter::expect`] over [`STRETCH`], once the disks are [under the limit](Meter::under_limit) and the
/// credit is spent. A load banks credit while its node is overloaded, and may be too slow to spend it in the lead-in.
pub fn expect_rate(what: &str, disks: &[&Disk], limit: u32) -> Result<()> {
    let meter = Meter::with_credit_up_to(disks, limit, STEADY_BALANCE).with_context(|| what.to_owned())?;
    meter.expect(what, limit, STRETCH)
}
