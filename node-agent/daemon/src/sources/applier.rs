//! Passes assignments to the governor when they change, and logs what is newly wrong.

use std::collections::BTreeSet;

use tracing::{debug, warn};

use super::place::reason;
use crate::assignment::{Assignment, Unenforced};
use crate::governor::Handle;

/// Keeps a folder of bad files from flooding the log and `/status`.
const MAX_PROBLEMS: usize = 100;

pub struct Applier {
    handle: Handle,
    runtime: tokio::runtime::Handle,
    last: Option<Assignment>,
    sent: u64,
}

impl Applier {
    /// Must be made inside the runtime, and used outside it.
    pub fn new(handle: Handle) -> Self {
        Self { handle, runtime: tokio::runtime::Handle::current(), last: None, sent: 0 }
    }

    /// Returns once the limits are in the kernel, with the number of distinct assignments so far.
    pub fn send(&mut self, mut assignment: Assignment) -> u64 {
        if let Some(more @ 1..) = assignment.problems.len().checked_sub(MAX_PROBLEMS) {
            assignment.problems.truncate(MAX_PROBLEMS);
            assignment.problems.push(format!("and {more} more problems"));
        }
        if self.last.as_ref() == Some(&assignment) {
            return self.sent;
        }
        log_changes(&self.last.take().unwrap_or_default(), &assignment);
        self.runtime.block_on(self.handle.apply(assignment.clone()));
        self.last = Some(assignment);
        self.sent += 1;
        self.sent
    }
}

fn log_changes(old: &Assignment, new: &Assignment) {
    for problem in new.problems.iter().filter(|problem| !old.problems.contains(problem)) {
        warn!("{problem}");
    }
    let known: BTreeSet<_> = unenforced(old).map(|(_, volume, why)| (volume, why.reason)).collect();
    for (tenant, volume, why) in unenforced(new).filter(|(_, volume, why)| !known.contains(&(volume, why.reason))) {
        // Every starting pod passes through these. For a binding, the second is among the problems.
        if matches!(why.reason, reason::NOT_MOUNTED | reason::CGROUP_NOT_FOUND) || new.problems.contains(&why.message) {
            debug!(tenant, volume, reason = why.reason, "unenforced: {}", why.message);
        } else {
            warn!(tenant, volume, reason = why.reason, "unenforced: {}", why.message);
        }
    }
}

fn unenforced(assignment: &Assignment) -> impl Iterator<Item = (&str, &str, &Unenforced)> {
    assignment.tenants.iter().flat_map(|(name, tenant)| {
        let volumes = tenant.volumes.iter();
        volumes.filter_map(|volume| Some((name.as_str(), volume.name.as_str(), volume.placement.as_ref().err()?)))
    })
}
