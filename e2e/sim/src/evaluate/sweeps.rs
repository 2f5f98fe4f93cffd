//! The paper's sweeps of α, gain and slew: 200 ticks on 3 nodes, with its two metrics.

use std::fmt::Write;
use std::path::Path;

use iorm_crds::ControllerPolicy;

use super::{MODES, MOVING_SKEW, scenario};
use crate::plot::{self, Line, Panel};
use crate::run;
use crate::scenario::Scenario;

const SEEDS: u32 = 10;
const SECONDS: f64 = 40.0;
/// The paper does not say how often its skew moves. At this pace its controller has time to settle.
const MOVE_EVERY: f64 = 10.0;

type Knob = fn(&mut ControllerPolicy) -> &mut f64;

const SWEEPS: [(&str, Knob, &[f64]); 3] = [
    ("alpha", |controller| &mut controller.alpha, &[0.05, 0.1, 0.2, 0.35, 0.5, 0.8]),
    ("gain", |controller| &mut controller.gain, &[0.1, 0.25, 0.5, 0.75, 1.0]),
    ("slew", |controller| &mut controller.slew, &[0.01, 0.025, 0.05, 0.1, 0.2]),
];

pub fn write(out: &Path) -> anyhow::Result<()> {
    let mut csv = String::from("parameter,value,mode,deviation_iops,percent_outside\n");
    let mut panels = [Vec::new(), Vec::new()];
    for (name, knob, values) in SWEEPS {
        let mut lines = [Vec::new(), Vec::new()];
        for mode in MODES {
            let mut points = [Vec::new(), Vec::new()];
            for value in values {
                let (mut deviation, mut outside) = (0.0, 0.0);
                for seed in 1..=SEEDS {
                    let mut scenario =
                        Scenario { nodes: 3, seconds: SECONDS, ..scenario(MOVING_SKEW, mode, seed.into())? };
                    let tenants = &mut scenario.tenants[0];
                    *knob(&mut tenants.policy.controller) = *value;
                    tenants.load[0].move_every = Some(MOVE_EVERY);
                    let limit = tenants.limit();
                    let delivery = &run(&scenario)?.tenants[0];
                    deviation += delivery.deviation(0.0..SECONDS) * limit / f64::from(SEEDS);
                    outside += delivery.outside(0.0..SECONDS) * 100.0 / f64::from(SEEDS);
                }
                writeln!(csv, "{name},{value},{mode:?},{deviation:.0},{outside:.1}")?;
                points[0].push((*value, deviation));
                points[1].push((*value, outside));
            }
            for (lines, points) in lines.iter_mut().zip(points) {
                lines.push(Line { label: Some(format!("{mode:?}")), points });
            }
        }
        let metrics = [("standard deviation, IOPS", 14_000.0), ("% of windows outside 5%", 150.0)];
        for ((panels, lines), (metric, top)) in panels.iter_mut().zip(lines).zip(metrics) {
            panels.push(Panel { title: name.into(), axes: (name, metric), range: 0.0..top, band: None, lines });
        }
    }
    std::fs::write(out.join("simulated-sweeps.csv"), csv)?;
    plot::write(
        &out.join("simulated-sweeps.svg"),
        "Simulated, 3 nodes, 200 ticks: the hot node moves every 10 s",
        &panels.concat(),
    )
}
