//! A request shows in no counter while it waits, and one request of writeback can be many seconds of a limit.
//!
//! Credit lifts the caps of a direction that seems idle. Such a request would pass at that higher rate however long it
//! took, and so get more than the credit. So writes that seem idle get no more bytes than the tenant's limit gives.

/// Writes that are seen to pass may still grow by this factor before they meet the cap.
const ROOM: f64 = 3.0;

/// The byte cap of writes that are not throttled, given what their allowance and the limit give, and their present rate.
pub fn byte_cap(by_allowance: f64, by_limit: f64, rate: f64) -> f64 {
    if by_allowance.is_finite() { by_allowance.min(by_limit.max(ROOM * rate)).round() } else { by_allowance }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_writes_that_are_seen_to_pass_get_more_than_the_limit() {
        assert_eq!([0.0, 40.0, 90.0].map(|rate| byte_cap(150.0, 100.0, rate)), [100.0, 120.0, 150.0]);
        assert_eq!([50.0, f64::INFINITY].map(|allowed| byte_cap(allowed, 100.0, 0.0)), [50.0, f64::INFINITY]);
    }
}
