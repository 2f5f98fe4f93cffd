//! The counts that the programs from `iorm_sync` on keep.

use std::io;
use std::sync::atomic::Ordering;
use std::time::Duration;

use aya::maps::{HashMap, MapData};
use iorm_core::lift::Waits;
use iorm_linux::DeviceNumber;
use rustix::time::{ClockId, clock_gettime};

use crate::table::{Entry, Layout, Table, disk_key};
use crate::{MAX_WATCHES, WatchError};

/// Each watch takes two slots.
pub(crate) const LAYOUT: Layout =
    Layout { keys: "iorm_wait_keys", slots: "iorm_wait_slots", capacity: 2 * MAX_WATCHES };
pub(crate) const WORDS: usize = 5;
/// A cgroup's slot on this disk gives its tenant when it waits. It also counts for filesystems that name no disk.
const ANY_DISK: DeviceNumber = DeviceNumber { major: 0, minor: 0 };

/// An fsync that has been submitting its data for this long is held up. After the end, its end must have gone unseen.
const HELD_UP: std::ops::Range<Duration> = Duration::from_millis(200)..Duration::from_secs(30);

/// The disk, the task's tenant or zero, and the monotonic clock's nanoseconds at its start.
type Fsync = [u64; 3];
/// By the task's id.
pub(crate) type Fsyncs = HashMap<MapData, u64, Fsync>;

pub(crate) fn is_fsync_held_up(fsyncs: &Fsyncs, disk: DeviceNumber, tenant: u64) -> bool {
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    let disk = disk_key(disk);
    fsyncs.iter().flatten().any(|(_, [on, by, since])| {
        on == disk && by != tenant && HELD_UP.contains(&now.saturating_sub(Duration::from_nanos(since)))
    })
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
        Waits { outsiders: sum(1), journals: sum(2), flushers: sum(3), checkpoints: sum(4) }
    }

    pub(crate) fn close(self, table: &mut Table<WORDS>) {
        self.0.into_iter().for_each(|entry| table.unwatch(entry));
    }
}
