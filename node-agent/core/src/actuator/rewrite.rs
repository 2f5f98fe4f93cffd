//! When a cap is worth rewriting.
//!
//! A write costs time, drops the fraction of a request that was earned, and can give away a slice. On cgroup v1 and
//! on kernels before 6.1 it also restarts the wait of a queued request, so steady rewriting hangs any request that
//! needs longer than a quantum. While no request is seen to finish, caps therefore only fall in large steps, of
//! which there are few, and rise after ever longer pauses: every request gets the time that it needs.

use std::time::Duration;

use super::{Cap, Caps};

/// The largest request that is provided for, in bytes.
const LARGEST_REQUEST: f64 = (4_u64 << 30) as f64;
const FIRST_PAUSE: f64 = 0.1;
/// For this many seconds after a write its slice is spent, and another write would only grant one more.
const WITHIN_SLICE: f64 = 0.07;
/// A raise by this factor is worth that.
const LEAP: f64 = 1.7;
/// A write can give away more than a small correction wins in this many seconds.
const FRESH: f64 = 0.3;
/// After this many seconds with no write, a small error in a binding cap is corrected too.
const SETTLED: f64 = 3.0;
/// Pauses start short again once this many seconds have passed beyond one.
const FORGET: f64 = 60.0;

/// What a cap is there for, which decides how exact it must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It sets the pace of a throttled flow.
    Binding,
    /// It holds a throttled flow only if the mix changes.
    Backstop,
    /// The flow is under it.
    Ceiling,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Want {
    pub value: f64,
    pub role: Role,
}

impl Want {
    /// The value to write.
    pub fn aim(&self) -> f64 {
        if self.role == Role::Backstop { self.value * 1.2 } else { self.value }
    }

    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "positive, and the cast saturates")]
    fn cap(&self) -> Option<u64> {
        self.value.is_finite().then(|| self.aim().round() as u64)
    }

    /// Whether `present`, written `since` seconds ago, is still good enough.
    fn accepts(&self, present: Option<u64>, since: f64, throttled: bool) -> bool {
        let (low, high) = match self.role {
            Role::Binding if since > SETTLED => (0.99, 1.01),
            Role::Binding if since > FRESH => (0.965, 1.035),
            Role::Binding => (0.89, 1.12),
            Role::Backstop => (1.02, 1.45),
            // Writing it would disturb the other direction's slice.
            Role::Ceiling if throttled => (0.6, 1.7),
            Role::Ceiling => (0.85, 1.2),
        };
        present == self.cap() || present.is_some_and(|cap| (low..=high).contains(&(cap as f64 / self.value)))
    }
}

/// The wishes of one direction.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wanted {
    pub iops: Want,
    pub bytes: Want,
}

impl Wanted {
    pub fn cap(&self) -> Cap {
        Cap { iops: self.iops.cap(), bytes: self.bytes.cap() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    /// A request was counted since the last plan.
    pub progress: bool,
    /// Requests wait.
    pub throttled: bool,
    /// Requests wait, and each needs about a quantum or more.
    pub coarse: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rewriter {
    written_at: Duration,
    frozen_until: Duration,
    forced: bool,
    /// A write has been put off until later in the slice.
    deferring: bool,
    /// A request was counted since the last plan, or since the write was put off.
    progress: bool,
    /// Raises since a request was last counted.
    blind_raises: i32,
}

impl Rewriter {
    pub fn frozen_until(frozen_until: Duration) -> Self {
        Self { frozen_until, ..Self::default() }
    }

    pub fn force(&mut self) {
        self.forced = true;
    }

    pub fn defer(&mut self) {
        self.deferring = true;
    }

    pub fn is_deferring(&self) -> bool {
        self.deferring
    }

    /// The caps to write in place of `present`, if any.
    pub fn revise(&mut self, now: Duration, present: Option<Caps>, wanted: [Wanted; 2], load: Load) -> Option<Caps> {
        if now < self.frozen_until {
            return None;
        }
        self.progress = std::mem::take(&mut self.deferring) && self.progress || load.progress;
        let load = Load { progress: self.progress, ..load };
        let exact = Caps { read: wanted[0].cap(), write: wanted[1].cap() };
        let caps = match present {
            Some(present) if !self.forced => self.nearest(now, present, wanted, load),
            _ => exact,
        };
        self.forced &= present != Some(caps);
        (present != Some(caps)).then_some(caps)
    }

    pub fn written(&mut self, now: Duration) {
        (self.written_at, self.forced) = (now, false);
    }

    /// `present`, with only those caps changed that must be, and may be.
    fn nearest(&mut self, now: Duration, present: Caps, wanted: [Wanted; 2], load: Load) -> Caps {
        let since = now.saturating_sub(self.written_at).as_secs_f64();
        let slowest = [present.read.bytes, present.write.bytes].into_iter().flatten().min();
        let longest_wait = slowest.map_or(0.0, |bytes| LARGEST_REQUEST / bytes as f64).max(2.0 * FIRST_PAUSE);
        let pause = (FIRST_PAUSE * (2_f64.powi(self.blind_raises) - 1.0)).min(longest_wait);
        if load.progress || since > pause + FORGET {
            self.blind_raises = 0;
        }
        let mut raised = false;
        let mut revise = |present: Option<u64>, want: Want| {
            if want.accepts(present, since, load.throttled) {
                return present;
            }
            let change = want.aim() / present.map_or(f64::INFINITY, |cap| cap as f64);
            let (fall, rise) = if load.coarse { (0.5, 2.0) } else { (0.84, 1.0) };
            if load.throttled && since < WITHIN_SLICE && change < LEAP {
                self.deferring = true;
                present
            } else if load.progress || want.value.is_infinite() || change < fall {
                want.cap()
            } else if change > rise && since >= pause {
                raised = true;
                want.cap()
            } else {
                present
            }
        };
        let mut direction = |cap: Cap, wanted: Wanted| Cap {
            iops: revise(cap.iops, wanted.iops),
            bytes: revise(cap.bytes, wanted.bytes),
        };
        let caps = Caps { read: direction(present.read, wanted[0]), write: direction(present.write, wanted[1]) };
        self.blind_raises = (self.blind_raises + i32::from(raised)).min(32);
        if caps == present || !load.progress {
            return caps;
        }
        // The slice is restarted anyway, so caps that would soon need a write of their own go along.
        let along = |cap: Option<u64>, want: Want| if want.accepts(cap, SETTLED, false) { cap } else { want.cap() };
        let direction = |cap: Cap, wanted: Wanted| Cap {
            iops: along(cap.iops, wanted.iops),
            bytes: along(cap.bytes, wanted.bytes),
        };
        Caps { read: direction(caps.read, wanted[0]), write: direction(caps.write, wanted[1]) }
    }
}
