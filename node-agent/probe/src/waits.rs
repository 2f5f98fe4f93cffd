//! The counts that the programs `iorm_sync` and `iorm_wait` keep.

use std::io;
use std::sync::atomic::Ordering;

use iorm_linux::DeviceNumber;

use crate::table::{Entry, Layout, Table};
use crate::{MAX_WATCHES, WatchError};

/// Each watch takes two slots.
pub(crate) const LAYOUT: Layout =
    Layout { keys: "iorm_wait_keys", slots: "iorm_wait_slots", capacity: 2 * MAX_WATCHES };
pub(crate) const WORDS: usize = 4;
/// A cgroup's slot on this disk gives its tenant when it waits. It also counts for filesystems that name no disk.
const ANY_DISK: DeviceNumber = DeviceNumber { major: 0, minor: 0 };

/// How often others have begun to wait for a cgroup's writeback.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Waits {
    /// Processes outside the cgroups of its tenant.
    pub outsiders: u64,
    /// Kernel threads that commit a filesystem's journal.
    pub journals: u64,
    /// Kernel threads that write files back. They may work for anybody.
    pub flushers: u64,
}

/// A cgroup and a disk whose writeback is watched. It belongs to the probe that made it.
#[derive(Debug)]
#[must_use = "a watch holds its slots until it is passed to `Probe::unwatch_waits`"]
pub struct WaitWatch([Entry<WORDS>; 2]);

impl WaitWatch {
    pub(crate) fn new(
        table: &mut Table<WORDS>,
        cgroup_id: u64,
        disk: DeviceNumber,
        tenant: u64,
    ) -> Result<Self, WatchError> {
        let found = |entry: io::Result<Option<_>>| entry?.ok_or(WatchError::Full);
        let anywhere = found(table.watch(cgroup_id, ANY_DISK))?;
        let entries = match found(table.watch(cgroup_id, disk)) {
            Ok(on_disk) => [anywhere, on_disk],
            Err(error) => {
                table.unwatch(anywhere);
                return Err(error);
            }
        };
        entries.iter().for_each(|entry| table.words(entry)[0].store(tenant, Ordering::Relaxed));
        Ok(Self(entries))
    }

    pub(crate) fn read(&self, table: &Table<WORDS>) -> Waits {
        let slots = self.0.each_ref().map(|entry| table.read(entry));
        let sum = |word: usize| slots[0][word].wrapping_add(slots[1][word]);
        Waits { outsiders: sum(1), journals: sum(2), flushers: sum(3) }
    }

    pub(crate) fn close(self, table: &mut Table<WORDS>) {
        self.0.into_iter().for_each(|entry| table.unwatch(entry));
    }
}
