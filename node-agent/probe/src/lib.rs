//! Counts each block request by its own size, with eBPF.
//!
//! Cgroup counters give only totals, from which a mix of sizes can be priced only roughly. A [`Probe`] prices every
//! request as it enters the block layer. It needs the kernel's BTF, `CAP_BPF` and `CAP_PERFMON`, but no tracefs and no
//! bpffs. It pins nothing, so any number of probes can run on one kernel, and each goes with its process.

mod btf;
mod link;
mod sys;

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering;

use iorm_core::cost::{CostModel, Quanta};
use iorm_linux::DeviceNumber;

use crate::link::{Layout, PROGRAM};
use crate::sys::{Map, Shared};

/// How many pairs of a cgroup and a disk one probe can watch.
pub const MAX_WATCHES: u32 = 4096;

const BTF: &str = "/sys/kernel/btf/vmlinux";

/// Why the probe cannot run here.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Unavailable {
    /// `BuiltWithoutClang`, `NoPrivilege`, `NoBtf` or `UnsupportedKernel`.
    pub reason: &'static str,
    /// Why, and the fix.
    pub message: String,
}

/// Why a cgroup cannot be watched.
#[derive(Debug, thiserror::Error)]
pub enum WatchError {
    /// There are [`MAX_WATCHES`] already.
    #[error("the probe already watches {MAX_WATCHES} pairs of a cgroup and a disk")]
    Full,
    /// The kernel refused.
    #[error("cannot add to the probe's map: {0}")]
    Kernel(#[from] io::Error),
}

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
pub struct Watch {
    key: Key,
    slot: u32,
    /// Slots are never cleared, because the program may be adding to one at any time.
    start: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
struct Key {
    cgroup: u64,
    major: u32,
    minor: u32,
}

#[derive(Debug)]
#[repr(C)]
struct Pricing {
    baseline_block: u64,
    large_threshold: u64,
    large_numerator: u64,
    large_denominator: u64,
}

/// Two of the program's `struct counters`: for reads, then for writes.
type Slot = [u64; SLOT_WORDS];
const SLOT_WORDS: usize = 8;

#[derive(Debug)]
struct Use {
    slot: u32,
    watches: usize,
}

/// The program, attached to `block_bio_queue` until this is dropped.
#[derive(Debug)]
pub struct Probe {
    _attachment: OwnedFd,
    watches: Map<Key, u32>,
    pricing: Map<u32, Pricing>,
    slots: Shared,
    used: HashMap<Key, Use>,
    /// Reused oldest first, so that a request in flight at `unwatch` is not billed to the next watch.
    free: VecDeque<u32>,
}

impl Probe {
    /// Loads and attaches the program.
    pub fn load(model: &CostModel) -> Result<Self, Unavailable> {
        if PROGRAM.code.is_empty() {
            let message = "this agent was built without its eBPF program; install clang and build it again".into();
            return Err(Unavailable { reason: "BuiltWithoutClang", message });
        }
        let watches = Map::hash(c"iorm_watches", MAX_WATCHES).map_err(refused)?;
        let slots = Map::<u32, Slot>::array(c"iorm_slots", MAX_WATCHES).map_err(refused)?;
        let pricing = Map::array(c"iorm_pricing", 1).map_err(refused)?;
        pricing.insert(&0, &Pricing::new(model)).map_err(refused)?;

        let btf = File::open(BTF).map_err(|error| Unavailable {
            reason: "NoBtf",
            message: format!("cannot open {BTF}: {error}; use a kernel built with CONFIG_DEBUG_INFO_BTF"),
        })?;
        let layout = Layout::read(btf).map_err(unsupported)?;
        let maps = [("watches", watches.fd()), ("slots", slots.fd()), ("pricing", pricing.fd())];
        let code = PROGRAM.link(&layout, &maps).map_err(unsupported)?;
        Ok(Self {
            _attachment: sys::attach(&code, layout.tracepoint.0).map_err(refused)?,
            watches,
            pricing,
            slots: slots.share().map_err(refused)?,
            used: HashMap::new(),
            free: (0..MAX_WATCHES).collect(),
        })
    }

    /// Prices later requests by another model. What has been counted stays as it is.
    pub fn set_model(&mut self, model: &CostModel) -> io::Result<()> {
        self.pricing.insert(&0, &Pricing::new(model))
    }

    /// Starts to count a cgroup and its descendants on a whole disk, partitions included.
    ///
    /// `cgroup_id` is the inode of the cgroup's directory in the io or blkio hierarchy. A request counts only for its
    /// nearest watched ancestor. Two watches of the same pair both see every request.
    pub fn watch(&mut self, cgroup_id: u64, disk: DeviceNumber) -> Result<Watch, WatchError> {
        let key = Key { cgroup: cgroup_id, major: disk.major, minor: disk.minor };
        if let Some(used) = self.used.get_mut(&key) {
            used.watches += 1;
            let slot = used.slot;
            return Ok(Watch { key, slot, start: self.slot(slot) });
        }
        let slot = *self.free.front().ok_or(WatchError::Full)?;
        let start = self.slot(slot);
        self.watches.insert(&key, &slot)?;
        self.free.pop_front();
        self.used.insert(key, Use { slot, watches: 1 });
        Ok(Watch { key, slot, start })
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, watch: Watch) {
        let Some(used) = self.used.get_mut(&watch.key) else { return };
        used.watches -= 1;
        // If the kernel keeps the entry, its slot must not go to another cgroup.
        if used.watches == 0 && self.watches.remove(&watch.key).is_ok() {
            self.used.remove(&watch.key);
            self.free.push_back(watch.slot);
        }
    }

    /// The counts since the watch began. It makes no system call.
    pub fn read(&self, watch: &Watch) -> Counts {
        let now = self.slot(watch.slot);
        let [reads, read_bytes, small_read, large_read, writes, written_bytes, small_write, large_write] =
            std::array::from_fn(|word| now[word].wrapping_sub(watch.start[word]));
        let read = Quanta { small_read, small_write: 0, large: large_read };
        let write = Quanta { small_read: 0, small_write, large: large_write };
        Counts {
            read: Tally { requests: reads, bytes: read_bytes, quanta: read },
            write: Tally { requests: writes, bytes: written_bytes, quanta: write },
        }
    }

    fn slot(&self, slot: u32) -> Slot {
        let words = &self.slots.words()[slot as usize * SLOT_WORDS..];
        std::array::from_fn(|word| words[word].load(Ordering::Relaxed))
    }
}

impl Pricing {
    /// Reduces `L_ref / (L_limit·B)` so that the program can multiply by a 32-bit size in 64 bits. That is exact for
    /// any `L_ref` under 4 GiB.
    fn new(model: &CostModel) -> Self {
        let numerator = u128::from(model.reference_size.get());
        let denominator = u128::from(model.limit_granularity.get()) * u128::from(model.baseline_block.get());
        let excess = (u128::BITS - numerator.leading_zeros()).saturating_sub(u32::BITS);
        let reduce = |value: u128| u64::try_from(value >> excess).unwrap_or(u64::MAX).max(1);
        Self {
            baseline_block: model.baseline_block.get(),
            large_threshold: model.large_threshold,
            large_numerator: reduce(numerator),
            large_denominator: reduce(denominator),
        }
    }
}

fn refused(error: io::Error) -> Unavailable {
    if error.kind() != io::ErrorKind::PermissionDenied {
        return unsupported(error);
    }
    let message = format!(
        "the kernel refuses eBPF: {error}; give the agent CAP_BPF and CAP_PERFMON, and allow bpf(2) in its seccomp profile"
    );
    Unavailable { reason: "NoPrivilege", message }
}

fn unsupported(error: io::Error) -> Unavailable {
    let message = format!(
        "the probe does not fit this kernel: {error}; it needs 64-bit Linux 5.12 or later with CONFIG_BLK_CGROUP"
    );
    Unavailable { reason: "UnsupportedKernel", message }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU64;

    use iorm_core::cost::Direction;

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
            let pricing = Pricing::new(&model);
            for size in [64 << 10, (64 << 10) + 512, 1 << 20, u64::from(u32::MAX)] {
                let quanta = size.checked_mul(pricing.large_numerator).unwrap().div_ceil(pricing.large_denominator);
                assert_eq!(quanta, model.quanta(Direction::Read, size).large, "{size} under {model:?}");
            }
        }
    }
}
