//! The paper's controller: an EMA, a proportional gain and a slew clamp on this host's extra limit.

use super::Phase;
use crate::policy::Tuning;

/// Every figure is a part of the tenant's limit. The paper's slew is a part of the node's capacity, but 5% of a
/// node of 2.3M IOPS would never bind.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Feedback {
    smoothed: f64,
    extra: f64,
}

impl Feedback {
    /// Takes one interval's usage by all hosts, and returns the extra limit, which is at most `most`.
    pub fn step(&mut self, measured: f64, target: f64, most: f64, phase: Phase, tuning: &Tuning) -> f64 {
        self.smoothed = tuning.alpha * measured + (1.0 - tuning.alpha) * self.smoothed;
        self.extra += match phase {
            Phase::Active => ((target - self.smoothed) * tuning.gain).clamp(-tuning.slew, tuning.slew),
            Phase::Hold => 0.0,
            Phase::Decay => -tuning.slew,
        };
        self.extra = self.extra.min(most).max(0.0);
        self.extra
    }

    pub fn extra(&self) -> f64 {
        self.extra
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(a: f64, b: f64) -> bool {
        (a - b).abs() < 1e-12
    }

    #[test]
    fn the_three_stages_follow_the_paper() {
        let tuning = Tuning::default();
        let mut feedback = Feedback { smoothed: 0.95, extra: 0.5 };
        // EMA 0.2 × 0.9 + 0.8 × 0.95 = 0.94; error 0.06; half of that is within the slew.
        assert!(close(feedback.step(0.9, 1.0, 0.875, Phase::Active, &tuning), 0.53));
        // EMA 0.752; half the error is 0.124, which the slew cuts to 0.05.
        assert!(close(feedback.step(0.0, 1.0, 0.875, Phase::Active, &tuning), 0.58));
    }

    #[test]
    fn hold_keeps_the_extra_and_decay_gives_it_back() {
        let tuning = Tuning::default();
        let mut feedback = Feedback { smoothed: 1.0, extra: 0.08 };
        assert!(close(feedback.step(0.0, 1.0, 0.875, Phase::Hold, &tuning), 0.08));
        assert!(close(feedback.step(0.0, 1.0, 0.875, Phase::Decay, &tuning), 0.03));
        assert!(close(feedback.step(0.0, 1.0, 0.875, Phase::Decay, &tuning), 0.0));
    }
}
