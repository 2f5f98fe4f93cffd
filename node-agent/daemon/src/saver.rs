//! Writes one file of the state folder, on a thread of its own.
//!
//! That folder's filesystem can be full, slow or frozen, and none of those may hold up enforcement.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::warn;

/// A write that takes longer than this is no longer waited for.
const PATIENCE: Duration = Duration::from_millis(50);
/// A write that takes longer than this is a fault. The last one gets as long before the agent ends.
const STUCK: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct State {
    /// The latest content, until a write of it begins.
    next: Option<Vec<u8>>,
    /// Since when the file lacks the latest content.
    behind_since: Option<Instant>,
    has_thread: bool,
    error: Option<String>,
    closed: bool,
}

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug)]
pub struct Saver(Arc<Shared>);

impl Saver {
    pub fn new(path: PathBuf) -> Self {
        Self(Arc::new(Shared { path, state: Mutex::default(), changed: Condvar::new() }))
    }

    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Starts to replace the file's content, and returns at once. A write that fails is tried again.
    pub fn offer(&self, bytes: Vec<u8>) {
        let mut state = self.0.state.lock();
        state.next = Some(bytes);
        state.behind_since.get_or_insert_with(Instant::now);
        if !state.has_thread {
            let shared = self.0.clone();
            let started = thread::Builder::new().name("state".into()).spawn(move || serve(&shared));
            (state.has_thread, state.error) = (started.is_ok(), started.err().map(|error| error.to_string()));
        }
    }

    /// Waits for the file to have what was offered, unless the folder is slow.
    pub fn settle(&self) {
        let mut state = self.0.state.lock();
        if let Some(since) = state.behind_since {
            self.0.changed.wait_while_until(&mut state, is_writing, since + PATIENCE);
        }
    }

    /// Why the file lacks what was offered.
    pub fn fault(&self) -> Option<String> {
        let state = self.0.state.lock();
        let is_stuck = state.behind_since.is_some_and(|since| since.elapsed() > STUCK);
        let cause = state.error.as_deref().or(is_stuck.then_some("its filesystem does not answer"))?;
        Some(format!("cannot write {}: {cause}", self.0.path.display()))
    }
}

impl Drop for Saver {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.closed = true;
        if let Some(since) = state.behind_since {
            self.0.changed.wait_while_until(&mut state, is_writing, since + STUCK);
        }
    }
}

fn is_writing(state: &mut State) -> bool {
    state.behind_since.is_some() && state.error.is_none()
}

fn serve(shared: &Shared) {
    let mut state = shared.state.lock();
    while let Some(bytes) = state.next.take() {
        let error = MutexGuard::unlocked(&mut state, || replace(&shared.path, &bytes)).err();
        let had_failed = std::mem::replace(&mut state.error, error.as_ref().map(ToString::to_string)).is_some();
        let Some(error) = error else { continue };
        if !had_failed {
            warn!(path = ?shared.path, %error, "cannot save a file; will try again");
        }
        shared.changed.notify_all();
        MutexGuard::unlocked(&mut state, || thread::sleep(RETRY));
        state.next = state.next.take().or(Some(bytes)).filter(|_| !state.closed);
    }
    (state.has_thread, state.behind_since) = (false, None);
    shared.changed.notify_all();
}

/// There is no `fsync`. That could take seconds on a busy disk, and a crash of the machine removes the limits too.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("tmp");
    fs::write(&draft, bytes)?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait_for(mut condition: impl FnMut() -> bool) {
        let deadline = Instant::now() + Duration::from_secs(20);
        while !condition() {
            assert!(Instant::now() < deadline, "it never came about");
            thread::sleep(PATIENCE);
        }
    }

    #[test]
    fn a_failed_write_is_a_fault_until_it_is_made_up_for() {
        let folder = tempfile::tempdir().unwrap();
        let saver = Saver::new(folder.path().join("state/file.json"));
        saver.offer(b"1".to_vec());
        wait_for(|| saver.fault().is_some());
        saver.offer(b"2".to_vec());
        fs::create_dir(folder.path().join("state")).unwrap();
        wait_for(|| saver.fault().is_none() && fs::read(saver.path()).is_ok_and(|bytes| bytes == b"2"));
    }
}
