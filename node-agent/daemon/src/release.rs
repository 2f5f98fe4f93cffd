//! `iorm-agent release`: removes the limits that a stopped agent left.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;
use iorm_linux::cgroup::Hierarchy;

use crate::governor::{OtherLimits, Removal};
use crate::journal::Journal;
use crate::writeback::{self, Record};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The stopped agent's state folder
    #[arg(long, env = "IORM_STATE_DIR", value_name = "DIR")]
    pub state_dir: PathBuf,
    /// Where the host's cgroups are mounted
    #[arg(long, env = "IORM_CGROUP_ROOT", value_name = "DIR", default_value = "/sys/fs/cgroup")]
    pub cgroup_root: PathBuf,
    /// Where the host's /sys/devices/virtual/bdi is mounted
    #[arg(long, env = "IORM_BDI_ROOT", value_name = "DIR", default_value = iorm_linux::bdi::ROOT)]
    pub bdi_root: PathBuf,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    ensure!(
        args.state_dir.is_dir(),
        "--state-dir {} is not a folder; name the one that the agent ran with",
        args.state_dir.display()
    );
    let hierarchy = Hierarchy::detect(&args.cgroup_root)?;
    let mut journal = Journal::open(&args.state_dir)?;
    let mut others = OtherLimits::open(&args.state_dir);
    let mut left = journal.entries().clone();
    left.retain(|entry| {
        let removed =
            Removal::new(&hierarchy, entry, &BTreeSet::new(), &others).run().inspect_err(|error| eprintln!("{error}"));
        !writeback::release_cache(&hierarchy, &entry.cgroup) || removed.is_err()
    });
    println!("released {} of {} limits", journal.entries().len() - left.len(), journal.entries().len());
    if left.is_empty() {
        others.retain(|_| false);
    }
    journal.save(left);
    let mut record = Record::open(&args.state_dir, &args.bdi_root);
    for device in record.devices() {
        record.restore(device).unwrap_or_else(|error| eprintln!("cannot unbound the dirty data of {device}: {error}"));
    }
    ensure!(journal.entries().is_empty() && record.devices().is_empty(), "some limits remain; run this again as root");
    Ok(())
}
