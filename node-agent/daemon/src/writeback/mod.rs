//! Looks after buffered writers on cgroup v2, where a limit holds back the writeback of their dirty data.
//!
//! Where it can, it keeps that data to a few seconds of the volume's share (`bounds`). Elsewhere it keeps the writer from
//! being OOM-killed (`polling`), and the governor lets the flush through when an outsider waits for it. While the tenant
//! has debt for such flushes, its writers get little page cache (`cache_limit`).
//! This has a thread of its own, because reading `memory.stat` can wait for a lock that all cgroups share.

mod bounds;
mod cache_limit;
mod polling;
mod record;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use iorm_linux::cgroup::{Cgroup, Hierarchy};
use parking_lot::Mutex;

use self::bounds::Bounds;
use self::cache_limit::CacheLimits;
pub use self::cache_limit::release as release_cache;
use self::polling::Poller;
pub use self::record::Record;
use crate::cgroup_device::CgroupDevice;

/// Each message replaces the last, and is repeated, so a thread that is stuck need not keep more than these.
const BACKLOG: usize = 4;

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
    /// It waits for a limit on IOPS, with requests of less than a block.
    pub fragmented: bool,
    /// Its tenant's debt for flushes, in bytes, if its page cache is to be limited for that.
    pub debt: Option<u64>,
}

/// The governor's end of the thread.
pub struct Writeback {
    sender: SyncSender<Vec<BufferedWriter>>,
    thread: JoinHandle<()>,
    fault: Arc<Mutex<Option<String>>>,
}

impl Writeback {
    /// `inherited` are the cgroups that the last agent governed.
    pub fn start(hierarchy: Hierarchy, state_dir: &Path, bdi_root: &Path, inherited: Vec<String>) -> io::Result<Self> {
        let bounds = Bounds::new(Record::open(state_dir, bdi_root));
        let ((sender, updates), fault) = (mpsc::sync_channel(BACKLOG), Arc::new(Mutex::new(None)));
        let shared = Arc::clone(&fault);
        let thread = std::thread::Builder::new().name("writeback".into()).spawn(move || {
            // Nobody has raised these since a crash, and no policy may come for a while.
            inherited.iter().for_each(|cgroup| _ = release_cache(&hierarchy, cgroup));
            run(&hierarchy, bounds, &updates, &shared);
        })?;
        Ok(Self { sender, thread, fault })
    }

    /// Replaces the node's writers. It never waits.
    pub fn update(&self, writers: Vec<BufferedWriter>) {
        let _ = self.sender.try_send(writers);
    }

    /// Why some disk lacks a bound that this kernel could give it.
    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    /// Leaves the bounds that these writers need, and gives every pod its page cache back.
    pub fn finish(self, writers: Vec<BufferedWriter>) {
        // A thread that has panicked has said so.
        let _ = self.sender.send(writers);
        drop(self.sender);
        let _ = self.thread.join();
    }
}

fn run(
    hierarchy: &Hierarchy,
    mut bounds: Bounds,
    updates: &Receiver<Vec<BufferedWriter>>,
    fault: &Mutex<Option<String>>,
) {
    let (mut caches, mut poller) = (CacheLimits::default(), Poller::default());
    loop {
        let pauses = [caches.adjust(Instant::now()), poller.poll(Instant::now())];
        match updates.recv_timeout(pauses.into_iter().flatten().min().unwrap_or(Duration::MAX)) {
            Ok(writers) => {
                let (now, mut pods) = (Instant::now(), BTreeMap::<&str, Option<u64>>::new());
                for writer in &writers {
                    let debt = pods.entry(&writer.key.cgroup).or_default();
                    *debt = writer.debt.max(*debt);
                }
                caches.follow(now, hierarchy, &pods);
                bounds.follow(now, hierarchy, &writers);
                *fault.lock() = bounds.fault();
                let unbounded =
                    writers.iter().filter(|writer| writer.flush_rate.is_some() && !bounds.holds(writer.key.device));
                poller.follow(now, hierarchy, unbounded.map(|writer| writer.key.cgroup.as_str()).collect());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    caches.follow(Instant::now(), hierarchy, &BTreeMap::new());
}

/// A pod's cgroup, and those of its containers.
fn open_pod(hierarchy: &Hierarchy, name: &str) -> Option<(Cgroup, Vec<Cgroup>)> {
    let pod = hierarchy.open(name).ok()?;
    let children = hierarchy.children(name).unwrap_or_default();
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
