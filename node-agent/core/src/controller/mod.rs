//! Decides how much of a tenant's budget this host gets.

mod allocate;
mod feedback;

use std::time::Duration;

pub(crate) use allocate::{Budget, Demand, Grant, OtherHosts, allocate};
pub(crate) use feedback::Feedback;

/// The paper's states of a host, which keep a short pause from costing it what it has borrowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The tenant does I/O here.
    Active,
    /// It has stopped, and the host keeps what it borrowed.
    Hold,
    /// The hold is over, and the host gives that back by one slew step an interval.
    #[default]
    Decay,
}

impl Phase {
    /// The phase of a host that has seen no I/O for `idle`, or never has.
    pub(crate) fn after(idle: Option<Duration>, interval: Duration, hold: Duration) -> Self {
        match idle {
            Some(idle) if idle < interval / 2 => Self::Active,
            Some(idle) if idle <= hold => Self::Hold,
            _ => Self::Decay,
        }
    }
}
