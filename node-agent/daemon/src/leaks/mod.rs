//! Checks the bill against the device.
//!
//! A limit binds only the I/O of its cgroup. If a volume has a device to itself, and that device does much more than
//! was billed, then something uses the volume from outside the limit, and the limit must not be called enforced.

mod verdict;

use std::io;
use std::time::Duration;

use iorm_linux::DeviceNumber;
use iorm_linux::disk::{Activity, DiskStats};
use iorm_probe::{Counts, Probe, Watch};

use self::verdict::Sample;
pub use self::verdict::{Bytes, Judge};
use crate::assignment::Unenforced;

/// The value of [`Unenforced::reason`] for a volume that is measured to leak.
pub const LEAKING: &str = "Leaking";

/// How often the device is read.
const PERIOD: Duration = Duration::from_secs(2);

/// The check of one device.
pub struct LeakCheck {
    stats: DiskStats,
    /// The probe's count of journals and metadata, with its last reading.
    housekeeping: Option<(Watch, Counts)>,
    /// The time and the device's counters when this period began.
    start: (Duration, Activity),
    billed: Bytes,
    judge: Judge,
}

impl LeakCheck {
    /// Starts to check a device that holds one volume and nothing else.
    pub fn open(device: DeviceNumber, judge: Judge, probe: Option<&mut Probe>, now: Duration) -> io::Result<Self> {
        let stats = DiskStats::open(device)?;
        let start = (now, stats.read()?);
        let housekeeping = probe.and_then(|probe| probe.watch_housekeeping(device).ok());
        Ok(Self {
            stats,
            housekeeping: housekeeping.map(|watch| (watch, Counts::default())),
            start,
            billed: Bytes::default(),
            judge,
        })
    }

    /// Gives the probe's slot back.
    pub fn close(self, probe: Option<&mut Probe>) {
        if let (Some((watch, _)), Some(probe)) = (self.housekeeping, probe) {
            probe.unwatch(watch);
        }
    }

    /// Adds what one limited cgroup has done on the device. It must hear of every such cgroup, whatever its tenant.
    pub fn bill(&mut self, bytes: Bytes) {
        self.billed = self.billed + bytes;
    }

    /// Compares the device with the bill, if it is time to. Call it after a round of [`Self::bill`].
    pub fn update(&mut self, probe: Option<&Probe>, now: Duration) {
        let elapsed = now.saturating_sub(self.start.0);
        if elapsed < PERIOD {
            return;
        }
        // A device that cannot be read is gone, which the volume's status says already.
        let Ok(activity) = self.stats.read() else { return };
        let done = activity.since(&self.start.1);
        self.start = (now, activity);
        let housekeeping = self.housekeeping.as_mut().zip(probe).map(|((watch, last), probe)| {
            let counts = probe.read(watch);
            let last = std::mem::replace(last, counts);
            let bytes = |counts: Counts| Bytes { read: counts.read.bytes, write: counts.write.bytes };
            bytes(counts).beyond(bytes(last))
        });
        let device = Bytes { read: done.reads.bytes, write: done.writes.bytes };
        self.judge.observe(Sample { elapsed, device, billed: std::mem::take(&mut self.billed), housekeeping });
    }

    /// The figures and the likely cause, while the device is held to leak.
    pub fn leak(&self) -> Option<Unenforced> {
        self.judge.leak().map(|message| Unenforced { reason: LEAKING, message: message.to_owned() })
    }
}
