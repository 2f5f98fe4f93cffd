//! Keeps a subtree's writes from holding others up: applies its lift, and describes it to the writeback thread.

use std::time::Duration;

use iorm_core::actuator::Config;
use iorm_core::cost::{Direction, Traffic};
use iorm_core::lift::{Cause, Pod, Writes};
use iorm_core::{Flow, Rates, Usage};
use tracing::info;

use super::Subtree;
use crate::governor::kernel::Kernel;
use crate::governor::waiters::Waiters;
use crate::writeback::BufferedWriter;

/// A limit that has been lifted for a flush for this long is reported as not in force.
const LONG_FLUSH: Duration = Duration::from_secs(2);
/// Pods' page cache is limited while their tenant has more than this many seconds of debt for flushes.
const DEEP_DEBT: f64 = 5.0;
/// Requests that move less than this part of a block for each quantum waste a limit on IOPS.
const FRAGMENTED: f64 = 0.9;
/// The sizes between which the requests of writeback lie.
const WRITEBACK_BYTES: (u64, u64) = (4 << 10, 1 << 20);

impl Subtree {
    pub fn is_lifted(&self) -> bool {
        self.lift.cause().is_some()
    }

    pub fn is_flushing_for_long(&self) -> bool {
        self.lift.cause() == Some(Cause::Flush) && self.lift.age() > LONG_FLUSH
    }

    /// Whether others may have to wait for its limit, because the agent cannot see them do so.
    pub fn is_blind_to_waiters(&self) -> bool {
        self.holds_writes() && self.waiters.is_none()
    }

    fn holds_writes(&self) -> bool {
        self.spec.enforced && !self.is_mirror() && !self.members.is_empty()
    }

    pub(super) fn follow_waiters(&mut self, tenant: Config, kernel: &mut Kernel) {
        let wanted = self.members.keys().next().copied().filter(|_| self.holds_writes());
        if self.waiters.as_ref().map(|waiters| waiters.cgroup_id) != wanted {
            self.waiters.take().into_iter().for_each(|waiters| waiters.close(kernel));
            self.waiters = wanted.and_then(|id| Waiters::open(id, self.key.device, self.spec.tenant, kernel));
            self.abandon_flush(tenant);
            self.lift.forget_waits();
        }
    }

    /// Bills what is left of a flush whose cgroup can no longer be watched.
    pub fn abandon_flush(&mut self, tenant: Config) {
        if let Some(bytes) = self.lift.flush_bytes() {
            self.flushed += written(bytes, tenant);
            self.lift.spend(bytes);
        }
    }

    /// Lifts the caps if the lift has a new cause since `before`.
    fn apply_lift(&mut self, before: Option<Cause>, kernel: &mut Kernel) {
        let Some(cause) = self.lift.cause() else { return };
        for member in self.members.values_mut() {
            if before != Some(cause) {
                member.lift(cause, kernel);
            }
            member.watch_lift(self.lift.flush_bytes(), kernel);
        }
        if before != Some(cause) {
            (self.bystander, kernel.debts_have_grown) = (false, true);
            kernel.counts.flushes += u64::from(cause == Cause::Flush);
        }
    }

    /// Lifts the limit on writes when an outsider waits for them.
    pub(super) fn follow_waits(&mut self, now: Duration, tenant: Config, kernel: &mut Kernel) {
        let (Some(waiters), Some(top)) = (&self.waiters, self.members.values().next()) else { return };
        let before = self.lift.cause();
        // On v1 a pod's own cgroup is idle, and its containers have the budget.
        let flow = self.flows().find(|flow| flow.waits()).unwrap_or(&top.flow);
        let probe = kernel.probe.as_ref().ok().filter(|_| !self.spec.own_device);
        let writes = Writes {
            holds_up_fsync: probe.is_some_and(|probe| probe.is_fsync_held_up(self.key.device, self.spec.tenant)),
            own_device: self.spec.own_device,
            throttled: self.members.values().any(|member| member.has_waiting_writes),
            rate: flush_rate(flow, write_rates(flow), tenant),
        };
        let backlog = || self.members.values_mut().map(|member| member.backlog(kernel)).sum();
        self.lift.follow_waits(now, waiters.read(kernel), writes, backlog);
        self.apply_lift(before, kernel);
    }

    /// Lifts the limit of a pod that has ended.
    pub(super) fn follow_pod(&mut self, now: Duration, tenant: Config, kernel: &mut Kernel) {
        let (mirror, before) = (self.is_mirror(), self.lift.cause());
        let Some(top) = self.members.values().next().filter(|_| self.spec.identity.is_pod) else { return };
        let (populated, killed) = (top.cgroup.populated(), self.spec.killed);
        let may_lift = (populated == Some(false) || killed) && before != Some(Cause::Drain);
        let dirty_bytes = if may_lift { top.cgroup.memory().map_or(0, |memory| memory.dirty) } else { 0 };
        self.lift.follow_pod(now, Pod { populated, ending: self.spec.pod_ending, killed, dirty_bytes });
        if may_lift && self.lift.cause() == Some(Cause::Drain) {
            // The cgroup, and its counters with it, may be gone before the flush is over. So that is billed now.
            // The kernel does not say which disk a dirty page is for, so each of the pod's takes an equal part.
            self.prepaid = 0;
            if !mirror {
                let disks = kernel.bound.iter().filter(|key| key.cgroup == self.key.cgroup).count();
                self.prepaid = dirty_bytes / disks.max(1) as u64;
                self.flushed += written(self.prepaid, tenant);
            }
            info!(cgroup = ?self.key.cgroup, dirty_bytes, "the pod has ended; its last writes drain with no limit");
        }
        self.apply_lift(before, kernel);
    }

    /// `debt` is its tenant's debt for flushes, in seconds.
    pub fn buffered_writer(&mut self, tenant: Config, debt: f64) -> BufferedWriter {
        let top = self.members.values().next().filter(|_| self.holds_writes());
        if debt == 0.0 && !self.bystander && !self.is_lifted() {
            self.bystander = top.is_some_and(|top| top.cgroup.populated() == Some(true));
        }
        let flow = top.map(|top| &top.flow);
        // A volume that does not wait can have more than its present share for the asking.
        let most =
            self.spec.ceilings().iter().fold(tenant.limits, |most, it| most.lower(it.total).lower(it.directions.write));
        let rates = |flow: &Flow| if flow.throttled() { write_rates(flow) } else { most };
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
        let in_bytes = |flow: &Flow| (debt * flush_rate(flow, tenant.limits, tenant)) as u64;
        let is_fragmented = |flow: &Flow| {
            let (rate, rates) = (flow.rate(), flow.allowance().steady);
            let is_small = rate.bytes < FRAGMENTED * rate.charge * tenant.model.baseline_block.get() as f64;
            flow.throttled() && is_small && rate.charge / rates.iops > rate.bytes / rates.throughput
        };
        // Such a pod writes nothing more, and a limit on its memory could only slow its last flush.
        let has_ended = self.lift.cause() == Some(Cause::Drain);
        BufferedWriter {
            key: self.key.clone(),
            flush_rate: flow.map(|flow| flush_rate(flow, rates(flow), tenant)),
            own_device: self.spec.own_device,
            busy: flow.is_some_and(|flow| flow.rate().charge >= 1.0),
            fragmented: flow.is_some_and(is_fragmented),
            debt: flow.filter(|_| debt > DEEP_DEBT && !self.bystander && !has_ended).map(in_bytes),
        }
    }

    /// The seconds of its tenant's limit that the present flush may still take.
    pub fn flush_seconds(&self, tenant: Config) -> f64 {
        let seconds = |(bytes, flow): (u64, &Flow)| bytes as f64 / flush_rate(flow, tenant.limits, tenant);
        self.lift.flush_bytes().zip(self.flows().next()).map_or(0.0, seconds)
    }
}

/// What a flow may write for long.
fn write_rates(flow: &Flow) -> Rates {
    flow.allowance().steady.lower(flow.allowance().directions.write)
}

/// The bytes a second that a flow's writeback gets under `rates`. Only a flow that waits shows what its requests cost.
fn flush_rate(flow: &Flow, rates: Rates, tenant: Config) -> f64 {
    let usage = |bytes| price(1, bytes, tenant);
    let [least, most] = [WRITEBACK_BYTES.0, WRITEBACK_BYTES.1].map(usage).map(|usage| usage.bytes / usage.charge);
    let bytes_a_quantum =
        if flow.throttled() { (flow.rate().bytes / flow.rate().charge).min(most).max(least) } else { most };
    (rates.iops * bytes_a_quantum).min(rates.throughput)
}

/// The price of writing back so many bytes.
fn written(bytes: u64, tenant: Config) -> Usage {
    price(bytes.div_ceil(tenant.model.baseline_block.get()), bytes, tenant)
}

fn price(requests: u64, bytes: u64, tenant: Config) -> Usage {
    let traffic = Traffic { requests, bytes, quanta: tenant.model.estimate(Direction::Write, requests, bytes) };
    Usage::of(&tenant.model, tenant.pricing, Direction::Write, traffic)
}
