//! Keeps a lowered cap from letting everything through, on Linux 6.1 to 6.5.
//!
//! When a cap is written, those kernels carry over what they granted in advance as an unsigned number. If that debt is
//! more than a slice of the new cap, it wraps, and the cap does not bind for a slice. So a cap falls only as far as the
//! debt allows, and further once the slice is nearly over. In case the next slice begins just before the write, the
//! direction's other cap stays just over the old rate meanwhile: that one cannot wrap.

use super::Cap;
use super::flow::FLOOR_IOPS;

/// The seconds that the kernel grants at once, and what rounding adds to that.
const SLICE: f64 = 0.101;
/// A lower cap must cover the debt in this many seconds, which is a slice less a margin.
const COVER: f64 = 0.085;
/// With fewer seconds of debt than this, the next slice may be about to begin.
const BRINK: f64 = 0.004;
/// The other cap is at most this much over the old rate.
const MARGIN: f64 = 1.3;
/// A smaller step towards the wanted cap is not worth a write.
const LEAST_STEP: f64 = 0.7;

/// What a flow is doing under its present caps.
#[derive(Clone, Copy, Debug)]
pub(super) struct Standing {
    /// The seconds of them that the kernel has granted in advance.
    pub ahead: f64,
    /// The mean bytes of what the IOPS cap counts.
    pub piece: f64,
    /// Requests may be in the kernel's queue. Only then is anything carried over.
    pub may_wait: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Guard {
    waited: bool,
}

impl Guard {
    /// What may be written on the way from `present` to `next`, and whether that is all the way. `None` forbids any
    /// write, since even an unchanged cap would wrap.
    /// An `overdue` write goes all the way, and leans on the other cap alone.
    pub fn shield(&mut self, present: Cap, next: Cap, standing: Standing, overdue: bool) -> Option<(Cap, bool)> {
        let Standing { ahead, piece, may_wait } = standing;
        let in_bytes = |cap: Cap| {
            let rate = |cap: Option<u64>, each: f64| cap.map_or(f64::INFINITY, |cap| cap as f64 * each);
            [rate(cap.iops, piece), rate(cap.bytes, 1.0)]
        };
        let (old, mut new) = (in_bytes(present), in_bytes(next));
        let (old_rate, new_rate) = (old[0].min(old[1]), new[0].min(new[1]));
        if old_rate.is_infinite() || (ahead <= 0.0 && !may_wait) {
            return Some((next, true));
        }
        let falls = new_rate < old_rate;
        if new_rate.is_infinite() || (!falls && ahead * old_rate <= SLICE * new_rate) {
            return Some((next, true));
        }
        let lowest = if overdue { 0.0 } else { old_rate * ahead / COVER };
        let on_the_brink = ahead < BRINK && !self.waited && !overdue;
        self.waited = on_the_brink;
        if on_the_brink || lowest > new_rate.max(LEAST_STEP * old_rate) {
            return None;
        }
        let binding = usize::from(new[1] < new[0]);
        new[binding] = new_rate.max(lowest);
        new[1 - binding] = old[1 - binding].min(MARGIN * old_rate).max(new[binding]);
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "positive, and the cast saturates")]
        let whole = |rate: f64| Some(rate.round() as u64);
        Some((Cap { iops: whole((new[0] / piece).max(FLOOR_IOPS)), bytes: whole(new[1]) }, lowest <= new_rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cap(iops: u64, kibibytes: u64) -> Cap {
        Cap { iops: Some(iops), bytes: Some(kibibytes << 10) }
    }

    fn shield(present: Cap, next: Cap, ahead: f64) -> Option<(Cap, bool)> {
        Guard::default().shield(present, next, Standing { ahead, piece: 1024.0, may_wait: true }, false)
    }

    #[test]
    fn a_cap_falls_only_as_far_as_the_debt_allows_and_the_other_stays() {
        assert_eq!(shield(cap(400, 480), cap(100, 120), 0.09), None);
        assert_eq!(shield(cap(400, 480), cap(100, 120), 0.0425), Some((cap(200, 480), false)));
        assert_eq!(shield(cap(400, 480), cap(100, 120), 0.01), Some((cap(100, 480), true)));
        assert_eq!(shield(cap(400, 480), cap(800, 960), 0.1), Some((cap(800, 960), true)));
    }

    #[test]
    fn a_missing_second_cap_is_set_just_over_the_old_rate() {
        let bytes_only = |kibibytes: u64| Cap { iops: None, bytes: Some(kibibytes << 10) };
        assert_eq!(shield(bytes_only(100), bytes_only(50), 0.02), Some((cap(130, 50), true)));
    }
}
