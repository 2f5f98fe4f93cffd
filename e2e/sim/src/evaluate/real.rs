//! Plots the traces that real agents gave on a real kernel.

use std::path::Path;

use anyhow::Context;

use super::MODES;
use super::output::{Row, timeline, write_csv};
use crate::plot;

pub fn plot(traces: &Path, out: &Path) -> anyhow::Result<()> {
    let experiments = [
        ("skew", "the hot node moves every 10 s"),
        ("tenants", "100 tenants with mixed loads"),
        ("loss", "one of two hot nodes dies"),
    ];
    for (name, title) in experiments {
        if traces.is_dir() && !traces.join(format!("{name}-adaptive.csv")).exists() {
            println!("not plotted: {name}; `iorm-bench experiment {name}` writes its traces");
            continue;
        }
        let mut panels = Vec::new();
        for mode in MODES {
            let file = format!("{name}-{mode:?}.csv").to_lowercase();
            let rows = read(&traces.join(&file)).with_context(|| {
                format!("cannot read {file} in {}; `iorm-bench experiment {name}` writes it", traces.display())
            })?;
            write_csv(&out.join(format!("real-{file}")), &rows)?;
            panels.push(timeline(format!("{mode:?}"), &rows));
        }
        plot::write(&out.join(format!("real-{name}.svg")), &format!("Real kernel, 8 agents: {title}"), &panels)?;
    }
    Ok(())
}

fn read(path: &Path) -> anyhow::Result<Vec<Row>> {
    let row = |line: &str| {
        let mut numbers = line.split(',').map(str::parse::<f64>).collect::<Result<Vec<_>, _>>()?;
        Ok((numbers.remove(0), numbers))
    };
    std::fs::read_to_string(path)?.lines().skip(1).map(row).collect()
}
