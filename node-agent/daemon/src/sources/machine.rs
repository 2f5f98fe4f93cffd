//! This machine's mounts and cgroups, and waiting for them to change.

use std::fs::{self, File};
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
    /// The host's own mount table, and its path.
    host_mountinfo: Option<(File, PathBuf)>,
    stale: bool,
}

impl Machine {
    /// `host_path` is on a filesystem that the host itself uses. In a container, `/` is not.
    pub fn new(hierarchy: Option<Hierarchy>, host_path: &Path) -> anyhow::Result<Self> {
        let failure = || format!("cannot read {}; mount /proc", MountTable::PATH);
        let mountinfo = File::open(MountTable::PATH).with_context(failure)?;
        let resolver = resolver(host_path, None).with_context(failure)?;
        Ok(Self { hierarchy, resolver, host_path: host_path.to_owned(), mountinfo, host_mountinfo: None, stale: false })
    }

    /// Follows the host's mount table too. Without it, a folder of the host is found only once a pod has used it.
    pub fn follow_host_mounts(&mut self, path: PathBuf) {
        match File::open(&path) {
            Ok(file) => (self.host_mountinfo, self.stale) = (Some((file, path)), true),
            Err(error) => {
                warn!(?path, %error, "cannot read --host-mountinfo; mount the host's /proc/1/mountinfo there")
            }
        }
    }

    /// Sleeps until the deadline, a change of mounts, or input on one of `others`. Returns whether mounts changed.
    pub(super) fn wait<'a>(&mut self, others: impl IntoIterator<Item = BorrowedFd<'a>>, deadline: Instant) -> bool {
        let tables = [&self.mountinfo].into_iter().chain(self.host_mountinfo.as_ref().map(|(file, _)| file));
        let mut fds: Vec<_> = tables.map(|table| PollFd::new(table, PollFlags::PRI)).collect();
        for fd in others {
            fds.push(PollFd::from_borrowed_fd(fd, PollFlags::IN));
        }
        let timeout = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).unwrap_or_default();
        // An interruption is only an early return.
        let changed =
            poll(&mut fds, Some(&timeout)).is_ok() && fds.iter().any(|fd| fd.revents().contains(PollFlags::PRI));
        self.stale |= changed;
        changed
    }

    /// Reads the mount table again if it has changed.
    pub(super) fn refresh(&mut self) {
        self.wait([], Instant::now());
        if self.stale {
            match resolver(&self.host_path, self.host_mountinfo.as_ref().map(|(_, path)| path.as_path())) {
                Ok(resolver) => (self.resolver, self.stale) = (resolver, false),
                Err(error) => warn!(%error, "cannot read the mount table"),
            }
        }
    }
}

fn resolver(host_path: &Path, host_mountinfo: Option<&Path>) -> std::io::Result<Resolver> {
    let resolver = Resolver::new(MountTable::read()?, Path::new("/sys"), &[Path::new("/"), host_path]);
    Ok(match host_mountinfo {
        Some(path) => resolver.with_host_mounts(MountTable::parse(&fs::read(path)?)),
        None => resolver,
    })
}
