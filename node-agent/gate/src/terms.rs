//! What the agent allows, checked on arrival.

use std::num::NonZeroU64;

use iorm_agent_api::v1::{GateRates, GateTerms};
use iorm_core::cost::{CostModel, Prices};

use crate::funds::Amount;

/// Zero never means unlimited, and never stops I/O for good.
const LEAST_RATES: Amount = Amount { quanta: 1.0, bytes: 1024.0 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    pub rates: Amount,
    pub steady: Amount,
    pub model: CostModel,
    pub prices: Prices,
}

impl Terms {
    pub fn ungoverned() -> Self {
        Self { rates: Amount::UNLIMITED, steady: Amount::UNLIMITED, model: CostModel::default(), prices: Prices::EQUAL }
    }

    /// `None` if the cost model is unusable.
    pub fn decode(terms: GateTerms) -> Option<Self> {
        let price = |price: f64| (f64::MIN_POSITIVE..1e18).contains(&price).then_some(price);
        Some(Self {
            rates: rates(terms.rates?),
            steady: rates(terms.steady?),
            model: CostModel {
                baseline_block: NonZeroU64::new(terms.baseline_block)?,
                large_threshold: terms.large_threshold,
                reference_size: NonZeroU64::new(terms.reference_size)?,
                limit_granularity: NonZeroU64::new(terms.limit_granularity)?,
                datasheet: None,
            },
            prices: Prices {
                small_read: price(terms.small_read_price)?,
                small_write: price(terms.small_write_price)?,
                large: price(terms.large_price)?,
            },
        })
    }
}

fn rates(rates: GateRates) -> Amount {
    // `max` also turns NaN into the floor.
    Amount {
        quanta: rates.iops.unwrap_or(f64::INFINITY).max(LEAST_RATES.quanta),
        bytes: rates.throughput.unwrap_or(f64::INFINITY).max(LEAST_RATES.bytes),
    }
}
