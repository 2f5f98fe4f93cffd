//! The requests that one direction has made of late.

use std::time::Duration;

use super::caps::CapRates;
use super::config::Config;
use crate::cost::{Direction, Traffic};
use crate::keyed::PerUnit;
use crate::usage::Usage;

/// Older requests fade with this time constant.
const MEMORY: Duration = Duration::from_millis(250);

/// I/O, with its number of requests.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub usage: Usage,
    pub requests: f64,
    /// What the IOPS cap counts.
    pub pieces: f64,
}

impl Load {
    pub fn of(traffic: Traffic, config: &Config) -> Self {
        Self {
            usage: Usage::of(&config.model, config.pricing, traffic.quanta, traffic.bytes),
            requests: traffic.requests as f64,
            pieces: traffic.pieces.max(traffic.requests) as f64,
        }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { usage: self.usage * factor, requests: self.requests * factor, pieces: self.pieces * factor }
    }

    pub fn plus(self, other: Self) -> Self {
        let (requests, pieces) = (self.requests + other.requests, self.pieces + other.pieces);
        Self { usage: self.usage + other.usage, requests, pieces }
    }

    /// What it takes of each cap.
    pub fn amounts(&self) -> PerUnit<f64> {
        PerUnit { requests: self.pieces, bytes: self.usage.bytes }
    }

    /// The seconds that `caps` need to let it through.
    pub fn seconds_under(&self, caps: CapRates) -> f64 {
        (self.pieces / caps.requests).max(self.usage.bytes / caps.bytes)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Mix {
    pub mean: Load,
    /// The sum of recent requests, fading.
    pub recent: Load,
    /// How far a sample's bytes have strayed from the mean size, which only a request of another size can cause.
    spread: f64,
}

impl Mix {
    /// Until it has seen any, it takes requests to be of one baseline block.
    pub fn new(direction: Direction, config: &Config) -> Self {
        let bytes = config.model.baseline_block.get();
        let request = Traffic { requests: 1, pieces: 1, bytes, quanta: config.model.quanta(direction, bytes) };
        Self { mean: Load::of(request, config), recent: Load::default(), spread: 0.0 }
    }

    pub fn observe(&mut self, elapsed: Duration, sample: Load) {
        let kept = (-elapsed.div_duration_f64(MEMORY)).exp();
        self.recent = self.recent.scaled(kept).plus(sample);
        if sample.requests > 0.0 {
            self.mean = self.recent.scaled(self.recent.requests.recip());
            self.spread = (self.spread * kept).max(sample.usage.bytes - sample.requests * self.mean.usage.bytes);
        }
    }

    /// What the largest recent request takes of each cap, about.
    pub fn largest(&self) -> PerUnit<f64> {
        PerUnit { requests: self.mean.pieces, bytes: self.mean.usage.bytes + self.spread }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cost::{CostModel, Pricing};

    #[test]
    fn one_large_request_among_small_ones_shows_in_the_largest() {
        let config = Config::new(CostModel::default(), Pricing::Uniform, Duration::from_millis(200));
        let mut mix = Mix::new(Direction::Read, &config);
        let mut observe = |requests, bytes| {
            mix.observe(Duration::from_millis(4), Load::of(Traffic { requests, bytes, ..Traffic::default() }, &config));
            mix.largest().bytes
        };
        assert_eq!(observe(1000, 1000 << 12), 4096.0);
        assert!((1.0e6..1.1e6).contains(&observe(10, (9 << 12) + (1 << 20))));
    }
}
