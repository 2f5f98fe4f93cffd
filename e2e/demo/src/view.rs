//! The demo's output: bars redrawn in place on a terminal, or a line a second in a pipe.

use std::io::{self, IsTerminal, Write};

use super::neighbour::{self, Neighbour, Row};
use super::{DWELL, Grid, NODES, generation};

const BAR_CELLS: usize = 20;
const LABELS: [&str; 2] = ["static shares", "iorm"];
const COLOURS: [&str; 2] = ["\x1b[33m", "\x1b[32m"];

/// One moment of the demo.
pub struct Frame {
    pub second: u64,
    pub of: u64,
    pub hot: usize,
    /// Requests a second, over the last second.
    pub rates: Grid,
}

pub struct View {
    limit: f64,
    terminal: bool,
    colour: bool,
    lines_drawn: usize,
    last_second: u64,
    means: Option<Grid>,
}

impl View {
    pub fn new(limit: f64) -> Self {
        let terminal = io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        let colour = terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        Self { limit, terminal, colour, lines_drawn: 0, last_second: 0, means: None }
    }

    pub fn explain_fallback(&self, cause: &anyhow::Error) -> io::Result<()> {
        let causes: Vec<_> = cause.chain().map(ToString::to_string).collect();
        let advice = if rustix::process::geteuid().is_root() { "" } else { " Run it as root to see the kernel do it." };
        writeln!(
            io::stdout(),
            "The kernel's throttle is out of reach: {}.\nThe demo uses iorm-gate instead.{advice}\n",
            causes.join(":\n  ")
        )
    }

    pub fn introduce(&self, stage: &str) -> io::Result<()> {
        let limit = grouped(self.limit);
        writeln!(
            io::stdout(),
            "Two tenants may each do {limit} IOPS in all, across {NODES} nodes of mixed hardware.\n\
             Both write 8 KiB blocks: flat out on one hot node, and a trickle elsewhere.\n\
             The hot node moves every {DWELL} s. A static share is 1/{NODES} of the limit.\n{stage}\n"
        )
    }

    pub fn set_means(&mut self, means: Grid) {
        self.means = Some(means).filter(|means| means.iter().flatten().any(|&rate| rate > 0.0));
    }

    pub fn show(&mut self, frame: &Frame) -> io::Result<()> {
        let text = if self.terminal {
            let lines = self.chart(frame);
            let up = if self.lines_drawn > 0 { format!("\x1b[{}F", self.lines_drawn) } else { String::new() };
            self.lines_drawn = lines.len();
            // Wrapping is off while drawing, so that a narrow window cannot change the count of lines.
            format!("{up}\x1b[?7l{}\x1b[K\n\x1b[?7h", lines.join("\x1b[K\n"))
        } else if frame.second > self.last_second {
            self.last_second = frame.second;
            self.log_lines(frame)
        } else {
            return Ok(());
        };
        let mut out = io::stdout().lock();
        out.write_all(text.as_bytes())?;
        out.flush()
    }

    /// Prints the means of the hot node's scene, once.
    pub fn summary(&mut self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if let Some(means) = self.means.take() {
            writeln!(out, "\nDelivered since the hot node first moved, of a limit of {} IOPS:", grouped(self.limit))?;
            for (label, rates) in LABELS.iter().zip(means) {
                let total = rates.iter().sum();
                writeln!(out, "  {label:<15}{:>7} IOPS {}", grouped(total), self.percent(total))?;
            }
        }
        Ok(())
    }

    pub fn explain_no_neighbour(&self, cause: &anyhow::Error) -> io::Result<()> {
        writeln!(io::stdout(), "\nThe scene with a noisy neighbour is left out: {cause}:\n  {}.", cause.root_cause())
    }

    pub fn introduce_neighbour(&self) -> io::Result<()> {
        writeln!(
            io::stdout(),
            "\nA quiet reader does {} reads a second on each of four slow disks, which serve one\n\
             request at a time, in 2 ms. On three, a noisy neighbour reads at depth 32.\n\
             Measuring for {} s.\n",
            neighbour::QUIET_RATE,
            neighbour::MEASURED.as_secs()
        )
    }

    pub fn show_neighbour(&self, rows: &[Row]) -> io::Result<()> {
        let mut out = io::stdout().lock();
        writeln!(out, "  {:<28}{:>12}{:>13}{:>19}", "the neighbour", "quiet p99", "over alone", "neighbour's IOPS")?;
        let alone =
            rows.iter().find(|row| row.neighbour == Neighbour::None).map_or(f64::NAN, |row| row.quiet_p99_millis);
        for Row { neighbour, quiet_p99_millis: p99, noisy_rate } in rows {
            let label = match neighbour {
                Neighbour::None => "is absent".to_owned(),
                Neighbour::Unlimited => "has no limit".to_owned(),
                Neighbour::FixedCap => format!("has a fixed io.max of {}", neighbour::LIMIT),
                Neighbour::Governed => format!("has an iorm limit of {}", neighbour::LIMIT),
            };
            writeln!(out, "  {label:<28}{p99:>9.1} ms{:>12.1}x{noisy_rate:>19.0}", p99 / alone)?;
        }
        Ok(())
    }

    pub fn farewell(&self) -> io::Result<()> {
        writeln!(io::stdout(), "\nEverything that the demo made has been removed.")
    }

    fn chart(&self, frame: &Frame) -> Vec<String> {
        let row = |label: &str, [left, right]: [f64; 2]| {
            format!(
                "{label:<14}{} {:>7}    {} {:>7}",
                self.bar(0, left),
                grouped(left),
                self.bar(1, right),
                grouped(right)
            )
        };
        let mut lines =
            vec![format!("{:<14}{:<20} {:>7}    {:<20} {:>7}", "node", LABELS[0], "IOPS", LABELS[1], "IOPS")];
        for node in 0..NODES {
            let label = format!("n{node} {} {}", generation(node), if node == frame.hot { "hot" } else { "" });
            lines.push(row(&label, frame.rates.map(|rates| rates[node])));
        }
        let totals = frame.rates.map(|rates| rates.iter().sum());
        let [left, right] = totals.map(|total| self.percent(total));
        lines.extend([
            String::new(),
            row("total", totals),
            format!("{:<14}{left:>28}{right:>32}", "of the limit"),
            format!("{} of {} s; Ctrl-C ends it", frame.second, frame.of),
        ]);
        lines
    }

    fn log_lines(&self, frame: &Frame) -> String {
        let line = |(label, rates): (&&str, &[f64; NODES])| {
            let total = rates.iter().sum();
            let nodes: String = rates.iter().map(|rate| format!(" {rate:5.0}")).collect();
            let (second, hot, percent) = (frame.second, frame.hot, self.percent(total));
            format!("{second:2} s  hot n{hot}  {label:<14} {total:6.0} IOPS {percent}  by node:{nodes}\n")
        };
        LABELS.iter().zip(&frame.rates).map(line).collect()
    }

    /// A bar that is full at the limit.
    fn bar(&self, tenant: usize, rate: f64) -> String {
        const EIGHTHS: [char; 8] = ['▏', '▎', '▍', '▌', '▋', '▊', '▉', '█'];
        let length = (rate / self.limit * (BAR_CELLS * 8) as f64).round();
        let cell = |index: usize| {
            let reached = (0..8).rev().find(|eighth| ((index * 8 + eighth) as f64) < length);
            reached.map_or(' ', |eighth| EIGHTHS[eighth])
        };
        let bar: String = (0..BAR_CELLS).map(cell).collect();
        if self.colour { format!("{}{bar}\x1b[0m", COLOURS[tenant]) } else { bar }
    }

    fn percent(&self, rate: f64) -> String {
        format!("{:4.0}%", rate / self.limit * 100.0)
    }
}

/// A rate of under a million, with a comma before its last three digits.
fn grouped(rate: f64) -> String {
    let mut digits = format!("{rate:.0}");
    if digits.len() > 3 {
        digits.insert(digits.len() - 3, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plain() -> View {
        View { colour: false, ..View::new(8000.0) }
    }

    #[test]
    fn a_bar_is_empty_at_zero_and_full_from_the_limit_up() {
        assert_eq!(plain().bar(0, 0.0).trim(), "");
        assert_eq!(plain().bar(0, 1000.0).trim(), "██▌");
        assert_eq!(plain().bar(0, 20_000.0), "█".repeat(BAR_CELLS));
    }

    #[test]
    fn the_chart_fits_eighty_columns() {
        let frame = Frame { second: 3, of: 27, hot: 1, rates: [[100_000.0; NODES]; 2] };
        assert!(plain().chart(&frame).iter().all(|line| line.chars().count() < 80));
    }
}
