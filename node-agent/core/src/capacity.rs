//! Shares a contended node among its tenants, in utilisation: reservations first, then by weight.

use std::time::Duration;

use crate::divide::water_level;
use crate::outlet::Usage;

/// What cannot be throttled, such as mirror copies, never leaves tenants less than this part of the node.
const LEAST_CAPACITY: f64 = 0.1;

/// A tenant that the node has held back keeps its claim for this many quanta.
const HELD_QUANTA: u32 = 3;

/// What a tenant would use of the node, with a short memory.
///
/// A cap that falls stalls its flow while the kernel takes back what it granted in advance. If that passed for
/// idleness, the node would seem free, every cap would rise, and the next quantum would cut them all again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Appetite {
    mix: Usage,
    held: f64,
    held_until: Duration,
}

impl Appetite {
    /// The tenant's last load that was not nothing.
    pub fn mix(&self) -> Usage {
        self.mix
    }

    /// Takes what the tenant `wanted` at this step, and returns the utilisation to claim.
    pub fn update(&mut self, now: Duration, wanted: Usage, contended: bool, quantum: Duration) -> f64 {
        if wanted.busy > 0.0 {
            self.mix = wanted;
            if contended {
                (self.held, self.held_until) = (wanted.busy, now + quantum * HELD_QUANTA + quantum / 2);
            }
        }
        if now < self.held_until { wanted.busy.max(self.held) } else { wanted.busy }
    }
}

/// What one tenant asks of the node, in parts of its datasheet.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Claim {
    /// What it would use if only its own budget bound it.
    pub appetite: f64,
    /// What it uses and cannot be made to give up.
    pub fixed: f64,
    pub reservation: f64,
    pub weight: f64,
}

/// The outcome for all tenants of a node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contention {
    /// The part of each reservation that fits.
    honoured: f64,
    /// Utilisation for each unit of weight.
    level: f64,
}

impl Contention {
    pub const NONE: Self = Self { honoured: 1.0, level: f64::INFINITY };

    pub fn resolve(claims: &[Claim]) -> Self {
        let capacity = (1.0 - claims.iter().map(|claim| claim.fixed).sum::<f64>()).max(LEAST_CAPACITY);
        if claims.iter().map(|claim| claim.appetite).sum::<f64>() <= capacity {
            return Self::NONE;
        }
        // A reservation that its tenant does not use is not left idle.
        let reserved: f64 = claims.iter().map(|claim| claim.reservation.min(claim.appetite)).sum();
        if reserved >= capacity {
            let mut wanted: Vec<_> = claims
                .iter()
                .filter(|claim| claim.reservation > 0.0)
                .map(|claim| (claim.appetite.min(claim.reservation), claim.reservation))
                .collect();
            return Self { honoured: water_level(capacity, &mut wanted).min(1.0), level: 0.0 };
        }
        let mut beyond: Vec<_> =
            claims.iter().map(|claim| ((claim.appetite - claim.reservation).max(0.0), weight(claim))).collect();
        Self { honoured: 1.0, level: water_level(capacity - reserved, &mut beyond) }
    }

    /// The most utilisation that the tenant with this claim may have.
    pub fn ceiling(&self, claim: &Claim) -> f64 {
        claim.reservation * self.honoured + weight(claim) * self.level
    }
}

fn weight(claim: &Claim) -> f64 {
    claim.weight.max(1e-3)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(claims: &[(f64, f64, f64)], fixed: f64) -> Vec<f64> {
        let mut claims: Vec<_> = claims
            .iter()
            .map(|&(appetite, reservation, weight)| Claim { appetite, fixed: 0.0, reservation, weight })
            .collect();
        claims[0].fixed = fixed;
        let contention = Contention::resolve(&claims);
        claims.iter().map(|claim| (contention.ceiling(claim).min(claim.appetite) * 1000.0).round()).collect()
    }

    #[test]
    fn reservations_come_first_and_then_weights() {
        assert_eq!(shares(&[(2.0, 0.4, 100.0), (2.0, 0.0, 200.0)], 0.0), [600.0, 400.0]);
    }

    #[test]
    fn nothing_is_left_idle() {
        assert_eq!(shares(&[(0.1, 0.5, 100.0), (2.0, 0.0, 100.0), (2.0, 0.0, 200.0)], 0.0), [100.0, 300.0, 600.0]);
    }

    #[test]
    fn reservations_that_do_not_fit_shrink_together() {
        assert_eq!(shares(&[(2.0, 1.5, 100.0), (2.0, 0.5, 100.0), (1.0, 0.0, 100.0)], 0.0), [750.0, 250.0, 0.0]);
    }

    #[test]
    fn mirror_copies_use_up_capacity() {
        assert_eq!(shares(&[(2.0, 0.0, 100.0), (2.0, 0.0, 100.0)], 0.4), [300.0, 300.0]);
    }

    #[test]
    fn a_stall_after_a_cut_does_not_free_the_node() {
        let quantum = Duration::from_millis(200);
        let mut appetite = Appetite::default();
        appetite.update(quantum, Usage { charge: 100.0, bytes: 0.0, busy: 2.0 }, true, quantum);
        let claims = [2, 4, 5].map(|step| appetite.update(quantum * step, Usage::default(), false, quantum));
        assert_eq!((claims, appetite.mix().charge), ([2.0, 2.0, 0.0], 100.0));
    }

    #[test]
    fn a_node_with_room_limits_nobody() {
        assert_eq!(shares(&[(0.7, 0.0, 1.0), (0.2, 0.0, 100.0)], 0.0), [700.0, 200.0]);
    }
}
