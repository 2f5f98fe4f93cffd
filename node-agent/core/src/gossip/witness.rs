//! Whether a silent host is really gone, and whether this agent is on the majority side.
//!
//! SWIM answers both too slowly for a lease: a cut-off agent would count itself in the majority until it had probed
//! everyone. So an agent that misses a host asks a committee of witnesses, the same one on every agent. Answers from
//! more than half of it make a majority. A witness that still hears the host shows a fault in one link only, and
//! then neither end may borrow.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::NodeId;
use crate::timing::Timing;

/// In a larger cluster, the agents with the lowest ids stand for all.
pub(super) const COMMITTEE: usize = 31;
/// The most hosts that one question names.
pub(super) const MOST_ASKED: usize = 64;

/// What is known of a host that does not report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Its agent talks to this one, so it only lacks the tenant.
    Present,
    /// Others hear it and this agent does not.
    HeardByOthers,
    /// Nobody on this side hears it.
    Gone,
}

#[derive(Debug, Default)]
pub(super) struct Testimony {
    /// When each witness last answered.
    answered: BTreeMap<NodeId, Duration>,
    /// When any witness last heard each host.
    vouched: BTreeMap<NodeId, Duration>,
}

impl Testimony {
    pub fn record(&mut self, now: Duration, witness: NodeId, heard: &[(NodeId, u16)]) {
        self.answered.insert(witness, now);
        for (host, age) in heard {
            let at = self.vouched.entry(*host).or_default();
            *at = now.saturating_sub(Duration::from_millis((*age).into())).max(*at);
        }
    }

    pub fn expire(&mut self, now: Duration, timing: &Timing) {
        for times in [&mut self.answered, &mut self.vouched] {
            times.retain(|_, at| now <= *at + timing.testimony);
        }
    }

    pub fn has_answered(&self, witness: NodeId) -> bool {
        self.answered.contains_key(&witness)
    }

    pub fn vouches_for(&self, now: Duration, host: NodeId, timing: &Timing) -> bool {
        self.vouched.get(&host).is_some_and(|at| now <= *at + timing.testimony)
    }
}
