//! Prices and times block requests, reads the throttle's queue, and tells who waits for a cgroup's writeback, with eBPF.
//!
//! Cgroup counters give only totals, from which a mix of sizes can be priced only roughly and no percentile of latency
//! can be had. A [`Probe`] prices every request as it enters the block layer, and can time it until it completes. It
//! needs the kernel's BTF, `CAP_BPF` and `CAP_PERFMON`, but no tracefs and no bpffs. It pins nothing, so any number of
//! probes can run on one kernel, and each goes with its process.

mod cost;
mod disks;
mod error;
mod latency;
mod mapping;
mod on_demand;
mod table;
mod throttle;
mod waits;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{Array, Map, MapData, RingBuf};
use aya::{Btf, Ebpf, EbpfLoader};
use iorm_core::cost::{CostModel, Direction};
use iorm_core::lift::Waits;
use iorm_linux::DeviceNumber;

pub use crate::cost::{Counts, MAX_WATCHES, Tally, Watch};
pub use crate::disks::DiskProbe;
use crate::error::flatten;
pub use crate::error::{LatencyError, Unavailable, WatchError};
pub use crate::latency::{LatencyWatch, MAX_LATENCY_WATCHES};
use crate::on_demand::{OnDemand, program};
use crate::table::{Table, take_map};
pub use crate::throttle::{Throttles, jiffy};
pub use crate::waits::WaitWatch;

const BTF: &str = "/sys/kernel/btf/vmlinux";
const COST_PROGRAM: &str = "iorm_count";

/// The programs, which stay in the kernel until this is dropped.
pub struct Probe {
    ebpf: Ebpf,
    pricing: Array<MapData, cost::Pricing>,
    costs: Table<{ cost::WORDS }>,
    alarms: RingBuf<MapData>,
    /// A copy of the descriptor of `alarms`, which aya lends only as a raw one.
    alarm_descriptor: OwnedFd,
    latencies: Table<{ latency::BUCKETS }>,
    timing: OnDemand,
    waits: Table<{ waits::WORDS }>,
    waiting: [OnDemand; 2],
    ext4: [OnDemand; 3],
    fsyncs: waits::Fsyncs,
    /// Or why the kernel would not load that program. The others run all the same.
    pub throttles: io::Result<Arc<Throttles>>,
}

impl Probe {
    /// Loads the programs, and attaches the one that counts costs to `block_bio_queue`.
    pub fn load(model: &CostModel) -> Result<Self, Unavailable> {
        let object = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/probe.o"));
        load(object, |object| Self::load_object(object, model))
    }

    fn load_object(object: &[u8], model: &CostModel) -> io::Result<Self> {
        // The loader parses the kernel's BTF for itself. It is dropped first, so that there is one copy at a time.
        let mut ebpf = {
            let mut loader = EbpfLoader::new();
            cost::LAYOUT.set_sizes(&mut loader);
            latency::LAYOUT.set_sizes(&mut loader);
            waits::LAYOUT.set_sizes(&mut loader);
            loader.load(object).map_err(flatten)?
        };
        return_freed_memory();
        let btf = Btf::from_sys_fs().map_err(flatten)?;
        program(&mut ebpf, COST_PROGRAM)?.load("block_bio_queue", &btf).map_err(flatten)?;
        let timing = OnDemand::load(&mut ebpf, &btf, "iorm_time", &["block_rq_complete"]);
        let waiting = [
            OnDemand::load(&mut ebpf, &btf, "iorm_sync", &["writeback_queue"]),
            OnDemand::load(&mut ebpf, &btf, "iorm_wait", &["folio_wait_writeback", "wait_on_page_writeback"]),
        ];
        let ext4 = [
            OnDemand::load(&mut ebpf, &btf, "iorm_checkpoint", &["jbd2_checkpoint"]),
            OnDemand::load(&mut ebpf, &btf, "iorm_submitted", &["ext4_writepages_result"]),
            OnDemand::load(&mut ebpf, &btf, "iorm_submit", &["ext4_writepages"]),
        ];
        let Map::RingBuf(alarms) = take_map(&mut ebpf, "iorm_alarms")? else {
            return Err(io::Error::other("iorm_alarms is not a ring buffer"));
        };
        let mut probe = Self {
            throttles: Throttles::load(&mut ebpf, &btf).map(Arc::new),
            alarm_descriptor: alarms.fd().as_fd().try_clone_to_owned()?,
            alarms: Map::RingBuf(alarms).try_into().map_err(flatten)?,
            pricing: take_map(&mut ebpf, "iorm_pricing")?.try_into().map_err(flatten)?,
            costs: Table::take(&mut ebpf, cost::LAYOUT)?,
            latencies: Table::take(&mut ebpf, latency::LAYOUT)?,
            fsyncs: take_map(&mut ebpf, "iorm_fsyncs")?.try_into().map_err(flatten)?,
            waits: Table::take(&mut ebpf, waits::LAYOUT)?,
            ebpf,
            timing,
            waiting,
            ext4,
        };
        probe.set_model(model)?;
        program(&mut probe.ebpf, COST_PROGRAM)?.attach().map_err(flatten)?;
        Ok(probe)
    }

    /// Prices later requests by another model. What has been counted stays as it is.
    pub fn set_model(&mut self, model: &CostModel) -> io::Result<()> {
        self.pricing.set(0, cost::pricing(model), 0).map_err(flatten)
    }

    /// Starts to count a cgroup and its descendants on a whole disk, partitions included.
    ///
    /// `cgroup_id` is the inode of the cgroup's directory in the io or blkio hierarchy. A request counts only for its
    /// nearest watched ancestor. Two watches of the same pair both see every request.
    pub fn watch(&mut self, cgroup_id: u64, disk: DeviceNumber) -> Result<Watch, WatchError> {
        self.costs.watch(cgroup_id, disk)?.map(Watch).ok_or(WatchError::Full)
    }

    /// Starts to count what filesystems do for their own sake on a whole disk, outside every watched cgroup: journals,
    /// metadata, and the zeroing of new blocks. The writeback of files' data is no part of that.
    pub fn watch_housekeeping(&mut self, disk: DeviceNumber) -> Result<Watch, WatchError> {
        self.watch(cost::HOUSEKEEPING, disk)
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, watch: Watch) {
        self.costs.unwatch(watch.0);
    }

    /// The counts since the watch began. It makes no system call.
    pub fn read(&self, watch: &Watch) -> Counts {
        Counts::from_words(self.costs.read(&watch.0))
    }

    /// Makes [`Self::alarm_descriptor`] readable, once, at the first request after which this direction's total of
    /// quanta in [`Self::read`] is `quanta` or more. `None` cancels that. It makes no system call.
    ///
    /// Two watches of the same pair share their alarms, and [`Self::unwatch`] does not cancel them.
    pub fn set_alarm(&self, watch: &Watch, direction: Direction, quanta: Option<u64>) {
        cost::set_alarm(&self.costs, watch, direction, quanta);
    }

    /// A descriptor that is readable from when any alarm rings until [`Self::clear_alarms`]. Poll it, but do not read
    /// it. `None` if the process has no descriptor to spare.
    pub fn alarm_descriptor(&self) -> Option<OwnedFd> {
        self.alarm_descriptor.try_clone().ok()
    }

    /// Forgets the alarms that have rung. Call it first, and then [`Self::read`] the watches to find which they were.
    pub fn clear_alarms(&mut self) {
        while self.alarms.next().is_some() {}
    }

    /// Starts to time the requests of a cgroup and its descendants on a physical disk, as [`Self::watch`] counts them.
    ///
    /// A request is timed from when it gets a place in the disk's queue until it completes. That includes the I/O
    /// scheduler and the device, but not the throttle, nor any wait for that place when the queue is full. Discards are
    /// left out. The program is attached to `block_rq_complete` only while there is a watch.
    pub fn watch_latency(&mut self, cgroup_id: u64, disk: DeviceNumber) -> Result<LatencyWatch, LatencyError> {
        latency::check_is_timed(disk)?;
        let entry = self.latencies.watch(cgroup_id, disk)?.ok_or(LatencyError::Full)?;
        if let Err(error) = self.timing.attach(&mut self.ebpf) {
            self.latencies.unwatch(entry);
            return Err(error.into());
        }
        Ok(LatencyWatch(Box::new(entry)))
    }

    /// Ends a watch of latency.
    pub fn unwatch_latency(&mut self, watch: LatencyWatch) {
        self.latencies.unwatch(*watch.0);
        if self.latencies.is_empty() {
            self.timing.detach(&mut self.ebpf);
        }
    }

    /// Each bucket's upper edge, in rising order, and how many requests have fallen into that bucket alone since the
    /// watch began. It makes no system call.
    ///
    /// The first bucket ends at 16 µs, and there are eight to each doubling. The last ends at 17 s, and also holds all
    /// slower requests.
    pub fn read_latency(&self, watch: &LatencyWatch) -> impl Iterator<Item = (Duration, u64)> + use<> {
        (0..).map(latency::upper_edge).zip(self.latencies.read(&watch.0))
    }

    /// Starts to count who waits for the writeback of a cgroup and its descendants to a whole disk.
    ///
    /// Processes in cgroups that are watched with the same `tenant` are no outsiders to each other.
    pub fn watch_waits(&mut self, cgroup_id: u64, disk: DeviceNumber, tenant: u64) -> Result<WaitWatch, WatchError> {
        self.waiting.iter_mut().try_for_each(|program| program.attach(&mut self.ebpf))?;
        // These tracepoints are missing until ext4 is loaded, which it is before any volume lies on it.
        let _ = self.ext4.iter_mut().try_for_each(|program| program.attach(&mut self.ebpf));
        WaitWatch::new(&mut self.waits, cgroup_id, disk, tenant)
    }

    /// Ends a watch of waits.
    pub fn unwatch_waits(&mut self, watch: WaitWatch) {
        watch.close(&mut self.waits);
        if self.waits.is_empty() {
            self.waiting.iter_mut().chain(&mut self.ext4).for_each(|program| program.detach(&mut self.ebpf));
        }
    }

    /// Whether a process outside `tenant` has been kept from submitting the data of its `fsync` to an ext4 on `disk`.
    pub fn is_fsync_held_up(&self, disk: DeviceNumber, tenant: u64) -> bool {
        waits::is_fsync_held_up(&self.fsyncs, disk, tenant)
    }

    /// The waits since the watch began. It makes no system call.
    pub fn read_waits(&self, watch: &WaitWatch) -> Waits {
        watch.read(&self.waits)
    }
}

impl std::fmt::Debug for Probe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Probe").field("timing", &self.timing).finish_non_exhaustive()
    }
}

/// Has `loader` load an object, if there is one and the kernel can take it.
fn load<T>(object: &[u8], loader: impl FnOnce(&[u8]) -> io::Result<T>) -> Result<T, Unavailable> {
    if object.is_empty() {
        let message = "this agent was built without its eBPF program; install clang and build it again".into();
        return Err(Unavailable { reason: "BuiltWithoutClang", message });
    }
    File::open(BTF).map_err(|error| Unavailable {
        reason: "NoBtf",
        message: format!("cannot open {BTF}: {error}; use a kernel built with CONFIG_DEBUG_INFO_BTF"),
    })?;
    let loaded = loader(object);
    return_freed_memory();
    loaded.map_err(Unavailable::from_refusal)
}

/// The parsed BTF takes half of the agent's memory budget, and glibc would keep that after it is freed.
#[allow(unsafe_code)]
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call only gives free pages of the heap back to the kernel.
    unsafe {
        libc::malloc_trim(0);
    }
}
