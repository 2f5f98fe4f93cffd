//! The faults that come with a release of Linux.

use std::thread::sleep;
use std::time::{Duration, Instant};

use iorm_core::actuator::{Carryover, Quirks};
use iorm_linux::DeviceNumber;
use iorm_linux::disk::DiskStats;
use rustix::time::{ClockId, clock_getres};

/// A device counts as quiet after this long with no request.
const QUIET: Duration = Duration::from_millis(2);
/// A device that is never quiet gets its first limit after this long.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release(u32, u32);

impl Release {
    pub fn running() -> Self {
        Self::parse(&rustix::system::uname().release().to_string_lossy())
    }

    fn parse(text: &str) -> Self {
        let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
        Self(numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
    }

    pub fn quirks(self, cgroup_v1: bool) -> Quirks {
        let plain = Quirks::default();
        Quirks {
            separate_files: cgroup_v1,
            carryover: match self {
                _ if self >= Self(6, 6) => Carryover::Signed,
                _ if self >= Self(6, 1) => Carryover::Unsigned,
                _ => Carryover::Unknown,
            },
            jiffy: clock_getres(ClockId::MonotonicCoarse).try_into().unwrap_or(plain.jiffy),
            ..plain
        }
    }

    /// These releases set a disk's throttle up at its first limit, and a request that comes just then can find it half
    /// made. Commit bd9fd5be6bc0 mends that; whether a kernel has it cannot be told from its number.
    pub fn first_limit_can_crash(self) -> bool {
        (Self(6, 10)..=Self(6, 17)).contains(&self)
    }
}

impl std::fmt::Display for Release {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Linux {}.{}", self.0, self.1)
    }
}

/// Waits for a moment in which `device` does no I/O, though not for long.
pub fn wait_for_quiet(device: DeviceNumber) {
    let Ok(stats) = DiskStats::open(device) else { return };
    wait_until_still(|| stats.read().ok().map(|activity| (activity.in_flight, activity)));
}

/// `read` gives the requests in flight, and counters that change with any I/O.
fn wait_until_still<T: PartialEq>(mut read: impl FnMut() -> Option<(u64, T)>) {
    let deadline = Instant::now() + LONGEST_WAIT;
    let mut last = read();
    while last.is_some() && Instant::now() < deadline {
        sleep(QUIET);
        let now = read();
        if now == last && now.as_ref().is_some_and(|(in_flight, _)| *in_flight == 0) {
            return;
        }
        last = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_release_has_its_carryover() {
        use Carryover::{Signed, Unknown, Unsigned};
        let releases = ["5.14.0-427.el9.x86_64", "6.1.0-41-cloud-amd64", "6.5.13", "6.6.0", "7.0.1", ""];
        let found = releases.map(|text| Release::parse(text).quirks(false).carryover);
        assert_eq!(found, [Unknown, Unsigned, Unsigned, Signed, Signed, Unknown]);
    }

    #[test]
    fn the_first_limit_is_risky_from_6_10_to_6_17() {
        let risky = ["6.9.12", "6.10.0", "6.17.9", "6.18.1"].map(|text| Release::parse(text).first_limit_can_crash());
        assert_eq!(risky, [false, true, true, false]);
    }

    #[test]
    fn the_first_limit_waits_for_a_quiet_moment_but_not_for_ever() {
        let mut readings = [(0, 1), (0, 2), (0, 2), (0, 3)].into_iter();
        wait_until_still(|| readings.next());
        assert_eq!(readings.next(), Some((0, 3)));
        let start = Instant::now();
        wait_until_still(|| Some((1, ())));
        assert!(start.elapsed() >= LONGEST_WAIT);
    }
}
