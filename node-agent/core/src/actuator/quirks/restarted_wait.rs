//! Before Linux 6.1 a write restarts the wait of a queued request.
//!
//! A request that needs longer than the time between two writes then never passes, and it shows in no counter. So while
//! no request is seen to pass, caps fall only in large steps, of which there are few, and rise after ever longer pauses.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The largest request that is provided for, in bytes.
const LARGEST_REQUEST: f64 = (4_u64 << 30) as f64;
/// A cap falls by at least this factor.
const LEAST_FALL: f64 = 0.8;
/// Pauses start short again once this much time has passed beyond one.
const FORGET_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    /// Since a request last passed.
    raises: i32,
}

impl Backoff {
    /// Whether a cap may change by `factor`, although nothing has passed since the last write.
    pub fn allows(&self, factor: f64, since_write: Duration, slowest_bytes: f64) -> bool {
        factor < LEAST_FALL || factor.is_infinite() || (factor > 1.0 && since_write >= self.pause(slowest_bytes))
    }

    pub fn written(&mut self, progress: bool, raised: bool, since_write: Duration, slowest_bytes: f64) {
        let forget = progress || since_write > self.pause(slowest_bytes) + FORGET_AFTER;
        self.raises = if forget { 0 } else { (self.raises + i32::from(raised)).min(32) };
    }

    fn pause(&self, slowest_bytes: f64) -> Duration {
        FIRST_PAUSE.mul_f64(2_f64.powi(self.raises) - 1.0).min(Duration::from_secs_f64(LARGEST_REQUEST / slowest_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raises_come_after_ever_longer_pauses_until_a_request_passes() {
        let (mut backoff, second) = (Backoff::default(), Duration::from_secs(1));
        let allowed = [(); 6].map(|()| {
            let allowed = backoff.allows(2.0, second, 1e5);
            backoff.written(false, true, second, 1e5);
            allowed
        });
        assert_eq!(allowed, [true, true, true, true, false, false]);
        assert!(backoff.allows(0.5, second, 1e5) && !backoff.allows(0.9, second, 1e5));
        backoff.written(true, true, second, 1e5);
        assert!(backoff.allows(2.0, Duration::ZERO, 1e5));
    }
}
