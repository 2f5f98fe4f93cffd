//! Early notice of changes on disk. Every user also polls, so a watch that cannot be had only costs time.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};
use tracing::warn;

/// Entries coming to and leaving a directory.
pub const ENTRIES: WatchFlags = WatchFlags::CREATE.union(WatchFlags::DELETE).union(WatchFlags::MOVE);

pub struct Watcher {
    inotify: Option<OwnedFd>,
    flags: WatchFlags,
    watches: BTreeMap<i32, PathBuf>,
}

impl Watcher {
    pub fn new(flags: WatchFlags) -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
            .inspect_err(|error| warn!(%error, "changes will be noticed late; raise fs.inotify.max_user_instances"));
        Self { inotify: inotify.ok(), flags, watches: BTreeMap::new() }
    }

    /// Watches these paths and no others. Returns whether any watch is new, and so may have missed an event.
    pub fn watch_only(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        let add = |path: PathBuf| Some((inotify::add_watch(inotify, &path, self.flags).ok()?, path));
        let old = std::mem::replace(&mut self.watches, paths.into_iter().filter_map(add).collect());
        for &watch in old.keys().filter(|watch| !self.watches.contains_key(watch)) {
            // The kernel has already dropped the watch of a deleted file.
            let _ = inotify::remove_watch(inotify, watch);
        }
        self.watches.keys().any(|watch| !old.contains_key(watch))
    }

    /// What has happened since the last call, and to which path. The path of an overflow is empty.
    pub fn events(&self) -> Vec<(PathBuf, ReadFlags)> {
        let Some(inotify) = &self.inotify else { return Vec::new() };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = Reader::new(inotify, &mut buffer);
        let mut events = Vec::new();
        while let Ok(event) = reader.next() {
            let mut path = self.watches.get(&event.wd()).cloned().unwrap_or_default();
            path.extend(event.file_name().map(|name| OsStr::from_bytes(name.to_bytes())));
            events.push((path, event.events()));
        }
        events
    }

    pub fn is_watching(&self) -> bool {
        !self.watches.is_empty()
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }
}
