//! Learns at once when a cgroup appears, goes, empties or fills.
//!
//! On v1 a new container is unlimited until it is seen. On v2 a pod's cgroup can be removed within milliseconds of
//! its last process, and its limit must be lifted before that. Neither can wait for the next quantum.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use iorm_linux::cgroup::Hierarchy;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use tracing::warn;

/// A watch, which stays until every holder has given it back.
#[derive(Debug)]
pub struct Ticket(i32);

pub struct Events {
    inotify: Option<OwnedFd>,
    /// The cgroup that each watch is on, and how many hold it.
    watches: HashMap<i32, (String, usize)>,
    warned: bool,
}

impl Events {
    pub fn new() -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).inspect_err(
            |error| warn!(%error, "cgroups are polled, which is slower; raise fs.inotify.max_user_instances"),
        );
        Self { inotify: inotify.ok(), watches: HashMap::new(), warned: false }
    }

    /// A descriptor that is readable while there are events.
    pub fn descriptor(&self) -> Option<OwnedFd> {
        self.inotify.as_ref()?.try_clone().ok()
    }

    /// Watches for children of `cgroup` that appear or go.
    pub fn watch_children(&mut self, hierarchy: &Hierarchy, cgroup: &str) -> Option<Ticket> {
        self.watch(&hierarchy.path(cgroup), cgroup, WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::ONLYDIR)
    }

    /// Watches for `cgroup` to lose its last process or gain its first. Only v2 tells.
    pub fn watch_population(&mut self, hierarchy: &Hierarchy, cgroup: &str) -> Option<Ticket> {
        self.watch(&hierarchy.path(cgroup).join("cgroup.events"), cgroup, WatchFlags::MODIFY)
    }

    fn watch(&mut self, path: &std::path::Path, cgroup: &str, flags: WatchFlags) -> Option<Ticket> {
        match inotify::add_watch(self.inotify.as_ref()?, path, flags) {
            Ok(watch) => {
                self.watches.entry(watch).or_insert_with(|| (cgroup.trim_end_matches('/').to_owned(), 0)).1 += 1;
                Some(Ticket(watch))
            }
            Err(error) => {
                if error != rustix::io::Errno::NOENT && !std::mem::replace(&mut self.warned, true) {
                    warn!(%error, "some cgroups are polled, which is slower; raise fs.inotify.max_user_watches");
                }
                None
            }
        }
    }

    pub fn give_back(&mut self, Ticket(watch): Ticket) {
        let Some((_, holders)) = self.watches.get_mut(&watch) else { return };
        *holders -= 1;
        if *holders == 0 {
            self.watches.remove(&watch);
            // The kernel has dropped the watch already if its cgroup is gone.
            let _ = self.inotify.as_ref().map(|inotify| inotify::remove_watch(inotify, watch));
        }
    }

    /// The cgroups that have changed since the last call; `None` if events were lost, so that any may have.
    pub fn drain(&mut self) -> Option<Vec<String>> {
        let mut changed = Vec::new();
        let mut overflowed = false;
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(self.inotify.as_ref()?, &mut buffer);
        while let Ok(event) = reader.next() {
            overflowed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            if let Some((cgroup, _)) = self.watches.get(&event.wd()) {
                changed.push(match event.file_name() {
                    Some(child) => format!("{cgroup}/{}", child.to_string_lossy()),
                    None => cgroup.clone(),
                });
            }
        }
        (!overflowed).then_some(changed)
    }
}
