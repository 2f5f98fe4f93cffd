//! The burst bound: over any T seconds a tenant gets at most limit × (T + burst + 0.4 s).

/// What a tenant may get beyond its burst, in seconds of its limit.
pub const SLACK: f64 = 0.4;
/// The most [`excess`] that is allowed with the default burst of one second.
pub const MOST_EXCESS: f64 = 1.0 + SLACK;

/// What is known of a counter at one time.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// In seconds.
    pub time: f64,
    /// The counter is no lower than this.
    pub at_least: f64,
    /// Nor higher than this.
    pub at_most: f64,
}

impl Reading {
    /// Of a counter that is known exactly.
    pub fn exact(time: f64, count: f64) -> Self {
        Self { time, at_least: count, at_most: count }
    }
}

/// The most by which a counter is known to have outrun `rate` between any two readings, in seconds of that rate.
pub fn excess(readings: impl IntoIterator<Item = Reading>, rate: f64) -> f64 {
    let (mut lowest_start, mut excess) = (f64::INFINITY, 0.0_f64);
    for Reading { time, at_least, at_most } in readings {
        excess = excess.max(at_least / rate - time - lowest_start);
        lowest_start = lowest_start.min(at_most / rate - time);
    }
    excess
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_earlier_lull_does_not_hide_a_burst() {
        let readings = [(0.0, 0.0), (2.0, 200.0), (3.0, 200.0), (4.0, 500.0)];
        assert_eq!(excess(readings.map(|(time, count)| Reading::exact(time, count)), 100.0), 2.0);
    }

    #[test]
    fn doubt_about_a_reading_lowers_the_excess() {
        let readings = [Reading { time: 0.0, at_least: 0.0, at_most: 50.0 }, Reading::exact(1.0, 300.0)];
        assert_eq!(excess(readings, 100.0), 1.5);
    }
}
