//! Bar charts as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const PANEL: (u32, u32) = (380, 330);
const PLAIN: RGBColor = RGBColor(150, 150, 150);
const MARKED: RGBColor = RGBColor(0, 114, 178);

/// One chart, with a value for each label.
pub struct Panel {
    pub title: &'static str,
    pub values: Vec<f64>,
}

/// Writes the panels side by side. Each bar carries its value, and the last one stands out.
pub fn write(path: &Path, title: &str, labels: &[&str], panels: &[Panel]) -> Result<()> {
    let canvas = SVGBackend::new(path, (PANEL.0 * u32::try_from(panels.len())?, PANEL.1)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let body = canvas.margin(8, 0, 0, 0).titled(title, ("sans-serif", 24))?;
    let text = |edge| TextStyle::from(("sans-serif", 17)).pos(Pos::new(HPos::Center, edge));
    for (area, panel) in body.split_evenly((1, panels.len())).iter().zip(panels) {
        let top = panel.values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        let mut builder = ChartBuilder::on(area);
        builder.caption(panel.title, ("sans-serif", 19)).margin(16);
        let chart = builder.build_cartesian_2d(0.0..labels.len() as f64, -0.12 * top..1.12 * top)?;
        let plot = chart.plotting_area();
        for (index, (label, &value)) in labels.iter().zip(&panel.values).enumerate() {
            let (middle, colour) = (index as f64 + 0.5, if index + 1 == labels.len() { MARKED } else { PLAIN });
            plot.draw(&Rectangle::new([(middle - 0.35, 0.0), (middle + 0.35, value)], colour.filled()))?;
            plot.draw(&Text::new(format!("{value:.0}"), (middle, value + 0.02 * top), text(VPos::Bottom)))?;
            plot.draw(&Text::new(*label, (middle, -0.04 * top), text(VPos::Top)))?;
        }
    }
    Ok(canvas.present()?)
}
