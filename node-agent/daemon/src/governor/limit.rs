//! The kernel's limit on one cgroup and device: writes it, reads it back, and keeps others' caps apart from ours.

use std::os::fd::AsFd;
use std::sync::Arc;

use iorm_core::actuator::{Caps, Throttle};
use iorm_linux::cgroup::{self, Cgroup, LimitWriter, Limits};
use iorm_probe::Throttles;
use tracing::warn;

use super::kernel::Kernel;
use super::ownership::{theirs_in, theirs_since, to_caps, to_limits};
use super::writer::Pending;
use crate::assignment::Unenforced;
use crate::cgroup_device::CgroupDevice;

/// The limits that a write has set, or `None` if it found that something else had changed them.
type Outcome = Result<Option<Limits>, cgroup::Error>;

pub struct Limit {
    pub key: CgroupDevice,
    writer: Arc<LimitWriter>,
    /// What the kernel should have; `None` if that is unknown, so that everything is written.
    written: Option<Limits>,
    /// The caps that something else has set.
    theirs: Limits,
    /// The write that has not been seen to end, and what it replaces.
    pending: Option<(Pending<Outcome>, Option<Limits>)>,
    holds_files: bool,
    /// What an earlier agent left.
    pub inherited: Option<Caps>,
    /// The last failure to write, until a write succeeds.
    pub fault: Option<Unenforced>,
    /// The cgroup or its disk has gone, or the limit is not what it should be: look at the kernel's files.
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

fn out_of_descriptors() -> Unenforced {
    let message = "the agent has too few file descriptors for so many cgroups; raise its hard limit (ulimit -Hn, or \
                   LimitNOFILE of its service or of the container runtime)";
    Unenforced { reason: "OutOfDescriptors", message: message.into() }
}

impl Limit {
    /// Reads the limit on `cgroup`, which has this `name` and lies in `subtree`.
    pub fn open(cgroup: &Cgroup, name: &str, subtree: &CgroupDevice, kernel: &mut Kernel) -> Result<Self, Unenforced> {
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
        Ok(Self {
            key,
            writer: Arc::new(cgroup.limit_writer(device)),
            // On v1 the kernel starts counting on a disk at the first write, even of "no limit".
            written: Some(present).filter(|_| if present == Limits::NONE { !kernel.is_v1() } else { settled }),
            theirs,
            pending: None,
            holds_files: false,
            inherited: (present != theirs && !removing).then(|| to_caps(present)),
            fault: None,
            suspect: false,
        })
    }

    pub fn theirs(&self) -> Caps {
        to_caps(self.theirs)
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// Closes the files that pacing has held open.
    pub fn rest(&mut self) {
        if !self.is_pending() && std::mem::take(&mut self.holds_files) {
            self.writer.close_files();
        }
    }

    /// Starts a write. If it is to pace a flow, it may `hold` its files for the next.
    pub fn write(&mut self, caps: Caps, hold: bool, kernel: &mut Kernel) {
        let (writer, device, theirs) = (self.writer.clone(), self.key.device, self.theirs);
        let limits = to_limits(caps, theirs);
        if limits == theirs && self.written == Some(limits) {
            return;
        }
        // A write that is under way may yet fail, or find someone else's change.
        let present = self.written.replace(limits).filter(|_| !self.is_pending());
        let rates = |limits: Limits| limits.caps().map(|cap| cap.unwrap_or(u64::MAX));
        let falls = |present: &Limits| rates(*present).into_iter().zip(rates(limits)).any(|(old, new)| new < old);
        let guard = kernel.throttles().cloned().zip(present.filter(falls));
        let write = move || {
            let cover = |(throttles, present): (Arc<Throttles>, _)| {
                Some(throttles.look(writer.as_fd(), device)?.cover(caps, to_caps(present)))
            };
            let limits = guard.and_then(cover).map_or(limits, |caps| to_limits(caps, theirs));
            Ok(writer.set(limits, present, hold)?.then_some(limits))
        };
        (self.pending, self.holds_files) = (Some((kernel.write(device, write), present)), hold);
    }

    /// Takes the outcome of the last write, if it has ended.
    pub fn collect(&mut self, cgroup: &Cgroup, throttle: &mut Throttle, kernel: &mut Kernel) {
        let Some((write, replaced)) = &self.pending else { return };
        let Some((outcome, replaced)) = write.take().zip(Some(*replaced)) else { return };
        self.pending = None;
        match outcome {
            Ok(Some(limits)) => {
                if self.written.replace(limits) != Some(limits) {
                    throttle.set_caps(to_caps(limits));
                }
                self.fault = None;
            }
            Ok(None) => {
                self.written = replaced;
                self.audit(cgroup, throttle, kernel);
            }
            Err(error) => self.fail(&error, kernel),
        }
    }

    /// Reads the limit back. Caps that have changed are someone else's, and ours are written again where they are
    /// lower. Returns false if the cgroup is gone.
    pub fn audit(&mut self, cgroup: &Cgroup, throttle: &mut Throttle, kernel: &mut Kernel) -> bool {
        if self.is_pending() {
            return true;
        }
        self.suspect = false;
        let present = match cgroup.limits(self.key.device) {
            Ok(present) => present,
            Err(error) if error.is_gone() => return false,
            Err(error) => {
                self.fail(&error, kernel);
                return true;
            }
        };
        let (written, recorded) = (self.written.replace(present), self.theirs);
        self.theirs = written.map_or(theirs_in(present, recorded), |written| theirs_since(present, written, recorded));
        kernel.others.set(&self.key, self.theirs);
        throttle.set_bound(self.theirs());
        let caps = throttle.caps().unwrap_or(self.theirs());
        if present == to_limits(caps, self.theirs) {
            self.fault = None;
            return true;
        }
        if self.fault.is_none() && written.is_some_and(|written| written != present) {
            kernel.counts.repairs += 1;
            warn!(cgroup = ?cgroup.path(), device = %self.key.device, "something else changed a limit; the lower one binds");
        }
        self.write(caps, false, kernel);
        true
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
