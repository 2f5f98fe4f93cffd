//! One cgroup's counters and limit on one device.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use iorm_core::actuator::{Caps, Config, Throttle, Traffic, Turn};
use iorm_core::cost::Direction;
use iorm_core::lift::Cause;
use iorm_core::{DiskId, Flow, PerDirection};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Cgroup, LimitWriter, Limits};
use iorm_probe::Throttles;
use tracing::{debug, warn};

use super::disks::disk_id;
use super::kernel::Kernel;
use super::limits::{theirs_in, theirs_since, to_caps, to_limits};
use super::meter::Meter;
use super::writer::Pending;
use crate::assignment::Unenforced;
use crate::cgroup_device::CgroupDevice;

/// The limits that a write has set, or `None` if it found that something else had changed them.
type Outcome = Result<Option<Limits>, cgroup::Error>;

pub struct Member {
    pub cgroup: Cgroup,
    pub flow: Flow,
    pub throttle: Throttle,
    /// It is looked at, and may be paced, at this tick.
    pub has_turn: bool,
    /// A physical disk beneath it that has other users, who would feel its bursts.
    pub shared_disk: Option<DiskId>,
    /// Whether writes waited for its limit at the last sample.
    pub has_waiting_writes: bool,
    /// The seconds that its requests have waited for the limit since the tenant last took them.
    pub waited: Option<f64>,
    key: CgroupDevice,
    config: Config,
    meter: Meter,
    /// The physical disks beneath the device. Where there are several, each has a meter of its own.
    disks: Vec<(DeviceNumber, Option<Meter>)>,
    /// By the clock, and not by the time of the round: on a busy node a round can take a good part of a time slice.
    sampled_at: Instant,
    alarms: PerDirection<Option<u64>>,
    writer: Arc<LimitWriter>,
    /// What the kernel should have; `None` if that is unknown, so that everything is written.
    written: Option<Limits>,
    /// The caps that something else has set.
    theirs: Limits,
    /// The write that has not been seen to end, and what it replaces.
    pending: Option<(Pending<Outcome>, Option<Limits>)>,
    holds_files: bool,
    /// Until then, the limit is the one that an earlier agent left.
    adopted_until: Duration,
    /// The last failure to write, until a write succeeds.
    pub fault: Option<Unenforced>,
    /// The cgroup or its disk has gone, or the load is far over the limit: look at the kernel's files.
    pub suspect: bool,
}

pub fn unwritable(error: &cgroup::Error) -> Unenforced {
    if error.is_gone() {
        Unenforced { reason: "Gone", message: format!("{error}; the cgroup or the disk has been removed") }
    } else if error.is_out_of_descriptors() {
        out_of_descriptors()
    } else {
        let message = format!("{error}; run the agent as root, with the host's cgroup tree mounted read-write");
        Unenforced { reason: "CgroupError", message }
    }
}

/// The traffic that the caps held, and that which a `lift` let through.
pub fn split(traffic: PerDirection<Traffic>, lift: Option<Cause>) -> (PerDirection<Traffic>, PerDirection<Traffic>) {
    let none = PerDirection::default();
    match lift {
        None => (traffic, none),
        Some(Cause::Flush) => {
            (PerDirection { read: traffic.read, ..none }, PerDirection { write: traffic.write, ..none })
        }
        Some(Cause::Drain) => (none, traffic),
    }
}

fn out_of_descriptors() -> Unenforced {
    let message = "the agent has too few file descriptors for so many cgroups; raise its hard limit (ulimit -Hn, or \
                   LimitNOFILE of its service or of the container runtime)";
    Unenforced { reason: "OutOfDescriptors", message: message.into() }
}

impl Member {
    /// Adopts the limit that an earlier agent left, and takes note of the caps that something else has set.
    pub fn open(
        now: Duration,
        mut cgroup: Cgroup,
        name: &str,
        subtree: &CgroupDevice,
        physical_disks: &[DeviceNumber],
        flow: Flow,
        mut config: Config,
        kernel: &mut Kernel,
    ) -> Result<Self, Unenforced> {
        let (path, device) = (cgroup.path().display(), subtree.device);
        if cgroup.descriptor() >= kernel.descriptors {
            return Err(out_of_descriptors());
        }
        if !cgroup.can_limit() {
            let message = format!("{path} has no io.max; add +io to cgroup.subtree_control in each of its ancestors");
            return Err(Unenforced { reason: "NoIoController", message });
        }
        // These are asked first, so that no write can end unseen after the limits are read.
        let (settled, removing) = (!kernel.writer.is_busy(device), kernel.is_removing(subtree));
        let present = cgroup.limits(device).map_err(|error| unwritable(&error))?;
        let key = CgroupDevice { cgroup: name.to_owned(), device };
        let recorded = kernel.others.of(&key);
        let theirs = if removing { recorded } else { theirs_in(present, recorded) };
        kernel.others.set(&key, theirs);
        let adopted = present != theirs && !removing;
        if adopted {
            kernel.found_limit(device);
        }
        let meter = Meter::open(&mut cgroup, device, kernel);
        let several = physical_disks.len() > 1;
        let disks = physical_disks.iter().map(|disk| (*disk, several.then(|| Meter::open(&mut cgroup, *disk, kernel))));
        let disks = disks.collect();
        config.platform = kernel.platform;
        let mut throttle = if adopted { Throttle::adopt(config, now, to_caps(present)) } else { Throttle::new(config) };
        throttle.set_bound(to_caps(theirs));
        Ok(Self {
            writer: Arc::new(cgroup.limit_writer(device)),
            cgroup,
            flow,
            throttle,
            has_turn: false,
            shared_disk: None,
            has_waiting_writes: false,
            waited: None,
            key,
            config,
            meter,
            disks,
            sampled_at: Instant::now(),
            alarms: PerDirection::default(),
            // On v1 the kernel starts counting on a disk at the first write, even of "no limit".
            written: Some(present).filter(|_| if present == Limits::NONE { !kernel.is_v1() } else { settled }),
            theirs,
            pending: None,
            holds_files: false,
            adopted_until: if adopted { now + config.interval * 2 } else { now },
            fault: None,
            suspect: false,
        })
    }

    /// Gives back what it holds. The limit stays.
    pub fn close(self, kernel: &mut Kernel) {
        self.meter.set_alarms(PerDirection::default(), kernel);
        self.disks.into_iter().filter_map(|(_, meter)| meter).chain([self.meter]).for_each(|meter| meter.close(kernel));
    }

    pub fn is_exact(&self) -> bool {
        self.meter.is_exact()
    }

    /// The bytes that the limit would hold back if all were flushed now: its dirty data, or on v1 the writes that wait.
    pub fn backlog(&mut self, kernel: &Kernel) -> u64 {
        let dirty = self.cgroup.memory().filter(|_| !kernel.is_v1()).map(|memory| memory.dirty);
        dirty.or_else(|| self.meter.queued_bytes(&self.cgroup, self.key.device, kernel)).unwrap_or(0)
    }

    pub fn reconfigure(&mut self, mut config: Config) {
        config.platform = self.config.platform;
        self.config = config;
        self.throttle.reconfigure(config);
    }

    /// Whether it has reached one of its alarms. Its next sample is then taken for a sudden one.
    pub fn check_alarms(&mut self, kernel: &Kernel) -> bool {
        let rang = self.meter.has_used(self.alarms, kernel);
        if rang {
            self.throttle.alarm_rang();
        }
        rang
    }

    /// Reads the counters, and returns the reads and writes since the last time. Those that no `lift` has let
    /// through are recorded in the flow.
    pub fn sample(&mut self, lift: Option<Cause>, kernel: &mut Kernel) -> PerDirection<Traffic> {
        self.collect_write(kernel);
        let earlier = std::mem::replace(&mut self.sampled_at, Instant::now());
        let elapsed = self.sampled_at - earlier;
        let model = &self.config.model;
        let traffic = self.meter.read(&mut self.cgroup, self.key.device, model, kernel).unwrap_or_else(|error| {
            self.suspect = true;
            kernel.counts.errors += u64::from(!error.is_gone());
            debug!(error = ?error.to_string(), "no sample");
            None
        });
        let Some(traffic) = traffic else {
            self.flow.assume(elapsed.as_secs_f64());
            return PerDirection::default();
        };
        // What passes with no limit cannot be held back, and so counts as unattributed.
        let held = |traffic| split(traffic, lift).0;
        for (disk, meter) in &mut self.disks {
            let read = |meter: &mut Meter| meter.read(&mut self.cgroup, *disk, model, kernel).ok().flatten();
            let on_disk = meter.as_mut().map_or(Some(traffic), read).unwrap_or_default();
            self.flow.record_disk(disk_id(*disk), held(traffic), held(on_disk), &self.config);
        }
        self.suspect |= self.is_far_over(elapsed, held(traffic));
        let look = kernel.throttles().filter(|_| self.is_exact());
        let look = look.and_then(|throttles| throttles.look(self.cgroup.as_fd(), self.key.device));
        self.throttle.observe(elapsed, held(traffic), look, &mut self.flow);
        self.has_waiting_writes = look.map_or(self.flow.throttled(), |look| look.queues.write.waiting > 0);
        let waiting = look.map(|look| look.queues.iter().map(|queue| f64::from(queue.waiting)).sum::<f64>());
        self.waited = waiting.map(|waiting| self.waited.unwrap_or(0.0) + waiting * elapsed.as_secs_f64());
        traffic
    }

    fn is_far_over(&self, elapsed: Duration, traffic: PerDirection<Traffic>) -> bool {
        let caps = self.throttle.caps().unwrap_or_default();
        let exceeds = |amount: u64, cap: Option<u64>| {
            cap.is_some_and(|cap| amount as f64 > 3.0 * cap as f64 * (elapsed.as_secs_f64() + 0.1))
        };
        [(Direction::Read, caps.read), (Direction::Write, caps.write)].into_iter().any(|(direction, cap)| {
            exceeds(traffic[direction].requests, cap.iops) || exceeds(traffic[direction].bytes, cap.bytes)
        })
    }

    /// Writes the caps that the flow's allowance calls for now, if any.
    pub fn enforce(&mut self, now: Duration, kernel: &mut Kernel) {
        let has_turn = std::mem::take(&mut self.has_turn);
        if self.pending.is_some() {
            self.throttle.await_write(now);
        } else if let Some(caps) = self.throttle.plan(now, self.flow.allowance(), has_turn) {
            self.write(caps, kernel);
        }
        if std::env::var_os("DBG").is_some() { use std::io::Write; let _ = writeln!(std::fs::OpenOptions::new().append(true).create(true).open("/tmp/w/trace").unwrap(), "{:.4} t{} w{} {}", now.as_secs_f64(), has_turn as u8, self.pending.is_some() as u8, self.throttle.dbg()); } // DEBUG
        if self.holds_files && !self.flow.throttled() && self.pending.is_none() {
            self.holds_files = false;
            self.writer.close_files();
        }
        self.alarms = self.throttle.alarms();
        self.meter.set_alarms(self.alarms, kernel);
    }

    /// Removes the caps that `cause` calls for. The next [`enforce`](Self::enforce) writes them again at once.
    pub fn lift(&mut self, cause: Cause, kernel: &mut Kernel) {
        let caps = self.throttle.lift(match cause {
            Cause::Flush => &[Direction::Write],
            Cause::Drain => &[Direction::Read, Direction::Write],
        });
        self.write(caps, kernel);
    }

    pub fn turn(&self) -> Option<Turn> {
        self.throttle.turn().map(|turn| Turn { shared_disk: self.shared_disk, ..turn })
    }

    /// Has the probe wake the agent when so many bytes have been written under a lift.
    pub fn watch_lift(&mut self, bytes: Option<u64>, kernel: &Kernel) {
        let quanta = bytes.map(|bytes| bytes.div_ceil(self.config.model.baseline_block.get()));
        self.alarms = PerDirection { read: None, write: quanta };
        self.meter.set_alarms(self.alarms, kernel);
    }

    /// Aims for the limits to leave behind, and says whether it does. Those of an earlier agent stay as they are.
    pub fn leave(&mut self, now: Duration) -> bool {
        self.throttle.leave();
        now >= self.adopted_until
    }

    /// Reads the limit back, and repairs it. Returns false if the cgroup is gone.
    pub fn audit(&mut self, kernel: &mut Kernel) -> bool {
        self.collect_write(kernel);
        if self.pending.is_some() {
            return true;
        }
        self.suspect = false;
        match self.cgroup.limits(self.key.device) {
            Ok(present) => self.repair(present, kernel),
            Err(error) if error.is_gone() => return false,
            Err(error) => self.fail(&error, kernel),
        }
        true
    }

    /// Takes the caps that have changed as someone else's, and writes ours again where they are lower.
    fn repair(&mut self, present: Limits, kernel: &mut Kernel) {
        let written = self.written.replace(present);
        let (recorded, caps) = (self.theirs, self.throttle.caps().unwrap_or_default());
        self.theirs = written.map_or(theirs_in(present, recorded), |written| theirs_since(present, written, recorded));
        kernel.others.set(&self.key, self.theirs);
        self.throttle.set_bound(to_caps(self.theirs));
        if present == to_limits(caps, self.theirs) {
            self.fault = None;
            return;
        }
        if self.fault.is_none() && written.is_some_and(|written| written != present) {
            kernel.counts.repairs += 1;
            warn!(cgroup = ?self.cgroup.path(), device = %self.key.device, "something else raised a limit; writing it again");
        }
        self.write(caps, kernel);
    }

    fn write(&mut self, caps: Caps, kernel: &mut Kernel) {
        let limits = to_limits(caps, self.theirs);
        if limits == self.theirs && self.written == Some(limits) {
            return;
        }
        let (writer, hold) = (self.writer.clone(), self.throttle.is_paced());
        // A write that is under way may yet fail, or find someone else's change.
        let present = self.written.replace(limits).filter(|_| self.pending.is_none());
        self.holds_files = hold;
        let (device, theirs) = (self.key.device, self.theirs);
        let falls = |present: &Limits| present.caps().into_iter().zip(limits.caps()).any(|(old, new)| old.unwrap_or(u64::MAX) > new.unwrap_or(u64::MAX));
        let guard = kernel.throttles().cloned().zip(present.filter(falls));
        let write = move || {
            let cover = |(throttles, present): (Arc<Throttles>, _)| Some(throttles.look(writer.as_fd(), device)?.cover(caps, to_caps(present)));
            let limits = guard.and_then(cover).map_or(limits, |caps| to_limits(caps, theirs));
            Ok(writer.set(limits, present, hold)?.then_some(limits))
        };
        self.pending = Some((kernel.write(device, write), present));
    }

    /// Takes the outcome of the last write, if it has ended.
    pub fn collect_write(&mut self, kernel: &mut Kernel) {
        let Some((result, replaced)) = self.pending.as_ref().and_then(|(write, replaced)| Some((write.take()?, *replaced)))
        else {
            return;
        };
        self.pending = None;
        match result {
            Ok(Some(limits)) => {
                if self.written.replace(limits) != Some(limits) {
                    self.throttle.set_caps(to_caps(limits));
                }
                self.fault = None;
            }
            Ok(None) => {
                self.written = replaced;
                self.audit(kernel);
            }
            Err(error) => self.fail(&error, kernel),
        }
    }

    fn fail(&mut self, error: &cgroup::Error, kernel: &mut Kernel) {
        self.written = None;
        self.suspect = error.is_gone() && self.fault.is_none();
        if !error.is_gone() {
            kernel.counts.errors += 1;
            if self.fault.is_none() {
                warn!(error = ?error.to_string(), "a volume is not limited");
            }
        }
        self.fault = Some(unwritable(error));
    }
}
