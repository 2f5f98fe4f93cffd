//! The kernel's caps.

use crate::keyed::{PerDirection, PerUnit};

/// The two caps of one direction, each per second. An absent cap does not bind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cap {
    /// Requests.
    pub iops: Option<u64>,
    /// Bytes.
    pub bytes: Option<u64>,
}

/// The kernel's four caps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caps {
    /// On reads.
    pub read: Cap,
    /// On writes.
    pub write: Cap,
}

/// The caps of one direction as whole numbers to calculate with. An absent cap is infinite.
pub(super) type CapRates = PerUnit<f64>;

pub(super) const NO_CAPS: CapRates = PerUnit { requests: f64::INFINITY, bytes: f64::INFINITY };

impl Caps {
    pub(super) fn rates(self) -> PerDirection<CapRates> {
        let rate = |cap: Option<u64>| cap.map_or(f64::INFINITY, |cap| cap.max(1) as f64);
        PerDirection { read: self.read, write: self.write }
            .map(|cap| PerUnit { requests: cap.iops, bytes: cap.bytes }.map(rate))
    }

    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "positive, and the cast saturates")]
    pub(super) fn of(rates: PerDirection<CapRates>) -> Self {
        let whole = |rate: f64| rate.is_finite().then(|| rate.round() as u64);
        let PerDirection { read, write } =
            rates.map(|rates| Cap { iops: whole(rates.requests), bytes: whole(rates.bytes) });
        Self { read, write }
    }
}
