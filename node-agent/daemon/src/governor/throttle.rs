//! One cgroup's counters and limit on one disk.

use std::time::Duration;

use iorm_core::actuator::{Actuator, Caps, Setup, Traffic};

use iorm_core::{Outlet, Usage};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Cgroup, Limits};

use tracing::{debug, warn};

use super::kernel::{Kernel, is_ours, to_caps, to_limits};
use super::meter::Meter;
use crate::assignment::Unenforced;

pub struct Throttle {
    pub cgroup: Cgroup,
    pub outlet: Outlet,
    device: DeviceNumber,
    setup: Setup,
    actuator: Actuator,
    meter: Meter,
    sampled_at: Duration,
    /// What the kernel should have; `None` if that is unknown, so that everything is written.
    written: Option<Limits>,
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
    } else {
        let message = format!("{error}; run the agent as root, with the host's cgroup tree mounted read-write");
        Unenforced { reason: "CgroupError", message }
    }
}

impl Throttle {
    /// Adopts the limit that an earlier agent left, and refuses a cgroup that someone else limits.
    pub fn open(
        now: Duration,
        mut cgroup: Cgroup,
        device: DeviceNumber,
        outlet: Outlet,
        setup: Setup,
        kernel: &mut Kernel,
    ) -> Result<Self, Unenforced> {
        let path = cgroup.path().display();
        if !cgroup.can_limit() {
            let message = format!("{path} has no io.max; add +io to cgroup.subtree_control in each of its ancestors");
            return Err(Unenforced { reason: "NoIoController", message });
        }
        let present = cgroup.limits(device).map_err(|error| unwritable(&error))?;
        if present != Limits::NONE && !is_ours(present) {
            let message =
                format!("something else limits {path} on {device}, and iorm leaves that alone; remove that limit");
            return Err(Unenforced { reason: "ForeignLimit", message });
        }
        let meter = Meter::open(&mut cgroup, device, kernel);

        let setup = Setup { counts_queued: kernel.is_v1() && !meter.is_exact(), caps_wrap: kernel.caps_wrap, ..setup };
        let adopted = is_ours(present);
        Ok(Self {
            cgroup,
            outlet,
            device,
            setup,
            actuator: if adopted { Actuator::adopt(setup, now, to_caps(present)) } else { Actuator::new(setup) },
            meter,
            sampled_at: now,
            // On v1 the kernel starts counting on a disk at the first write, even of "no limit".
            written: adopted.then_some(present),
            adopted_until: if adopted { now + setup.quantum * 2 } else { now },
            fault: None,
            suspect: false,
        })
    }

    /// Gives back what it holds. The limit stays.
    pub fn close(self, kernel: &mut Kernel) {
        self.meter.close(kernel);
    }

    pub fn is_exact(&self) -> bool {
        self.meter.is_exact()
    }

    pub fn is_deferring(&self) -> bool {
        self.actuator.is_deferring()
    }

    pub fn reconfigure(&mut self, setup: Setup) {
        self.setup = Setup { counts_queued: self.setup.counts_queued, caps_wrap: self.setup.caps_wrap, ..setup };
        self.actuator.reconfigure(self.setup);
    }

    /// Reads the counters, and returns the reads and writes since the last time. Unless the limit is `lifted`, they
    /// are billed to the outlet.
    pub fn sample(&mut self, now: Duration, lifted: bool, kernel: &mut Kernel) -> [Traffic; 2] {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.sampled_at, now)).as_secs_f64();
        let traffic =
            self.meter.read(&mut self.cgroup, self.device, &self.setup.model, kernel).unwrap_or_else(|error| {
                self.suspect = true;
                kernel.counts.errors += u64::from(!error.is_gone());
                debug!(error = ?error.to_string(), "no sample");
                None
            });
        let Some(traffic) = traffic else {
            self.outlet.assume(elapsed);
            return Default::default();
        };
        if lifted {
            self.outlet.record(elapsed, Usage::default(), Usage::default(), false);
            return traffic;
        }
        let caps = self.actuator.caps().unwrap_or_default();
        let far_over =
            |amount: u64, cap: Option<u64>| cap.is_some_and(|cap| amount as f64 > 3.0 * cap as f64 * (elapsed + 0.1));
        self.suspect |= traffic
            .iter()
            .zip([caps.read, caps.write])
            .any(|(traffic, cap)| far_over(traffic.requests, cap.iops) || far_over(traffic.bytes, cap.bytes));
        self.actuator.observe(elapsed, traffic, &mut self.outlet);
        traffic
    }

    /// Writes the outlet's allowance, if the limit in force is no longer close enough.
    pub fn enforce(&mut self, now: Duration, stepped: bool, kernel: &mut Kernel) {
        if (stepped || self.actuator.is_deferring())
            && let Some(caps) = self.actuator.plan(now, self.outlet.allowance())
        {
            self.write(to_limits(caps), kernel);
        }
    }

    /// Removes the limit. The next [`enforce`](Self::enforce) writes one at once.
    pub fn lift(&mut self, kernel: &mut Kernel) {
        self.actuator = Actuator::new(self.setup);
        self.write(to_limits(Caps::default()), kernel);
    }

    pub fn part(&mut self, now: Duration, kernel: &mut Kernel) {
        if now >= self.adopted_until {
            let caps = self.actuator.parting(self.outlet.allowance());
            self.write(to_limits(caps), kernel);
        }
    }

    /// Reads the limit back, and repairs it. Returns false if the cgroup is gone.
    pub fn audit(&mut self, kernel: &mut Kernel) -> bool {
        self.suspect = false;
        let wanted = self.actuator.caps().map_or(Limits::NONE, to_limits);
        match self.cgroup.limits(self.device) {
            Ok(present) if present == wanted => self.fault = None,
            // Where iorm wants no limit, one that someone else has written is theirs to keep.
            Ok(present) if wanted == Limits::NONE && !is_ours(present) => {}
            Ok(present) => {
                if self.fault.is_none() {
                    kernel.counts.repairs += 1;
                    warn!(cgroup = ?self.cgroup.path(), device = %self.device, "something else changed a limit; writing it again");
                }
                self.written = Some(present);
                self.write(wanted, kernel);
            }
            Err(error) if error.is_gone() => return false,
            Err(error) => self.fail(&error, kernel),
        }
        true
    }

    fn write(&mut self, limits: Limits, kernel: &mut Kernel) {
        if self.written == Some(limits) {
            return;
        }
        kernel.counts.writes += 1;
        match self.cgroup.set_limits(self.device, limits, self.written.take()) {
            Ok(()) => (self.written, self.fault) = (Some(limits), None),
            Err(error) => self.fail(&error, kernel),
        }
    }

    fn fail(&mut self, error: &cgroup::Error, kernel: &mut Kernel) {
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
