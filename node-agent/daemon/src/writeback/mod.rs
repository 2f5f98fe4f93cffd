//! Looks after buffered writers on cgroup v2, where a limit holds back the writeback of their dirty data.
//!
//! Where it can, it keeps that data to a few seconds of the volume's share (`bounds`). Elsewhere it only keeps the
//! writer from being OOM-killed (`polling`), and the governor lets the flush through when an outsider waits for it.
//! On request, a Job then gets little page cache while its tenant owes for such flushes (`memory_high`).
//! This has a thread of its own, because reading `memory.stat` can wait for a lock that all cgroups share.

mod bounds;
mod memory_high;
mod polling;
mod record;

use std::io;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy};

use self::bounds::Bounds;
pub use self::memory_high::MemoryHigh;
use self::polling::Poller;
pub use self::record::Record;
use crate::cgroup_device::CgroupDevice;
use crate::worker::Worker;

/// A cgroup that can write to a device.
#[derive(Clone, Debug)]
pub struct BufferedWriter {
    pub key: CgroupDevice,
    /// The bytes a second at which its dirty data would be written back; `None` if no limit holds that back.
    pub flush_rate: Option<f64>,
    /// Its volume has the device to itself.
    pub own_device: bool,
    /// It has done I/O of late.
    pub busy: bool,
    /// It is a Job that is to be slowed, because its tenant owes for earlier flushes.
    pub slowed_job: bool,
}

/// Each message lists all of the node's writers.
pub fn start(hierarchy: Hierarchy, state_dir: &Path, bdi_root: &Path) -> io::Result<Worker<Vec<BufferedWriter>>> {
    let bounds = Bounds::new(Record::open(state_dir, bdi_root));
    let jobs = MemoryHigh::open(&hierarchy, state_dir);
    Worker::spawn("writeback", move |updates| run(&hierarchy, bounds, jobs, &updates))
}

fn run(hierarchy: &Hierarchy, mut bounds: Bounds, mut jobs: MemoryHigh, updates: &Receiver<Vec<BufferedWriter>>) {
    let mut poller = Poller::default();
    loop {
        let pauses = [jobs.adjust(Instant::now()), poller.poll(Instant::now())];
        match updates.recv_timeout(pauses.into_iter().flatten().min().unwrap_or(Duration::MAX)) {
            Ok(writers) => {
                let now = Instant::now();
                bounds.follow(now, hierarchy, &writers);
                let unbounded =
                    writers.iter().filter(|writer| writer.flush_rate.is_some() && !bounds.holds(writer.key.device));
                let slowed = unbounded.clone().filter(|writer| writer.slowed_job);
                jobs.follow(hierarchy, &slowed.map(|writer| writer.key.cgroup.as_str()).collect());
                poller.follow(now, hierarchy, unbounded.map(|writer| writer.key.cgroup.as_str()).collect());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    jobs.release(hierarchy);
}

/// A pod's cgroup, and those of its containers.
fn open_pod(hierarchy: &Hierarchy, name: &str) -> Option<(Cgroup, Vec<Cgroup>)> {
    let pod = hierarchy.open(name).ok()?;
    let children = pod.children().unwrap_or_default();
    Some((pod, children.iter().filter_map(|child| hierarchy.open(&format!("{name}/{child}")).ok()).collect()))
}

#[cfg(test)]
mod testing {
    use std::fs;

    use super::*;

    /// A cgroup tree. Each entry has a name, a `memory.max`, and its anonymous and dirty bytes.
    pub fn tree(cgroups: &[(&str, &str, u64, u64)]) -> (tempfile::TempDir, Hierarchy) {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("cgroup.controllers"), "io memory\n").unwrap();
        for (name, limit, anonymous, dirty) in cgroups {
            let folder = root.path().join(name);
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("memory.max"), limit).unwrap();
            fs::write(folder.join("memory.stat"), format!("anon {anonymous}\nfile_dirty 0\nfile_writeback {dirty}\n"))
                .unwrap();
        }
        let hierarchy = Hierarchy::detect(root.path()).unwrap();
        (root, hierarchy)
    }
}
