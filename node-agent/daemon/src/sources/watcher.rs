//! A changing set of inotify watches. Every user also polls, so a watch that cannot be had only costs time.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};
use tracing::warn;

/// Entries coming to and leaving a directory.
pub const ENTRIES: WatchMask = WatchMask::CREATE.union(WatchMask::DELETE).union(WatchMask::MOVE);

pub struct Watcher {
    inotify: Option<Inotify>,
    mask: WatchMask,
    paths: BTreeMap<WatchDescriptor, PathBuf>,
}

impl Watcher {
    pub fn new(mask: WatchMask) -> Self {
        let inotify = Inotify::init()
            .inspect_err(|error| warn!(%error, "changes will be noticed late; raise fs.inotify.max_user_instances"));
        Self { inotify: inotify.ok(), mask, paths: BTreeMap::new() }
    }

    /// Watches these paths and no others. Returns whether any watch is new, and so may have missed an event.
    pub fn watch_only(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> bool {
        let Some(mut watches) = self.inotify.as_ref().map(Inotify::watches) else { return false };
        let new = paths.into_iter().filter_map(|path| Some((watches.add(&path, self.mask).ok()?, path))).collect();
        let old = std::mem::replace(&mut self.paths, new);
        for watch in old.keys().filter(|watch| !self.paths.contains_key(watch)) {
            // The kernel has already dropped the watch of a deleted file.
            let _ = watches.remove(watch.clone());
        }
        self.paths.keys().any(|watch| !old.contains_key(watch))
    }

    /// What has happened since the last call, and to which path. The path of an overflow is empty.
    pub fn events(&mut self) -> Vec<(PathBuf, EventMask)> {
        let (mut all, mut buffer) = (Vec::new(), [0; 4096]);
        while let Some(Ok(events)) = self.inotify.as_mut().map(|inotify| inotify.read_events(&mut buffer)) {
            for event in events {
                let mut path = self.paths.get(&event.wd).cloned().unwrap_or_default();
                path.extend(event.name);
                all.push((path, event.mask));
            }
        }
        all
    }

    pub fn is_watching(&self) -> bool {
        !self.paths.is_empty()
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }
}
