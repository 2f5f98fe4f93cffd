//! The protocol's intervals, all in proportion to the control interval.

use std::time::Duration;

const DEFAULT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// Between two regular steps of a tenant.
    pub interval: Duration,
    /// Between two samples of the counters of a tenant whose load may be about to move.
    pub fast_sample: Duration,
    /// How long a silent peer's share stays reserved.
    pub lease: Duration,
    /// After this much silence, a peer's last report is taken to have been lost.
    pub missed: Duration,
    /// After this much silence, witnesses are asked about a peer.
    pub overdue: Duration,
    /// Between two such questions.
    pub ask_every: Duration,
    /// How long a witness's word counts. It is shorter than the lease, so that nothing said before a partition
    /// counts when the lease ends.
    pub testimony: Duration,
}

impl Timing {
    pub fn new(interval: Duration) -> Self {
        // A shorter interval does not make the network more reliable.
        let unit = interval.max(DEFAULT_INTERVAL);
        Self {
            interval,
            fast_sample: interval / 8,
            lease: unit * 15 / 2,
            missed: interval + unit / 2,
            overdue: unit * 5 / 2,
            ask_every: unit * 7 / 4,
            testimony: unit * 6,
        }
    }
}
