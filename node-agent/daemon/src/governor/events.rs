//! Learns at once when a cgroup appears, goes, empties or fills.
//!
//! On v1 a new container is unlimited until it is seen. On v2 a pod's cgroup can be removed within milliseconds of
//! its last process, and its limit must be lifted before that. Neither can wait for the next interval.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use iorm_linux::cgroup::Hierarchy;
use tracing::warn;

/// A watch, which stays until every holder has ended it.
#[derive(Debug)]
pub struct Watch(WatchDescriptor);

pub struct Events {
    inotify: Option<Inotify>,
    /// The cgroup that each watch is on, and how many hold it.
    watches: HashMap<WatchDescriptor, (String, usize)>,
    warned: bool,
}

impl Events {
    pub fn new() -> Self {
        let inotify = Inotify::init().inspect_err(
            |error| warn!(%error, "cgroups are polled, which is slower; raise fs.inotify.max_user_instances"),
        );
        Self { inotify: inotify.ok(), watches: HashMap::new(), warned: false }
    }

    /// A descriptor that is readable while there are events.
    pub fn descriptor(&self) -> Option<OwnedFd> {
        self.inotify.as_ref()?.as_fd().try_clone_to_owned().ok()
    }

    /// Watches for children of `cgroup` that appear or go.
    pub fn watch_children(&mut self, hierarchy: &Hierarchy, cgroup: &str) -> Option<Watch> {
        self.watch(&hierarchy.path(cgroup), cgroup, WatchMask::CREATE | WatchMask::DELETE | WatchMask::ONLYDIR)
    }

    /// Watches for `cgroup` to lose its last process or gain its first. Only v2 tells.
    pub fn watch_population(&mut self, hierarchy: &Hierarchy, cgroup: &str) -> Option<Watch> {
        self.watch(&hierarchy.path(cgroup).join("cgroup.events"), cgroup, WatchMask::MODIFY)
    }

    fn watch(&mut self, path: &Path, cgroup: &str, mask: WatchMask) -> Option<Watch> {
        match self.inotify.as_ref()?.watches().add(path, mask) {
            Ok(watch) => {
                self.watches.entry(watch.clone()).or_insert_with(|| (cgroup.trim_end_matches('/').to_owned(), 0)).1 +=
                    1;
                Some(Watch(watch))
            }
            Err(error) => {
                if error.kind() != ErrorKind::NotFound && !std::mem::replace(&mut self.warned, true) {
                    warn!(%error, "some cgroups are polled, which is slower; raise fs.inotify.max_user_watches");
                }
                None
            }
        }
    }

    pub fn unwatch(&mut self, Watch(watch): Watch) {
        let Some((_, holders)) = self.watches.get_mut(&watch) else { return };
        *holders -= 1;
        if *holders == 0 {
            self.watches.remove(&watch);
            // The kernel has dropped the watch already if its cgroup is gone.
            let _ = self.inotify.as_ref().map(|inotify| inotify.watches().remove(watch));
        }
    }

    /// The cgroups that have changed since the last call; `None` if events were lost, so that any may have.
    pub fn take(&mut self) -> Option<Vec<String>> {
        let mut changed = Vec::new();
        let mut overflowed = false;
        let mut buffer = [0; 4096];
        while let Ok(events) = self.inotify.as_mut()?.read_events(&mut buffer) {
            for event in events {
                overflowed |= event.mask.contains(EventMask::Q_OVERFLOW);
                if let Some((cgroup, _)) = self.watches.get(&event.wd) {
                    changed.push(match event.name {
                        Some(child) => format!("{cgroup}/{}", child.to_string_lossy()),
                        None => cgroup.clone(),
                    });
                }
            }
        }
        (!overflowed).then_some(changed)
    }
}
