//! Decides from counters alone whether a device leaks. It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

use crate::assignment::Access;

const MEBIBYTE: u64 = 1 << 20;
/// How much of the past is judged. It spans two rounds of the kernel's periodic writeback.
const WINDOW: Duration = Duration::from_secs(60);
/// Less than this is no leak. udev reads a megabyte or two whenever it looks at a device.
const LEAST_LEAK: u64 = 16 * MEBIBYTE;
/// A bill of less than this is no evidence that a leak has ended.
const LEAST_BILL: u64 = MEBIBYTE;
/// The most that is taken to be billed and still queued.
const MOST_QUEUED: u64 = 256 * MEBIBYTE;

/// Bytes in each direction. Requests cannot be compared, because the block layer splits and merges them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bytes {
    pub read: u64,
    pub write: u64,
}

impl Bytes {
    /// By how much each direction exceeds that of `other`.
    pub(super) fn beyond(self, other: Self) -> Self {
        Self { read: self.read.saturating_sub(other.read), write: self.write.saturating_sub(other.write) }
    }

    fn total(self) -> u64 {
        self.read.saturating_add(self.write)
    }
}

impl Add for Bytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { read: self.read.saturating_add(other.read), write: self.write.saturating_add(other.write) }
    }
}

/// What happened in one period.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub elapsed: Duration,
    /// Completed by the device.
    pub device: Bytes,
    /// Billed to limited cgroups.
    pub billed: Bytes,
    /// Journals and metadata that were billed to nobody. Only the probe can tell those from files' data.
    pub housekeeping: Option<Bytes>,
}

/// One period, or the sum of several.
#[derive(Clone, Copy, Debug, Default)]
struct Account {
    elapsed: Duration,
    billed: Bytes,
    escaped: Bytes,
}

#[derive(Debug)]
pub struct Judge {
    access: Access,
    cgroup_v1: bool,
    periods: VecDeque<Account>,
    /// Requests are billed when they are submitted, and the device counts them when they complete.
    queued: Bytes,
    /// What the device did beyond the bill in the last period. The bill is gathered up to a control interval before
    /// the device is read, so this has escaped only if the next period's bill does not cover it.
    unbilled: Bytes,
    leak: Option<String>,
}

impl Judge {
    /// `leak` is what the last agent had found.
    pub fn new(access: Access, cgroup_v1: bool, leak: Option<String>) -> Self {
        let none = Bytes::default();
        Self { access, cgroup_v1, periods: VecDeque::new(), queued: none, unbilled: none, leak }
    }

    /// A leak begins when more escapes in one direction than is billed in it. It ends when the volume is in use and
    /// little escapes. An idle volume keeps its verdict, since nothing shows that the cause has gone.
    pub fn observe(&mut self, sample: Sample) {
        let escaped = self.escaped(&sample);
        self.periods.push_back(Account { elapsed: sample.elapsed, billed: sample.billed, escaped });
        while self.periods.len() > 1 && self.window().elapsed > WINDOW {
            self.periods.pop_front();
        }

        let window = self.window();
        let directions = [(window.escaped.read, window.billed.read), (window.escaped.write, window.billed.write)];
        let [reads, writes] = directions.map(|(escaped, billed)| escaped > billed.max(LEAST_LEAK));
        if reads || writes {
            // While the window only empties, the figures that were first seen are the more telling.
            if escaped.total() > 0 || self.leak.is_none() {
                self.leak = Some(self.describe(&window, reads));
            }
        } else if window.elapsed >= WINDOW / 2
            && window.billed.total() >= LEAST_BILL
            && directions.iter().all(|&(escaped, billed)| escaped <= (billed / 4).max(LEAST_BILL))
        {
            self.leak = None;
        }
    }

    /// The figures and the likely cause.
    pub fn leak(&self) -> Option<&str> {
        self.leak.as_deref()
    }

    fn escaped(&mut self, sample: &Sample) -> Bytes {
        let explained = self.queued + sample.billed + sample.housekeeping.unwrap_or_default();
        let surplus = explained.beyond(sample.device);
        let (escaped, queued) = (self.unbilled.beyond(surplus), surplus.beyond(self.unbilled));
        self.queued = Bytes { read: queued.read.min(MOST_QUEUED), write: queued.write.min(MOST_QUEUED) };
        self.unbilled = sample.device.beyond(explained);
        // Creating and deleting files fills a journal with no data billed at all, so no allowance would be safe.
        let may_be_journal = self.access == Access::Filesystem && sample.housekeeping.is_none();
        Bytes { write: if may_be_journal { 0 } else { escaped.write }, ..escaped }
    }

    fn window(&self) -> Account {
        self.periods.iter().fold(Account::default(), |sum, period| Account {
            elapsed: sum.elapsed + period.elapsed,
            billed: sum.billed + period.billed,
            escaped: sum.escaped + period.escaped,
        })
    }

    fn describe(&self, window: &Account, reads_leak: bool) -> String {
        let cause = if self.cgroup_v1 && !reads_leak {
            "on cgroup v1 the writeback of buffered writes belongs to no cgroup; use cgroup v2, or direct I/O"
        } else if window.billed.total() < LEAST_BILL {
            "the volume is used from outside the limited cgroup: by a VM sandbox such as Kata, by another pod as with \
             a hot-plugged disk, or because kubelet and the runtime have different cgroup drivers"
        } else if !reads_leak {
            "writeback is not charged to the writer: the memory controller is off for its cgroup, or a process \
             outside the cgroup writes to the volume"
        } else {
            "a process outside the limited cgroup, such as a backup, also uses the volume"
        };
        let mebibytes = |bytes: u64| bytes.saturating_add(MEBIBYTE / 2) / MEBIBYTE;
        format!(
            "in {} s the device read {} MiB and wrote {} MiB outside the limit, against {} and {} MiB billed; the \
             likely cause is that {cause}",
            window.elapsed.as_secs(),
            mebibytes(window.escaped.read),
            mebibytes(window.escaped.write),
            mebibytes(window.billed.read),
            mebibytes(window.billed.write),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Mebibytes read and written.
    type Pair = (u64, u64);
    const NONE: Pair = (0, 0);

    fn observe(judge: &mut Judge, periods: usize, device: Pair, billed: Pair, housekeeping: Option<Pair>) {
        let bytes = |(read, write): Pair| Bytes { read: read * MEBIBYTE, write: write * MEBIBYTE };
        let (device, billed, housekeeping) = (bytes(device), bytes(billed), housekeeping.map(bytes));
        for _ in 0..periods {
            judge.observe(Sample { elapsed: Duration::from_secs(2), device, billed, housekeeping });
        }
    }

    #[test]
    fn a_busy_device_with_no_bill_leaks_with_figures_and_a_cause() {
        let mut judge = Judge::new(Access::Raw, false, None);
        observe(&mut judge, 3, (30, 10), NONE, None);
        let message = judge.leak().unwrap();
        assert!(message.starts_with("in 6 s the device read 60 MiB and wrote 20 MiB outside the limit, against 0 and"));
        assert!(message.contains("Kata"), "{message}");
    }

    #[test]
    fn billed_reads_do_not_hide_writeback_on_cgroup_v1() {
        let mut judge = Judge::new(Access::Filesystem, true, None);
        observe(&mut judge, 2, (500, 21), (500, 0), Some((0, 1)));
        assert!(judge.leak().unwrap().contains("cgroup v1"));
    }

    #[test]
    fn a_journal_is_no_leak_with_the_probe_or_without() {
        for housekeeping in [Some((0, 99)), None] {
            let mut judge = Judge::new(Access::Filesystem, false, None);
            observe(&mut judge, 100, (1, 100), (1, 1), housekeeping);
            assert_eq!(judge.leak(), None, "{housekeeping:?}");
        }
    }

    #[test]
    fn without_the_probe_a_filesystems_reads_are_still_judged() {
        let mut judge = Judge::new(Access::Filesystem, false, None);
        observe(&mut judge, 2, (40, 0), (5, 0), None);
        assert!(judge.leak().unwrap().contains("such as a backup"));
    }

    #[test]
    fn requests_that_complete_long_after_they_were_billed_are_no_leak() {
        let mut judge = Judge::new(Access::Raw, true, None);
        observe(&mut judge, 1, NONE, (0, 128), None);
        observe(&mut judge, 100, (0, 2), (0, 2), None);
        observe(&mut judge, 64, (0, 2), NONE, None);
        assert_eq!(judge.leak(), None);
    }

    #[test]
    fn a_burst_that_is_billed_just_after_the_device_was_read_is_no_leak() {
        let mut judge = Judge::new(Access::Raw, false, None);
        observe(&mut judge, 1, (400, 0), NONE, None);
        assert_eq!(judge.leak(), None);
        observe(&mut judge, 1, (10, 0), (410, 0), None);
        observe(&mut judge, 1, NONE, NONE, None);
        assert_eq!(judge.leak(), None);
    }

    #[test]
    fn a_look_from_udev_and_a_small_excess_are_no_leak() {
        let mut judge = Judge::new(Access::Raw, false, None);
        observe(&mut judge, 3, (2, 0), NONE, None);
        assert_eq!(judge.leak(), None);
        observe(&mut judge, 100, (15, 15), (10, 10), None);
        assert_eq!(judge.leak(), None);
    }

    #[test]
    fn a_leak_outlasts_idleness_and_ends_with_a_minute_of_billed_use() {
        let mut judge = Judge::new(Access::Raw, false, None);
        observe(&mut judge, 1, (100, 0), NONE, None);
        observe(&mut judge, 1, NONE, NONE, None);
        let first = judge.leak().unwrap().to_owned();
        observe(&mut judge, 1000, NONE, NONE, None);
        assert_eq!(judge.leak(), Some(first.as_str()));

        observe(&mut judge, 1, (100, 0), NONE, None);
        observe(&mut judge, 30, (1, 0), (1, 0), None);
        assert!(judge.leak().is_some());
        observe(&mut judge, 1, (1, 0), (1, 0), None);
        assert_eq!(judge.leak(), None);
    }

    #[test]
    fn writeback_every_thirty_seconds_does_not_make_the_verdict_flap() {
        let mut judge = Judge::new(Access::Filesystem, true, None);
        for _ in 0..10 {
            observe(&mut judge, 1, (1, 20), (1, 0), Some(NONE));
            observe(&mut judge, 16, (1, 0), (1, 0), Some(NONE));
            assert!(judge.leak().is_some());
        }
    }
}
