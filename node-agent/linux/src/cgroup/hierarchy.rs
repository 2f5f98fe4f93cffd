//! Finds the hierarchy that carries the I/O controller.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use super::{Cgroup, Error};

/// The cgroup interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// `blkio.throttle.*`. A limit does not bind child cgroups, and writeback escapes it.
    V1,
    /// `io.max`.
    V2,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V1 => "v1",
            Self::V2 => "v2",
        })
    }
}

/// Why no limit can be written on this node. Each message ends with the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    /// Neither version is mounted there.
    #[error(
        "{} holds neither cgroup v2 nor a v1 blkio hierarchy with throttling; point --cgroup-root at the host's \
         /sys/fs/cgroup, on a kernel with CONFIG_BLK_DEV_THROTTLING",
        .0.display()
    )]
    NotMounted(PathBuf),
    /// Cgroup v2 is there without its `io` controller.
    #[error("the cgroup v2 tree at {} has no io controller; enable it, or delegate it to this node", .0.display())]
    NoController(PathBuf),
    /// The mount is read-only, as a container's own is.
    #[error(
        "{} is read-only, so it is probably this container's own tree; mount the host's /sys/fs/cgroup read-write \
         and pass it as --cgroup-root",
        .0.display()
    )]
    ReadOnly(PathBuf),
}

impl Unusable {
    /// The cause as one CamelCase word.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::NotMounted(_) => "NoCgroupMount",
            Self::NoController(_) => "NoIoController",
            Self::ReadOnly(_) => "CgroupReadOnly",
        }
    }
}

/// The mounted `io` (v2) or `blkio` (v1) hierarchy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hierarchy {
    root: PathBuf,
    version: Version,
}

impl Hierarchy {
    /// Looks at `mount`, normally `/sys/fs/cgroup`. It changes nothing.
    pub fn detect(mount: &Path) -> Result<Self, Unusable> {
        let v1 = [mount.join("blkio"), mount.to_owned()]
            .into_iter()
            .find(|root| root.join("blkio.throttle.read_iops_device").exists());
        let found = match (v1, fs::read_to_string(mount.join("cgroup.controllers"))) {
            (Some(root), _) => Self { root, version: Version::V1 },
            (None, Ok(controllers)) if controllers.split_whitespace().any(|name| name == "io") => {
                Self { root: mount.to_owned(), version: Version::V2 }
            }
            (None, Ok(_)) => return Err(Unusable::NoController(mount.to_owned())),
            (None, Err(_)) => return Err(Unusable::NotMounted(mount.to_owned())),
        };
        match rustix::fs::statvfs(&found.root) {
            Ok(stat) if stat.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY) => {
                Err(Unusable::ReadOnly(found.root))
            }
            _ => Ok(found),
        }
    }

    /// The directory of the root cgroup.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The interface that it has.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The directory of a cgroup named like `/a/b`.
    pub fn path(&self, cgroup: &str) -> PathBuf {
        self.root.join(cgroup.trim_start_matches('/'))
    }

    /// The names of a cgroup's children.
    pub fn children(&self, cgroup: &str) -> Result<Vec<String>, Error> {
        let path = self.path(cgroup);
        let entries = fs::read_dir(&path).map_err(|cause| Error { action: "list", path, cause })?;
        let directories = entries.flatten().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        Ok(directories.filter_map(|entry| entry.file_name().into_string().ok()).collect())
    }

    /// Opens a cgroup named like `/a/b`. It never creates one.
    pub fn open(&self, cgroup: &str) -> Result<Cgroup, Error> {
        Cgroup::open(self.path(cgroup), self.version)
    }
}
