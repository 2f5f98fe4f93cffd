//! What the program `iorm_count` is told, and what it counts.

use std::sync::atomic::Ordering;

use iorm_core::cost::{CostModel, Direction, Quanta};

use crate::table::{Entry, Layout, Table};

/// How many pairs of a cgroup and a disk one probe can watch.
pub const MAX_WATCHES: u32 = 4096;

pub(crate) const LAYOUT: Layout = Layout { keys: "iorm_cost_keys", slots: "iorm_cost_slots", capacity: MAX_WATCHES };

/// Stands in for a cgroup's id in a watch of filesystems' own I/O.
pub(crate) const HOUSEKEEPING: u64 = 0;

/// The size of the program's `struct counts`, which is a `struct tally` for reads and one for writes.
pub(crate) const WORDS: usize = 2 * TALLY_WORDS;
const TALLY_WORDS: usize = 6;
// Places in a `struct tally`.
const SMALL: usize = 2;
const LARGE: usize = 3;
const ALARM: usize = 4;
const RUNG: usize = 5;

/// The program's `struct pricing`.
pub(crate) type Pricing = [u64; 4];

/// Requests in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// As submitted: one that the block layer splits counts once.
    pub requests: u64,
    /// Their sizes, without discards.
    pub bytes: u64,
    /// Their cost. A discard or an empty flush is one small write.
    pub quanta: Quanta,
}

/// What has passed the throttle since a watch began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// From the disk.
    pub read: Tally,
    /// To the disk.
    pub write: Tally,
}

/// A cgroup and a disk that are being counted. It belongs to the probe that made it.
#[derive(Debug)]
#[must_use = "a watch holds its slot until it is passed to `Probe::unwatch`"]
pub struct Watch(pub(crate) Entry<WORDS>);

impl Counts {
    pub(crate) fn from_words(words: [u64; WORDS]) -> Self {
        let [reads, read_bytes, small_read, large_read, _, _, writes, written_bytes, small_write, large_write, _, _] =
            words;
        let read = Quanta { small_read, small_write: 0, large: large_read };
        let write = Quanta { small_read: 0, small_write, large: large_write };
        Self {
            read: Tally { requests: reads, bytes: read_bytes, quanta: read },
            write: Tally { requests: writes, bytes: written_bytes, quanta: write },
        }
    }
}

pub(crate) fn set_alarm(table: &Table<WORDS>, Watch(entry): &Watch, direction: Direction, quanta: Option<u64>) {
    let first = if direction == Direction::Read { 0 } else { TALLY_WORDS };
    let (tally, start) = (&table.words(entry)[first..], &entry.start()[first..]);
    let alarm = quanta.map_or(0, |quanta| start[SMALL].saturating_add(start[LARGE]).saturating_add(quanta).max(1));
    tally[ALARM].store(alarm, Ordering::Relaxed);
    tally[RUNG].store(0, Ordering::Release);
}

/// Reduces `L_ref / (L_limit·B)` so that the program can multiply by a 32-bit size in 64 bits. That is exact for any
/// `L_ref` under 4 GiB.
pub(crate) fn pricing(model: &CostModel) -> Pricing {
    let numerator = u128::from(model.reference_size.get());
    let denominator = u128::from(model.limit_granularity.get()) * u128::from(model.baseline_block.get());
    let excess = (u128::BITS - numerator.leading_zeros()).saturating_sub(u32::BITS);
    let reduce = |value: u128| u64::try_from(value >> excess).unwrap_or(u64::MAX).max(1);
    [model.baseline_block.get(), model.large_threshold, reduce(numerator), reduce(denominator)]
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use super::*;

    #[test]
    fn the_reduced_ratio_prices_like_the_model_without_overflow() {
        for (reference, granularity) in [(1 << 20, 1 << 20), (1 << 20, 3 << 17), (1_000_003, 4096), (1 << 40, 1 << 38)]
        {
            let model = CostModel {
                reference_size: NonZeroU64::new(reference).unwrap(),
                limit_granularity: NonZeroU64::new(granularity).unwrap(),
                ..CostModel::default()
            };
            let [.., numerator, denominator] = pricing(&model);
            for size in [64 << 10, (64 << 10) + 512, 1 << 20, u64::from(u32::MAX)] {
                let quanta = size.checked_mul(numerator).unwrap().div_ceil(denominator);
                assert_eq!(quanta, model.quanta(Direction::Read, size).large, "{size} under {model:?}");
            }
        }
    }
}
