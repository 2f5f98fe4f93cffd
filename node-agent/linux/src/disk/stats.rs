//! A block device's own counters, which include every cgroup's I/O.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use crate::{DeviceNumber, sysfs};

/// The unit of the `stat` file, whatever the device's own sector size.
const SECTOR_BYTES: u64 = 512;

/// The completed requests of one kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operations {
    /// Requests as the device got them, after splitting and merging.
    pub completed: u64,
    /// Requests that were merged into another. Flushes have none.
    pub merged: u64,
    /// Their size. Flushes have none.
    pub bytes: u64,
    /// The sum of their latencies, in whole milliseconds. It wraps at 2³² ms; [`Activity::since`] allows for that.
    pub time: Duration,
}

/// What a device has done since it was attached, or between two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// Reads.
    pub reads: Operations,
    /// Writes. The kernel also counts each empty flush that is submitted as a write of no bytes.
    pub writes: Operations,
    /// Discards.
    pub discards: Operations,
    /// Cache flushes that reached the device.
    pub flushes: Operations,
    /// The requests that had begun and not completed at the moment of reading.
    pub in_flight: u64,
    /// How long at least one request was in flight. It wraps like [`Operations::time`].
    pub busy: Duration,
}

/// A device's `stat` file, held open so that a reading costs one system call and no allocation.
#[derive(Debug)]
pub struct DiskStats(File);

impl DiskStats {
    /// Opens the counters of a disk or a partition.
    pub fn open(device: DeviceNumber) -> io::Result<Self> {
        Self::open_in(Path::new(sysfs::ROOT), device)
    }

    /// Like [`Self::open`], with sysfs mounted at `sys`.
    pub fn open_in(sys: &Path, device: DeviceNumber) -> io::Result<Self> {
        File::open(sysfs::directory(sys, device).join("stat")).map(Self)
    }

    /// Reads them. It fails once the device is removed, even if another has taken its number.
    pub fn read(&self) -> io::Result<Activity> {
        // The kernel prints 17 numbers of at most 20 digits.
        let mut buffer = [0; 512];
        let length = self.0.read_at(&mut buffer, 0)?;
        str::from_utf8(&buffer[..length]).ok().and_then(Activity::parse).ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidData, "the device's stat file does not hold at least 11 numbers")
        })
    }
}

impl Activity {
    /// What was done after `earlier` was read. `in_flight` is that of `self`.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            reads: self.reads.since(&earlier.reads),
            writes: self.writes.since(&earlier.writes),
            discards: self.discards.since(&earlier.discards),
            flushes: self.flushes.since(&earlier.flushes),
            in_flight: self.in_flight,
            busy: time_since(self.busy, earlier.busy),
        }
    }

    /// Discards came with Linux 4.18 and flushes with 5.5; before those they read as zero.
    fn parse(text: &str) -> Option<Self> {
        let mut fields = [0_u64; 17];
        let mut count = 0;
        for (field, word) in fields.iter_mut().zip(text.split_ascii_whitespace()) {
            *field = word.parse().ok()?;
            count += 1;
        }
        let transfers = |first: usize| Operations {
            completed: fields[first],
            merged: fields[first + 1],
            bytes: fields[first + 2].saturating_mul(SECTOR_BYTES),
            time: Duration::from_millis(fields[first + 3]),
        };
        let [.., in_flight, busy, _, _, _, _, _, flushes, flush_time] = fields;
        (count >= 11).then(|| Self {
            reads: transfers(0),
            writes: transfers(4),
            discards: transfers(11),
            flushes: Operations { completed: flushes, time: Duration::from_millis(flush_time), ..Default::default() },
            in_flight,
            busy: Duration::from_millis(busy),
        })
    }
}

impl Operations {
    /// Requests before merging, which is how cgroups count them.
    pub fn submitted(&self) -> u64 {
        self.completed.saturating_add(self.merged)
    }

    fn since(&self, earlier: &Self) -> Self {
        Self {
            completed: self.completed.saturating_sub(earlier.completed),
            merged: self.merged.saturating_sub(earlier.merged),
            bytes: self.bytes.saturating_sub(earlier.bytes),
            time: time_since(self.time, earlier.time),
        }
    }
}

/// The kernel prints times as 32-bit milliseconds, so at a queue depth of 256 they wrap every 5 hours.
fn time_since(now: Duration, earlier: Duration) -> Duration {
    const PERIOD: Duration = Duration::from_millis(1 << 32);
    now.checked_sub(earlier).unwrap_or_else(|| now.saturating_add(PERIOD).saturating_sub(earlier))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn operations(completed: u64, merged: u64, sectors: u64, milliseconds: u64) -> Operations {
        Operations { completed, merged, bytes: sectors * 512, time: Duration::from_millis(milliseconds) }
    }

    #[test]
    fn reads_every_field_from_its_place() {
        let expected = Activity {
            reads: operations(1, 2, 3, 4),
            writes: operations(5, 6, 7, 8),
            discards: operations(12, 13, 14, 15),
            flushes: operations(16, 0, 0, 17),
            in_flight: 9,
            busy: Duration::from_millis(10),
        };
        assert_eq!(Activity::parse("   1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18\n"), Some(expected));
    }

    #[test]
    fn a_short_or_damaged_file_is_not_zero_activity() {
        assert_eq!(Activity::parse("1 2 3"), None);
        assert_eq!(Activity::parse("1 2 3 4 5 6 7 8 9 x 11"), None);
        assert_eq!(Activity::parse("1 2 3 4 5 6 7 8 9 10 11").unwrap().flushes, Operations::default());
    }

    #[test]
    fn a_time_that_wraps_between_readings_still_advances() {
        let earlier = Activity::parse("10 0 80 4294967290 0 0 0 0 3 100 0").unwrap();
        let change = Activity::parse("15 1 128 4 0 0 0 0 2 130 0").unwrap().since(&earlier);
        assert_eq!((change.reads, change.in_flight), (operations(5, 1, 48, 10), 2));
        assert_eq!(change.busy, Duration::from_millis(30));
    }
}
