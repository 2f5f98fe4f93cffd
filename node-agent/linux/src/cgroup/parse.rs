//! Parsers of the I/O controller's files.
//!
//! Rows of other devices, rows such as `(unknown)` and unknown keys are passed over. A device with no row, or a row
//! with no keys, has done no I/O yet. A value of this device that is not a number is an error, and never a zero.

use super::{Counters, Limits};
use crate::DeviceNumber;

/// A value of the wanted device was not a number.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} holds a value that is not a number")]
pub struct BadValue {
    /// Counted from 1.
    pub line: usize,
}

/// The rest of each row of `device`, with its line number.
fn rows(text: &str, device: DeviceNumber) -> impl Iterator<Item = (usize, &str)> {
    text.lines().zip(1..).filter_map(move |(row, line)| {
        let (first, rest) = row.split_once(' ')?;
        (first.parse() == Ok(device)).then_some((line, rest))
    })
}

fn number(text: &str, line: usize) -> Result<u64, BadValue> {
    text.trim().parse().map_err(|_| BadValue { line })
}

fn pairs(row: &str) -> impl Iterator<Item = (&str, &str)> {
    row.split_whitespace().filter_map(|pair| pair.split_once('='))
}

/// The device that a row of `io.stat` is about.
///
/// Linux 5.15 ends no line after an idle device, so `7:7 7:6 7:4 rios=1` is two empty rows and then the row of 7:4.
fn last_device(row: &str) -> Option<DeviceNumber> {
    row.split_whitespace().take_while(|word| !word.contains('=')).last()?.parse().ok()
}

/// Reads v2's `io.stat`.
pub fn io_stat(text: &str, device: DeviceNumber) -> Result<Counters, BadValue> {
    let mut counters = Counters::default();
    for (row, line) in text.lines().zip(1..).filter(|(row, _)| last_device(row) == Some(device)) {
        for (key, value) in pairs(row) {
            let field = match key {
                "rios" => &mut counters.reads,
                "rbytes" => &mut counters.read_bytes,
                "wios" => &mut counters.writes,
                "wbytes" => &mut counters.write_bytes,
                "dios" => &mut counters.discards,
                _ => continue,
            };
            *field = number(value, line)?;
        }
    }
    Ok(counters)
}

/// Reads v2's `io.max`.
pub fn io_max(text: &str, device: DeviceNumber) -> Result<Limits, BadValue> {
    let mut limits = Limits::NONE;
    for (line, row) in rows(text, device) {
        for (key, value) in pairs(row) {
            let field = match key {
                "riops" => &mut limits.read_iops,
                "rbps" => &mut limits.read_bytes,
                "wiops" => &mut limits.write_iops,
                "wbps" => &mut limits.write_bytes,
                _ => continue,
            };
            *field = if value == "max" { None } else { Some(number(value, line)?) };
        }
    }
    Ok(limits)
}

/// Reads v1's `blkio.throttle.io_serviced` or `io_service_bytes`: the read, write and discard rows.
pub fn blkio_stat(text: &str, device: DeviceNumber) -> Result<[u64; 3], BadValue> {
    let mut values = [0; 3];
    for (line, row) in rows(text, device) {
        let (operation, value) = row.split_once(' ').unwrap_or((row, ""));
        if let Some(index) = ["Read", "Write", "Discard"].iter().position(|name| *name == operation) {
            values[index] = number(value, line)?;
        }
    }
    Ok(values)
}

/// Reads one of v1's four `blkio.throttle.*_device` files.
pub fn blkio_limit(text: &str, device: DeviceNumber) -> Result<Option<u64>, BadValue> {
    rows(text, device).next().map(|(line, value)| number(value, line)).transpose()
}

/// Reads one key of a flat-keyed file, such as `cgroup.events` or `memory.stat`.
pub fn keyed(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|row| row.strip_prefix(key)?.strip_prefix(' ')?.trim().parse().ok())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const DISK: DeviceNumber = DeviceNumber { major: 7, minor: 1 };

    #[test]
    fn odd_rows_are_passed_over() {
        let text =
            "(unknown) rbytes=9 rios=9\n7:10 rios=5\n8:0\n7:1 rbytes=8192 wbytes=4096 rios=2 wios=1 cost.vrate=1.5\n";
        let expected = Counters { reads: 2, read_bytes: 8192, writes: 1, write_bytes: 4096, discards: 0 };
        assert_eq!(io_stat(text, DISK), Ok(expected));
        assert_eq!(io_stat("7:1\n7:1 \n", DISK), Ok(Counters::default()));
    }

    #[test]
    fn a_bad_value_is_an_error_and_not_zero() {
        assert_eq!(io_stat("8:0 rios=1\n7:1 rios=-4\n", DISK), Err(BadValue { line: 2 }));
        assert_eq!(blkio_stat("7:1 Read\n", DISK), Err(BadValue { line: 1 }));
    }

    #[test]
    fn idle_devices_without_a_line_end_do_not_take_the_next_row() {
        let text = "7:7 7:6 7:4 rbytes=8192 wbytes=0 rios=1 wios=0\n7:3 7:2 ";
        let of = |minor| io_stat(text, DeviceNumber { major: 7, minor }).unwrap();
        assert_eq!(of(4), Counters { reads: 1, read_bytes: 8192, ..Counters::default() });
        assert_eq!([7, 6, 3, 2].map(of), [Counters::default(); 4]);
    }

    #[test]
    fn v1_rows_are_read_by_name() {
        let text = "7:1 Read 3\n7:1 Write 5\n7:1 Sync 8\n7:1 Discard 2\n7:1 Total 10\n7:2 Read 9\nTotal 19\n";
        assert_eq!(blkio_stat(text, DISK), Ok([3, 5, 2]));
        assert_eq!(blkio_limit("7:2 9\n7:1 400\n", DISK), Ok(Some(400)));
        assert_eq!(blkio_limit("7:2 9\n", DISK), Ok(None));
    }

    #[test]
    fn max_means_no_cap() {
        let limits = io_max("7:1 rbps=max wbps=81920 riops=max wiops=10\n", DISK).unwrap();
        assert_eq!(limits, Limits { write_bytes: Some(81920), write_iops: Some(10), ..Limits::NONE });
    }

    #[test]
    fn a_key_must_match_whole() {
        assert_eq!(keyed("file_dirty_x 1\nfile_dirty 7\n", "file_dirty"), Some(7));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_row_is_found_among_any_others(noise in "([0-689(a-z:= ]{0,30}\n){0,6}", reads: u64, write_bytes: u64) {
            let text = format!("{noise}7:1 rios={reads} wbytes={write_bytes}\n{noise}");
            prop_assert_eq!(io_stat(&text, DISK), Ok(Counters { reads, write_bytes, ..Counters::default() }));
        }
    }
}
