//! This machine's mounts and cgroups, and waiting for them to change.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Context;
use iorm_linux::cgroup::Hierarchy;
use iorm_linux::mountinfo::MountTable;
use iorm_linux::storage::Resolver;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::warn;

pub struct Machine {
    pub hierarchy: Option<Hierarchy>,
    pub resolver: Resolver,
    host_path: PathBuf,
    mountinfo: File,
    stale: bool,
}

impl Machine {
    /// `host_path` is on a filesystem that the host itself uses. In a container, `/` is not.
    pub fn new(hierarchy: Option<Hierarchy>, host_path: &Path) -> anyhow::Result<Self> {
        let failure = || format!("cannot read {}; mount /proc", MountTable::PATH);
        let mountinfo = File::open(MountTable::PATH).with_context(failure)?;
        let resolver = resolver(host_path).with_context(failure)?;
        Ok(Self { hierarchy, resolver, host_path: host_path.to_owned(), mountinfo, stale: false })
    }

    /// Sleeps until the deadline, a change of mounts, or input on one of `others`. Returns whether mounts changed.
    pub(super) fn wait<'a>(&mut self, others: impl IntoIterator<Item = BorrowedFd<'a>>, deadline: Instant) -> bool {
        let mut fds = vec![PollFd::new(&self.mountinfo, PollFlags::PRI)];
        for fd in others {
            fds.push(PollFd::from_borrowed_fd(fd, PollFlags::IN));
        }
        let timeout = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or_default();
        // An interruption is only an early return.
        let changed = poll(&mut fds, Some(&timeout)).is_ok() && fds[0].revents().contains(PollFlags::PRI);
        self.stale |= changed;
        changed
    }

    /// Reads the mount table again if it has changed.
    pub(super) fn refresh(&mut self) {
        self.wait([], Instant::now());
        if self.stale {
            match resolver(&self.host_path) {
                Ok(resolver) => (self.resolver, self.stale) = (resolver, false),
                Err(error) => warn!(%error, "cannot read the mount table"),
            }
        }
    }
}

fn resolver(host_path: &Path) -> std::io::Result<Resolver> {
    Ok(Resolver::new(MountTable::read()?, Path::new("/sys"), &[Path::new("/"), host_path]))
}
