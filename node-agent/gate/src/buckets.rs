//! Token buckets that are filled from a tenant's funds, so that a request can be admitted by one atomic operation.
//!
//! There is a bucket for each class of cost at each priority, and for mirror copies. The tokens that are gone from a
//! bucket are therefore also a count of usage, and a request needs no lock, no clock and no counter of its own.

use std::num::NonZeroU64;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use iorm_core::cost::{CostModel, Direction, Quanta};

use crate::Request;
use crate::funds::{PRIORITIES, Priority};

const CLASSES: usize = 3;
const LARGE: usize = 2;
/// Mirror copies come after the priorities.
pub const BUCKETS: usize = (PRIORITIES.len() + 1) * CLASSES;
const BYTE_BITS: u32 = 40;

/// Names one of the buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket(usize);

impl Bucket {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..BUCKETS).map(Self)
    }

    #[inline]
    pub fn of(request: Request, quanta: Quanta) -> Self {
        let row = if request.is_mirror() { PRIORITIES.len() } else { request.priority() as usize };
        let class = if quanta.large > 0 { LARGE } else { usize::from(request.direction() == Direction::Write) };
        Self(row * CLASSES + class)
    }

    pub fn index(self) -> usize {
        self.0
    }

    /// `None` for mirror copies, which nobody pays for.
    pub fn priority(self) -> Option<Priority> {
        PRIORITIES.get(self.0 / CLASSES).copied()
    }

    /// So many quanta of this bucket's class.
    pub fn quanta(self, count: u64) -> Quanta {
        let [small_read, small_write, large] = [0, 1, LARGE].map(|class| u64::from(class == self.0 % CLASSES) * count);
        Quanta { small_read, small_write, large }
    }
}

/// What a bucket holds. It fits in one word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tokens {
    pub quanta: u64,
    pub bytes: u64,
}

impl Tokens {
    pub const MOST: Self = Self { quanta: u64::MAX >> BYTE_BITS, bytes: (1 << BYTE_BITS) - 1 };

    /// Rounds down to whole numbers that fit.
    #[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "these casts saturate")]
    pub fn within(quanta: f64, bytes: f64) -> Self {
        Self { quanta: (quanta as u64).min(Self::MOST.quanta), bytes: (bytes as u64).min(Self::MOST.bytes) }
    }

    #[inline]
    fn pack(self) -> u64 {
        self.quanta << BYTE_BITS | self.bytes
    }

    #[inline]
    fn unpack(word: u64) -> Self {
        Self { quanta: word >> BYTE_BITS, bytes: word & Self::MOST.bytes }
    }
}

#[derive(Debug, Default)]
pub struct Buckets {
    tokens: [AtomicU64; BUCKETS],
    /// The cost model's four sizes. A request that races with a change may be priced by a blend of old and new.
    model: [AtomicU64; 4],
}

impl Buckets {
    pub fn set_model(&self, model: &CostModel) {
        let CostModel { baseline_block, large_threshold, reference_size, limit_granularity, .. } = *model;
        let sizes = [baseline_block.get(), large_threshold, reference_size.get(), limit_granularity.get()];
        self.model.iter().zip(sizes).for_each(|(word, size)| word.store(size, Relaxed));
    }

    /// Takes the request's cost from its bucket. `None` if there is too little.
    #[inline]
    pub fn try_take(&self, request: Request) -> Option<()> {
        let size = |index: usize| self.model[index].load(Relaxed);
        let model = CostModel {
            baseline_block: NonZeroU64::new(size(0))?,
            large_threshold: size(1),
            reference_size: NonZeroU64::new(size(2))?,
            limit_granularity: NonZeroU64::new(size(3))?,
            datasheet: None,
        };
        let quanta = model.quanta(request.direction(), request.bytes);
        // Only one class is not zero.
        let cost = Tokens { quanta: quanta.small_read | quanta.small_write | quanta.large, bytes: request.bytes };
        let taken = self.tokens[Bucket::of(request, quanta).0].fetch_update(Relaxed, Relaxed, |word| {
            let tokens = Tokens::unpack(word);
            (tokens.quanta >= cost.quanta && tokens.bytes >= cost.bytes).then(|| word - cost.pack())
        });
        taken.ok().map(drop)
    }

    /// Returns what was left.
    pub fn replace(&self, bucket: Bucket, tokens: Tokens) -> Tokens {
        Tokens::unpack(self.tokens[bucket.0].swap(tokens.pack(), Relaxed))
    }
}
