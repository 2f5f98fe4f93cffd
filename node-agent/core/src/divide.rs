//! Divides one rate among several users: a host's share among its flows, or a flow's between its directions.

/// A user that is not throttled may grow by this factor before it is. With less, noise looks like throttling.
pub(crate) const ROOM: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Part {
    /// It would use more than it gets.
    pub throttled: bool,
    pub usage: f64,
    /// It has just started on a burst.
    pub surging: bool,
    /// Its recent highest usage.
    pub peak: f64,
    /// It never gets more than this.
    pub ceiling: f64,
}

/// The level `x` at which `Σ min(demand, weight × x)` is `total`; infinite if every demand fits.
pub(crate) fn water_level(total: f64, demands: &mut [(f64, f64)]) -> f64 {
    demands.sort_by(|(a, a_weight), (b, b_weight)| (a / a_weight).total_cmp(&(b / b_weight)));
    let mut left = total.max(0.0);
    let mut weights: f64 = demands.iter().map(|(_, weight)| weight).sum();
    for (demand, weight) in demands {
        let level = left / weights.max(*weight);
        if *demand > level * *weight {
            return level;
        }
        left -= *demand;
        weights -= *weight;
    }
    f64::INFINITY
}

/// The ceiling of each part.
///
/// Throttled parts split what the others leave, max-min fairly. The others get room to grow, and at least an equal
/// part of `idle`, so the ceilings may add up to more than `total`; the limiter bills what is really used.
pub(crate) fn divide(total: f64, idle: f64, parts: &[Part]) -> Vec<f64> {
    if let [only] = parts {
        return vec![total.min(only.ceiling)];
    }
    if total.is_infinite() {
        return parts.iter().map(|part| part.ceiling).collect();
    }
    let count = parts.len() as f64;
    let floor = idle.min(total) / count;
    let wish = |part: &Part| (ROOM * part.usage).min(part.ceiling);
    if parts.iter().any(|part| part.throttled) {
        let demand = |part: &Part| if part.throttled { part.ceiling } else { part.usage.min(part.ceiling) };
        let level = water_level(total, &mut parts.iter().map(|part| (demand(part), 1.0)).collect::<Vec<_>>());
        let ceiling = |part: &Part| if part.throttled { level } else { wish(part).min(level).max(floor) };
        return parts.iter().map(|part| ceiling(part).min(part.ceiling)).collect();
    }
    // Nobody waits: room to grow comes first, and the rest goes to those that surge, or else were busy of late.
    let wished: f64 = parts.iter().map(wish).sum();
    let any_surges = parts.iter().any(|part| part.surging);
    let weight = |part: &Part| if any_surges { f64::from(part.surging) } else { part.peak };
    let weights: f64 = parts.iter().map(weight).sum();
    let scale = if wished > total { total / wished } else { 1.0 };
    let rest = (total - wished).max(0.0);
    let portion = |part: &Part| if weights > 0.0 { weight(part) / weights } else { 1.0 / count };
    parts.iter().map(|part| (wish(part) * scale + rest * portion(part)).max(floor).min(part.ceiling)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(throttled: bool, usage: f64) -> Part {
        Part { throttled, surging: false, usage, peak: usage, ceiling: f64::INFINITY }
    }

    #[test]
    fn throttled_users_share_one_allowance() {
        assert_eq!(divide(1000.0, 0.0, &[part(true, 900.0), part(true, 100.0)]), [500.0, 500.0]);
    }

    #[test]
    fn a_light_user_keeps_room_and_the_rest_is_handed_over() {
        assert_eq!(
            divide(1000.0, 300.0, &[part(true, 0.0), part(false, 200.0), part(false, 0.0)]),
            [800.0, 300.0, 100.0]
        );
    }

    #[test]
    fn what_a_ceiling_leaves_goes_to_the_others() {
        let capped = Part { ceiling: 100.0, ..part(true, 100.0) };
        assert_eq!(divide(1000.0, 0.0, &[capped, part(true, 0.0)]), [100.0, 900.0]);
    }

    #[test]
    fn a_surging_user_gets_what_was_kept_for_those_that_were_busy_before() {
        let (before, surging) = (Part { peak: 500.0, ..part(false, 0.0) }, Part { surging: true, ..part(false, 0.0) });
        assert_eq!(divide(1000.0, 200.0, &[before, surging]), [100.0, 1000.0]);
    }

    #[test]
    fn idle_users_get_equal_parts() {
        assert_eq!(divide(1000.0, 0.0, &[part(false, 0.0), part(false, 0.0)]), [500.0, 500.0]);
    }
}
