//! The figures that are compared with the paper's, and the targets of `Adaptive`.

use std::fmt::{self, Write};

use iorm_crds::Redistribution;

use super::{HOT_NODE, HUNDRED_TENANTS, MODES, MOVING_SKEW, NODE_LOSS, PARTITION, WAKE, scenario};
use crate::run;
use crate::scenario::{Network, Scenario};
use crate::trace::Delivery;

/// The seconds that the opening burst is given before windows count.
const OPENING: f64 = 1.5;
const SEEDS: u64 = 20;

/// One measure, which is better when lower.
#[derive(Clone, Debug)]
pub struct Figure {
    name: &'static str,
    value: f64,
    unit: &'static str,
    target: f64,
}

impl Figure {
    pub(super) fn new(name: &'static str, value: f64, unit: &'static str, target: f64) -> Self {
        Self { name, value, unit, target }
    }

    /// Whether it is at or under its target.
    pub fn is_met(&self) -> bool {
        self.value <= self.target + 1e-9
    }

    fn shown(&self) -> String {
        let digits = if self.unit == "%" { 1 } else { 2 };
        if self.value.is_finite() { format!("{:.digits$}{}", self.value, self.unit) } else { "never".into() }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.is_met() { "met" } else { "MISSED" };
        write!(f, "{}: {}, target {}{}, {verdict}", self.name, self.shown(), self.target, self.unit)
    }
}

/// Every tenant of every seed.
fn deliveries(
    text: &str,
    mode: Redistribution,
    seeds: u64,
    change: impl Fn(&mut Scenario),
) -> anyhow::Result<Vec<Delivery>> {
    let mut all = Vec::new();
    for seed in 1..=seeds {
        let mut scenario = scenario(text, mode, seed)?;
        change(&mut scenario);
        all.extend(run(&scenario)?.tenants);
    }
    Ok(all)
}

fn worst(deliveries: &[Delivery], measure: impl Fn(&Delivery) -> f64) -> f64 {
    deliveries.iter().map(measure).fold(0.0, f64::max)
}

fn figures(mode: Redistribution, seeds: u64) -> anyhow::Result<Vec<Figure>> {
    let plain = |text| deliveries(text, mode, seeds, |_| ());
    let settles = |from: f64, until: f64| move |tenant: &Delivery| tenant.settles(from..until).unwrap_or(f64::INFINITY);
    let error = |from: f64, until: f64| move |tenant: &Delivery| (tenant.mean(from..until) - 1.0).abs() * 100.0;
    let outside = |all: &[Delivery]| {
        all.iter().map(|tenant| tenant.outside(OPENING..60.0) * 100.0).sum::<f64>() / all.len() as f64
    };
    let moving = plain(MOVING_SKEW)?;
    let slow = deliveries(MOVING_SKEW, mode, seeds, |scenario| scenario.tenants[0].load[0].move_every = Some(10.0))?;
    let lossy = deliveries(MOVING_SKEW, mode, seeds, |scenario| {
        scenario.network = Network { loss: 0.2, delay: 0.05, ..Network::default() };
    })?;
    let hundred = deliveries(HUNDRED_TENANTS, mode, seeds.min(2), |_| ())?;
    let partitioned = plain(PARTITION)?;
    let cut_off = |entry: usize, factor: f64| {
        worst(&partitioned, |tenant| if tenant.entry == entry { tenant.excess(11.9..25.0, factor) } else { 0.0 })
    };
    let most = iorm_bound::MOST_EXCESS;
    Ok(vec![
        Figure::new("one hot node: within 5% after", worst(&plain(HOT_NODE)?, settles(0.0, 30.0)), " s", 1.5),
        Figure::new("hot node moves every 10 s: 2 s windows outside 5%", outside(&slow), "%", 2.0),
        Figure::new("hot node moves every 3 s: 2 s windows outside 5%", outside(&moving), "%", 2.0),
        Figure::new("hot node moves every 3 s: error of the mean", worst(&moving, error(OPENING, 60.0)), "%", 5.0),
        Figure::new("the same, with 20% of gossip lost and 50 ms delay", worst(&lossy, error(OPENING, 60.0)), "%", 5.0),
        Figure::new("100 tenants: worst error over 30 s", worst(&hundred, error(30.0, 60.0)), "%", 3.0),
        Figure::new("node lost: within 5% again after", worst(&plain(NODE_LOSS)?, settles(30.0, 60.0)), " s", 3.0),
        Figure::new(
            "all wake after 30 s of light load: burst",
            worst(&plain(WAKE)?, |tenant| tenant.excess(0.0..45.0, 1.0)),
            " s",
            most,
        ),
        Figure::new("3 of 8 cut off, Available: burst over 1.375 × limit", cut_off(0, 1.375), " s", most),
        Figure::new("3 of 8 cut off, Strict: burst over the limit", cut_off(1, 1.0), " s", most),
        Figure::new("partition healed: within 5% again after", worst(&partitioned, settles(25.0, 40.0)), " s", 3.0),
    ])
}

/// The figures of `Adaptive`, each the worst of this many seeds, or their mean where it counts windows.
pub fn adaptive_figures(seeds: u64) -> anyhow::Result<Vec<Figure>> {
    figures(Redistribution::Adaptive, seeds)
}

/// All modes as a Markdown table, and whether `Adaptive` met every target.
pub fn table() -> anyhow::Result<(String, bool)> {
    let [fixed, feedback, adaptive] = MODES.map(|mode| figures(mode, SEEDS));
    let (fixed, feedback, adaptive) = (fixed?, feedback?, adaptive?);
    let mut text = String::from("| measure | Static | Feedback | Adaptive | target |\n|---|---|---|---|---|\n");
    for ((fixed, feedback), figure) in fixed.iter().zip(&feedback).zip(&adaptive) {
        let missed = if figure.is_met() { "" } else { " (missed)" };
        let Figure { name, target, unit, .. } = figure;
        writeln!(
            text,
            "| {name} | {} | {} | {}{missed} | {target}{unit} |",
            fixed.shown(),
            feedback.shown(),
            figure.shown()
        )?;
    }
    Ok((text, adaptive.iter().all(Figure::is_met)))
}
