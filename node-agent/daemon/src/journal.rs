//! `limits.json` in the state folder: where this agent has written limits, so that the next one can remove them.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::cgroup_device::CgroupDevice;
use crate::saver::Saver;

const VERSION: u32 = 1;
/// How long to wait for an agent that is on its way out.
const LOCK_WAIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(rename = "sites")]
    entries: BTreeSet<CgroupDevice>,
}

#[derive(Debug)]
pub struct Journal {
    saver: Saver,
    entries: BTreeSet<CgroupDevice>,
    _lock: File,
}

impl Journal {
    /// Makes the folder if it is missing, and takes it for this process alone.
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let lock = fs::create_dir_all(folder).and_then(|()| File::open(folder)).with_context(|| {
            format!("cannot use --state-dir {}; name a folder that the agent may write", folder.display())
        })?;
        let deadline = Instant::now() + LOCK_WAIT;
        while let Err(TryLockError::WouldBlock) = lock.try_lock() {
            if Instant::now() > deadline {
                bail!("another agent is using --state-dir {}; stop it, or give each its own folder", folder.display());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        let path = folder.join("limits.json");
        let entries = read(&path).unwrap_or_else(|error| {
            let aside = path.with_extension("json.unreadable");
            warn!(%error, ?path, ?aside, "the journal is set aside; limits of volumes that are still assigned are adopted all the same");
            let _ = fs::rename(&path, aside);
            BTreeSet::new()
        });
        Ok(Self { saver: Saver::new(path), entries, _lock: lock })
    }

    pub fn entries(&self) -> &BTreeSet<CgroupDevice> {
        &self.entries
    }

    /// Why the file is behind. Limits are enforced all the same.
    pub fn fault(&self) -> Option<String> {
        const FIX: &str = "after a crash some limits might outlive their tenant, so free space there, or thaw it";
        self.saver.fault().map(|fault| format!("{fault}; {FIX}"))
    }

    /// Replaces the entries. New ones are on the disk when this returns, unless the folder is slow.
    pub fn save(&mut self, entries: BTreeSet<CgroupDevice>) {
        if entries != self.entries {
            let (has_grown, stored) = (!entries.is_subset(&self.entries), Stored { version: VERSION, entries });
            serde_json::to_vec(&stored).into_iter().for_each(|bytes| self.saver.offer(bytes));
            self.entries = stored.entries;
            if has_grown {
                self.saver.settle();
            }
        }
    }
}

fn read(path: &Path) -> io::Result<BTreeSet<CgroupDevice>> {
    match fs::read(path) {
        // Later versions may add fields, and keep these.
        Ok(bytes) => Ok(serde_json::from_slice::<Stored>(&bytes)?.entries),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BTreeSet::new()),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must open these bytes.
    const VERSION_1: &str = r#"{"version":1,"sites":[{"cgroup":"/acme/db-0","device":{"major":7,"minor":3}}]}"#;

    #[test]
    fn version_1_is_read_and_written() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("limits.json");
        fs::write(&path, VERSION_1).unwrap();
        let mut journal = Journal::open(folder.path()).unwrap();
        let entries = journal.entries().clone();
        assert_eq!(entries, [CgroupDevice { cgroup: "/acme/db-0".into(), device: "7:3".parse().unwrap() }].into());
        journal.save(BTreeSet::new());
        journal.save(entries);
        drop(journal);
        assert_eq!(fs::read_to_string(path).unwrap(), VERSION_1);
    }

    #[test]
    fn a_corrupt_journal_is_kept_aside() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("limits.json"), &VERSION_1[..30]).unwrap();
        assert!(Journal::open(folder.path()).unwrap().entries().is_empty());
        assert_eq!(fs::read_to_string(folder.path().join("limits.json.unreadable")).unwrap(), VERSION_1[..30]);
    }
}
