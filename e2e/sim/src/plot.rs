//! Line plots as SVG, in panels side by side.

use std::ops::Range;
use std::path::Path;

use plotters::prelude::*;

const PANEL: (u32, u32) = (400, 300);
/// Okabe and Ito's palette, which readers with any colour vision can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

/// One line.
#[derive(Clone, Debug)]
pub struct Line {
    /// Its name in the legend. Lines with none are drawn faintly, in one colour.
    pub label: Option<String>,
    /// Its points.
    pub points: Vec<(f64, f64)>,
}

/// One plot.
#[derive(Clone, Debug)]
pub struct Panel {
    /// Its heading.
    pub title: String,
    /// The names of the horizontal and vertical axes.
    pub axes: (&'static str, &'static str),
    /// The vertical range.
    pub range: Range<f64>,
    /// A horizontal band to shade.
    pub band: Option<Range<f64>>,
    /// Its lines.
    pub lines: Vec<Line>,
}

/// Writes the panels in rows of three, under one title.
pub fn write(path: &Path, title: &str, panels: &[Panel]) -> anyhow::Result<()> {
    let (columns, rows) = (panels.len().min(3), panels.len().div_ceil(3));
    let size = (PANEL.0 * u32::try_from(columns)?, PANEL.1 * u32::try_from(rows)? + 36);
    let canvas = SVGBackend::new(path, size).into_drawing_area();
    canvas.fill(&WHITE)?;
    let areas = canvas.titled(title, ("sans-serif", 22))?.split_evenly((rows, columns));
    for (area, panel) in areas.iter().zip(panels) {
        let across = panel.lines.iter().flat_map(|line| &line.points).map(|point| point.0);
        let (left, right) = across.fold((0.0_f64, 1e-9_f64), |(left, right), x| (left.min(x), right.max(x)));
        let mut chart = ChartBuilder::on(area)
            .caption(&panel.title, ("sans-serif", 17))
            .margin(10)
            .x_label_area_size(38)
            .y_label_area_size(52)
            .build_cartesian_2d(left..right, panel.range.clone())?;
        let plain = |value: &f64| format!("{}", (value * 1000.0).round() / 1000.0);
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .x_labels(8)
            .y_labels(8)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .label_style(("sans-serif", 14))
            .x_desc(panel.axes.0)
            .y_desc(panel.axes.1)
            .draw()?;
        if let Some(band) = &panel.band {
            chart.draw_series([Rectangle::new([(left, band.start), (right, band.end)], BLACK.mix(0.12).filled())])?;
        }
        for (line, colour) in panel.lines.iter().zip(COLOURS.iter().cycle()) {
            let points = line.points.iter().map(|(x, y)| (*x, y.clamp(panel.range.start, panel.range.end)));
            let faint = panel.lines.len() > COLOURS.len();
            match &line.label {
                Some(label) => {
                    let style = colour.stroke_width(2);
                    let key = move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style);
                    chart.draw_series(LineSeries::new(points, style))?.label(label).legend(key);
                }
                None if faint => drop(chart.draw_series(LineSeries::new(points, COLOURS[0].mix(0.2)))?),
                None => drop(chart.draw_series(LineSeries::new(points, COLOURS[0].stroke_width(2)))?),
            }
        }
        if panel.lines.iter().any(|line| line.label.is_some()) {
            let mut legend = chart.configure_series_labels();
            legend
                .position(SeriesLabelPosition::UpperRight)
                .label_font(("sans-serif", 14))
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
    }
    Ok(canvas.present()?)
}
