//! Traces as rows of a CSV file and as plots.

use std::fmt::Write;
use std::path::Path;

use anyhow::Context;

use crate::plot::{Line, Panel};
use crate::trace::{BAND, Trace};

/// The seconds of one row.
const ROW: f64 = 0.2;
/// Rows in the paper's 2 s window.
const WINDOW_ROWS: usize = 10;

/// A time, and each tenant's delivered / limit from then.
pub type Row = (f64, Vec<f64>);

pub fn rows(trace: &Trace, seconds: f64) -> Vec<Row> {
    let series: Vec<_> = trace.tenants.iter().map(|tenant| tenant.series(0.0..seconds, ROW, ROW)).collect();
    let times = series.first().into_iter().flatten().enumerate();
    times.map(|(index, (time, _))| (*time, series.iter().map(|points| points[index].1).collect())).collect()
}

pub fn write_csv(path: &Path, rows: &[Row]) -> anyhow::Result<()> {
    let mut text = String::from("seconds");
    (0..rows.first().map_or(0, |row| row.1.len())).try_for_each(|tenant| write!(text, ",tenant{tenant}"))?;
    for (time, values) in rows {
        write!(text, "\n{time:.1}")?;
        values.iter().try_for_each(|value| write!(text, ",{value:.3}"))?;
    }
    std::fs::write(path, text + "\n").with_context(|| format!("cannot write {}", path.display()))
}

/// Each tenant's 2 s windows over time, against the band of 5% around the limit.
pub fn timeline(title: String, rows: &[Row]) -> Panel {
    let tenants = rows.first().map_or(0, |row| row.1.len());
    // Many lines are drawn with fewer points, to keep the file small.
    let stride = if tenants > 10 { 5 } else { 1 };
    let line = |tenant: usize| {
        let mean =
            |window: &[Row]| window.iter().filter_map(|row| row.1.get(tenant)).sum::<f64>() / window.len() as f64;
        let points =
            rows.windows(WINDOW_ROWS).step_by(stride).map(|window| (window[0].0, 100.0 * mean(window))).collect();
        Line { label: None, points }
    };
    Panel {
        title,
        axes: ("start of a 2 s window, in seconds", "% of the limit"),
        range: 0.0..160.0,
        band: Some(100.0 * (1.0 - BAND)..100.0 * (1.0 + BAND)),
        lines: (0..tenants).map(line).collect(),
    }
}
