//! Whether a tenant does I/O on this host, and whether it would do more.

use std::time::Duration;

use crate::controller::Phase;
use crate::flow::Flow;
use crate::keyed::{CLASSES, PerClass};
use crate::usage::Usage;

#[derive(Debug)]
pub(super) struct Activity {
    pub created_at: Duration,
    used_at: Option<Duration>,
    /// The classes in which more of the budget would let it do more.
    pub throttled: PerClass<bool>,
    /// When a class last became throttled, unless one has stopped being so since.
    pub throttled_since: Option<Duration>,
    pub phase: Phase,
}

impl Activity {
    pub fn new(now: Duration) -> Self {
        Self {
            created_at: now,
            used_at: None,
            throttled: PerClass::default(),
            throttled_since: None,
            phase: Phase::default(),
        }
    }

    /// Takes what was `used` since the last step, and says whether a class has started or stopped being throttled.
    pub fn update(
        &mut self,
        now: Duration,
        used: Usage,
        flows: &[&mut Flow],
        interval: Duration,
        hold: Duration,
    ) -> bool {
        let now_throttled =
            PerClass::from_fn(|class| flows.iter().any(|flow| flow.class == class && flow.wants_more()));
        let before = std::mem::replace(&mut self.throttled, now_throttled);
        if !used.is_zero() || self.is_throttled() {
            self.used_at = Some(now);
        }
        self.phase = Phase::after(self.used_at.map(|at| now.saturating_sub(at)), interval, hold);
        if before != now_throttled {
            self.throttled_since =
                CLASSES.into_iter().any(|class| now_throttled[class] && !before[class]).then_some(now);
        }
        before != now_throttled
    }

    pub fn is_throttled(&self) -> bool {
        self.throttled != PerClass::default()
    }

    /// Whether it did I/O, or arrived on this host, within `span`.
    pub fn is_recent(&self, now: Duration, span: Duration) -> bool {
        self.used_at.unwrap_or(self.created_at) + span > now
    }
}
