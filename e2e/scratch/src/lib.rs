//! Throwaway disks, cgroups and folders, for the demo and the tests.
//!
//! Each is removed when dropped. When the process dies instead, of Ctrl-C or `kill -9`, the kernel detaches the
//! disks and a small shell process removes the rest.

mod cgroup;
mod disk;

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

pub use cgroup::{Cgroup, Process};
pub use disk::{DiskCounters, LoopDevice};

/// A step that failed, with the kernel's reason.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}")]
pub struct Error {
    action: String,
    source: io::Error,
}

/// Names the step that an I/O error belongs to.
fn failed_to<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Error {
    |source| Error { action: action.into(), source: source.into() }
}

/// A private folder and a cgroup that are removed, with all their processes and mounts, however this process ends.
#[derive(Debug)]
pub struct Scratch {
    folder: PathBuf,
    cgroup: Cgroup,
    janitor: Child,
}

impl Scratch {
    /// Makes both. `mount` is where cgroups are mounted, usually `/sys/fs/cgroup`.
    pub fn create(mount: &Path) -> Result<Self, Error> {
        let nanos = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
        let name = format!("iorm-scratch-{}-{nanos:x}", std::process::id());
        let cgroup = Cgroup::beneath_caller(mount, &name)?;
        // The janitor looks for this path in the mount table, which has no symbolic links.
        let temporary = std::env::temp_dir().canonicalize().map_err(failed_to("find the temporary folder"))?;
        let folder = temporary.join(name);
        DirBuilder::new().mode(0o700).create(&folder).map_err(failed_to(format!("create {}", folder.display())))?;
        let janitor = Command::new("sh")
            .args(["-c", include_str!("janitor.sh"), "iorm-janitor"])
            .args([cgroup.path(), &folder])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of the terminal's Ctrl-C.
            .process_group(0)
            .spawn()
            .inspect_err(|_| drop(fs::remove_dir(&folder)))
            .map_err(failed_to("start sh"))?;
        Ok(Self { folder, cgroup, janitor })
    }

    /// The folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The cgroup. Processes go in its children.
    pub fn cgroup(&self) -> &Cgroup {
        &self.cgroup
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the janitor's input, which is its signal.
        let _ = self.janitor.wait();
    }
}
