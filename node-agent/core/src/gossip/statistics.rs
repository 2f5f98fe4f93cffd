//! Counts of the datagrams that were sent, received and dropped.

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// Its MAC fits no key. One that is cut short after its header counts here too.
    Forged,
    /// It was seen before, is from an earlier process, or is for another agent.
    Replayed,
    /// It is too short for a header and a MAC.
    Truncated,
    /// It is longer than [`MAX_DATAGRAM`].
    Oversized,
    /// It is authentic, and its frames make no sense.
    Malformed,
    /// It is authentic, and of a version that this release does not read.
    Version,
}

impl Dropped {
    /// Every reason, with its name in metrics.
    pub const ALL: [(Self, &str); 6] = [
        (Self::Forged, "forged"),
        (Self::Replayed, "replayed"),
        (Self::Truncated, "truncated"),
        (Self::Oversized, "oversized"),
        (Self::Malformed, "malformed"),
        (Self::Version, "version"),
    ];
}

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// UDP payload sent.
    pub sent_bytes: u64,
    /// Datagrams received, dropped ones included.
    pub received: u64,
    pub(super) dropped: [u64; Dropped::ALL.len()],
}

impl Statistics {
    /// Datagrams dropped for this reason.
    pub fn dropped(&self, reason: Dropped) -> u64 {
        self.dropped[reason as usize]
    }
}
