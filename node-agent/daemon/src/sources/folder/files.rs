//! Follows the files of the manifests folder, and reads each only once its writer is done.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use iorm_crds::manifest::{self, MAX_FILE_BYTES, ManifestError, Parsed};
use rustix::fs::inotify::{ReadFlags, WatchFlags};

use super::catalog::Contents;
use crate::sources::inotify::{ENTRIES, Watcher};

const MAX_FILES: usize = 10_000;
const MAX_FOLDER_BYTES: u64 = 32 << 20;
/// How long a file must stay as it is, or stay away, to be believed. Editors save in several steps.
const SETTLE: Duration = Duration::from_millis(100);
/// When a file that never settles is read all the same.
const RESTLESS: Duration = Duration::from_millis(500);
/// When a writer that has gone quiet without closing its file is no longer waited for.
const ABANDONED: Duration = Duration::from_secs(30);
/// Polling finds what inotify cannot: a folder that is swapped, or edited from another machine.
const POLL: Duration = Duration::from_millis(400);
const POLL_PER_FILE: Duration = Duration::from_millis(4);
/// In its place where inotify should see every edit.
const WATCHED_POLL_PER_FILE: Duration = Duration::from_millis(80);
/// The `f_type` of ext4, XFS, btrfs, tmpfs and ZFS, which no other machine can edit.
const LOCAL_FILESYSTEMS: [u32; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0x2fc1_2fc1];

/// Changes whenever a file does. All zero for a link that leads nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Stamp {
    inode: (u64, u64),
    changed: (i64, i64),
    size: u64,
    is_file: bool,
}

impl Stamp {
    fn of(path: &Path) -> Self {
        let stamp = |it: Metadata| Self {
            inode: (it.dev(), it.ino()),
            changed: (it.ctime(), it.ctime_nsec()),
            size: it.len(),
            is_file: it.is_file(),
        };
        fs::metadata(path).map(stamp).unwrap_or_default()
    }
}

/// A change that is not believed yet. No stamp means that the file has gone.
struct Unsettled {
    stamp: Option<Stamp>,
    stamped: Instant,
    began: Instant,
}

pub struct Files {
    folder: PathBuf,
    folder_stamp: Stamp,
    watcher: Watcher,
    poll_per_file: Duration,
    known: BTreeMap<PathBuf, (Stamp, Contents)>,
    unsettled: HashMap<PathBuf, Unsettled>,
    /// Files that are open for writing, with the time of the last write.
    open: HashMap<PathBuf, Instant>,
    next_sweep: Instant,
    failure: Option<String>,
}

impl Files {
    pub fn new(folder: PathBuf, now: Instant) -> Self {
        Self {
            folder,
            folder_stamp: Stamp::default(),
            watcher: Watcher::new(ENTRIES | WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB),
            poll_per_file: POLL_PER_FILE,
            known: BTreeMap::new(),
            unsettled: HashMap::new(),
            open: HashMap::new(),
            next_sweep: now,
            failure: None,
        }
    }

    /// What the files hold, in the order of their names, or why the folder cannot be read.
    pub fn contents(&self) -> Result<Vec<&Contents>, &str> {
        self.failure.as_deref().map_or_else(|| Ok(self.known.values().map(|(_, contents)| contents).collect()), Err)
    }

    /// Whether some file has been seen but never read, so that [`Self::contents`] lacks it.
    pub fn is_incomplete(&self) -> bool {
        self.unsettled.keys().any(|path| !self.known.contains_key(path))
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.watcher.fd()
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        self.next_sweep.min(now + POLL)
    }

    /// Returns whether [`Self::contents`] has changed.
    pub fn poll(&mut self, now: Instant) -> bool {
        self.take_events(now);
        let folder_stamp = Stamp::of(&self.folder);
        if folder_stamp != self.folder_stamp {
            self.folder_stamp = folder_stamp;
            self.hurry(now);
            self.watch();
        }
        if now < self.next_sweep {
            return false;
        }
        let (changed, failure) = match stamps(&self.folder) {
            Ok(stamps) => (self.sweep(&stamps, now), None),
            Err(error) => (false, Some(format!("cannot read the manifests folder {:?}: {error}", self.folder))),
        };
        if changed {
            self.watch();
        }
        let rest = POLL.max(self.poll_per_file * u32::try_from(self.known.len()).unwrap_or(u32::MAX));
        self.next_sweep = now + if self.unsettled.is_empty() { rest } else { SETTLE };
        changed | (std::mem::replace(&mut self.failure, failure) != self.failure)
    }

    fn take_events(&mut self, now: Instant) {
        for (path, event) in self.watcher.events() {
            if event.contains(ReadFlags::QUEUE_OVERFLOW) {
                self.open.clear();
            } else if !path.file_name().is_some_and(is_manifest_name) {
                continue;
            } else if event.contains(ReadFlags::MODIFY) {
                self.open.insert(path, now);
            } else if !event.contains(ReadFlags::ATTRIB) {
                self.open.remove(&path);
            }
            self.hurry(now);
        }
        self.open.retain(|_, written| now < *written + ABANDONED);
    }

    /// Not at once, so that a stream of events makes a bounded number of sweeps.
    fn hurry(&mut self, now: Instant) {
        self.next_sweep = self.next_sweep.min(now + SETTLE / 4);
    }

    /// The folder's watch covers its own files, but not those that links lead to.
    fn watch(&mut self) {
        let links: Vec<_> = self.known.keys().filter(|path| path.is_symlink()).cloned().collect();
        let is_local = rustix::fs::statfs(&self.folder)
            .is_ok_and(|it| u32::try_from(it.f_type).is_ok_and(|kind| LOCAL_FILESYSTEMS.contains(&kind)));
        let is_plain = is_local && links.is_empty();
        self.watcher.watch_only(links.into_iter().chain([self.folder.clone()]));
        self.poll_per_file = if is_plain && self.watcher.is_watching() { WATCHED_POLL_PER_FILE } else { POLL_PER_FILE };
    }

    fn sweep(&mut self, stamps: &BTreeMap<PathBuf, Stamp>, now: Instant) -> bool {
        let known = |path| self.known.get(path).map(|(stamp, _)| stamp);
        let differing = stamps.keys().chain(self.known.keys()).filter(|&path| stamps.get(path) != known(path));
        let differing: BTreeSet<PathBuf> = differing.cloned().collect();
        self.unsettled.retain(|path, _| differing.contains(path));
        let mut changed = false;
        for path in differing {
            let stamp = stamps.get(&path).copied();
            if !self.has_settled(&path, stamp, now) {
                continue;
            }
            match stamp {
                None => drop(self.known.remove(&path)),
                Some(stamp) => {
                    let mut contents = Contents::new(&path, &read(&path, true));
                    contents.is_blank = stamp.size == 0;
                    if Stamp::of(&path) != stamp {
                        continue;
                    }
                    self.known.insert(path.clone(), (stamp, contents));
                }
            }
            self.unsettled.remove(&path);
            changed = true;
        }
        changed
    }

    fn has_settled(&mut self, path: &Path, stamp: Option<Stamp>, now: Instant) -> bool {
        let change = self.unsettled.entry(path.to_owned()).or_insert(Unsettled { stamp, stamped: now, began: now });
        if change.stamp != stamp {
            (change.stamp, change.stamped) = (stamp, now);
        }
        let restless = now >= change.began + RESTLESS && stamp.is_some_and(|stamp| stamp.size > 0);
        !self.open.contains_key(path) && (restless || now >= change.stamped + SETTLE)
    }
}

/// Editors and ConfigMaps keep their own files under other endings, or under names that start like these.
fn is_manifest_name(name: &OsStr) -> bool {
    let ending = Path::new(name).extension().unwrap_or_default();
    !matches!(name.as_encoded_bytes().first(), Some(b'.' | b'#' | b'~'))
        && ["yaml", "yml", "json"].iter().any(|known| ending.eq_ignore_ascii_case(known))
}

/// The files of a folder that the agent reads, in the order of their names.
pub fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(stamps(folder)?.into_keys().collect())
}

fn stamps(folder: &Path) -> io::Result<BTreeMap<PathBuf, Stamp>> {
    let (mut stamps, mut bytes) = (Vec::new(), 0);
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if is_manifest_name(&entry.file_name()) {
            let path = entry.path();
            let stamp = Stamp::of(&path);
            // A file over its own limit is refused alone.
            bytes += if stamp.size > MAX_FILE_BYTES as u64 { 0 } else { stamp.size };
            stamps.push((path, stamp));
        }
        if stamps.len() > MAX_FILES || bytes > MAX_FOLDER_BYTES {
            let limit = format!("{MAX_FILES} manifest files or {} MiB", MAX_FOLDER_BYTES >> 20);
            return Err(io::Error::other(format!("it holds more than {limit}; remove some")));
        }
    }
    Ok(stamps.into_iter().collect())
}

/// Reads and parses one file. `regular_only` refuses a pipe, on which the read could wait for ever.
pub fn read(path: &Path, regular_only: bool) -> Parsed {
    let load = || {
        if regular_only && !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    let file = path.to_string_lossy().into_owned();
    match load() {
        Ok(bytes) => manifest::parse(&file, &bytes),
        Err(error) => {
            let error = ManifestError { file, message: format!("cannot be read: {error}"), ..ManifestError::default() };
            Parsed { manifests: Vec::new(), errors: vec![error] }
        }
    }
}
