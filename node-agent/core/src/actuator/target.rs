//! The caps that would hold one direction's mix to its rates, and how far the present ones may stray from them.
//!
//! Each write costs processor time and can give a time slice away, so a cap that is near enough is left alone.

use std::time::Duration;

use super::config::Config;
use super::mix::Load;
use crate::cost::Direction;
use crate::keyed::PerUnit;
use crate::policy::{FLOOR_IOPS, Rates};

/// A backstop is this many times the rate.
const BACKSTOP: f64 = 1.2;
/// Each write drops the fraction of a request that the IOPS cap has earned, so under pacing it gets this many more.
const PACING_WRITES: f64 = 250.0;
/// A binding cap is corrected more and more exactly, the longer ago it was written.
const TOLERANCES: [(Duration, f64); 3] =
    [(Duration::from_secs(3), 0.01), (Duration::from_millis(300), 0.035), (Duration::ZERO, 0.12)];

/// What a cap is there for, which decides how exact it must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It sets the rate of a throttled direction.
    Binding,
    /// It holds a throttled direction only if the mix changes.
    Backstop,
    /// The direction is under it.
    Ceiling,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Target {
    /// A whole number, or infinite.
    pub rate: f64,
    pub role: Role,
}

impl Target {
    fn new(rate: f64, role: Role) -> Self {
        Self { rate: rate.round(), role }
    }

    /// Whether `present`, written `age` ago, is near enough.
    pub fn accepts(&self, present: f64, age: Duration) -> bool {
        let tolerance = match self.role {
            Role::Binding => TOLERANCES.iter().find(|(from, _)| age >= *from).map_or(0.0, |(_, tolerance)| *tolerance),
            Role::Backstop => 0.15,
            Role::Ceiling => 0.18,
        };
        present == self.rate || (present / self.rate - 1.0).abs() <= tolerance
    }
}

/// How a direction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Free,
    Throttled,
    Paced,
}

/// The caps that hold requests like `request` to `rates`, and any others to little more.
pub(super) fn targets(
    direction: Direction,
    request: Load,
    rates: Rates,
    state: State,
    config: &Config,
) -> PerUnit<Target> {
    let model = &config.model;
    let prices = model.prices(config.pricing);
    let small_price = prices.of(model.quanta(direction, 1));
    let large_size = model.large_threshold.max(1 << 20);
    let byte_price = prices.of(model.quanta(direction, large_size)) / large_size as f64;
    let least_bytes = FLOOR_IOPS * model.baseline_block.get() as f64;

    let allowed =
        Rates { iops: rates.iops.max(FLOOR_IOPS * small_price), throughput: rates.throughput.max(least_bytes) };
    let request = request.usage;
    let Some((_, requests)) = request.fit(allowed).filter(|_| state != State::Free) else {
        let by_mix = if request.bytes > 0.0 { allowed.iops / request.charge * request.bytes } else { 0.0 };
        let bytes = by_mix.max(allowed.iops / byte_price).min(allowed.throughput).max(least_bytes);
        return PerUnit { requests: allowed.iops / small_price, bytes }.map(|rate| Target::new(rate, Role::Ceiling));
    };
    let (charge, bytes) = (requests * request.charge, requests * request.bytes);
    let count = (charge / small_price).max(FLOOR_IOPS);
    // Only a byte cap can pace, since an IOPS cap waits for the end of the slice. A byte cap also suits large requests,
    // whose pieces the IOPS cap would count. But where every request costs one quantum, their number is exact.
    let by_count = state == State::Throttled && request.charge <= small_price * 1.02 && charge >= allowed.iops * 0.999;
    if by_count || bytes < least_bytes {
        let backstop = (BACKSTOP * bytes.max(charge / byte_price)).min(allowed.throughput).max(least_bytes);
        return PerUnit { requests: Target::new(count, Role::Binding), bytes: Target::new(backstop, Role::Backstop) };
    }
    let backstop = BACKSTOP * count + if state == State::Paced { PACING_WRITES } else { 0.0 };
    PerUnit { requests: Target::new(backstop, Role::Backstop), bytes: Target::new(bytes, Role::Binding) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cost::{CostModel, Pricing, Traffic};

    /// The IOPS cap, and the byte cap in KiB, for requests of `bytes` under a limit of `iops`.
    fn caps(bytes: u64, iops: u64, state: State) -> (f64, f64) {
        let config = Config::new(CostModel::default(), Pricing::Uniform, Duration::from_millis(200));
        let quanta = config.model.quanta(Direction::Read, bytes);
        let request = Load::of(Traffic { requests: 1, pieces: 1, bytes, quanta }, &config);
        let targets = targets(Direction::Read, request, Rates::ceilings(Some(iops), None), state, &config);
        (targets.requests.rate, targets.bytes.rate / 1024.0)
    }

    #[test]
    fn a_ceiling_fits_requests_of_any_size() {
        assert_eq!(caps(4096, 1000, State::Free), (1000.0, 8000.0));
    }

    #[test]
    fn small_requests_are_held_by_their_number_unless_they_are_paced() {
        assert_eq!(caps(4096, 1000, State::Throttled), (1000.0, 9600.0));
        assert_eq!(caps(4096, 1000, State::Paced), (1450.0, 4000.0));
    }

    #[test]
    fn large_requests_are_held_by_their_bytes_and_flushes_by_their_number() {
        assert_eq!(caps(1 << 20, 1000, State::Throttled), (1200.0, 8000.0));
        assert_eq!(caps(0, 1000, State::Paced), (1000.0, 9600.0));
    }

    #[test]
    fn no_cap_is_under_the_floor() {
        assert_eq!(caps(8192, 1, State::Free), (10.0, 80.0));
        assert_eq!(caps(512, 1, State::Paced), (10.0, 96.0));
    }
}
