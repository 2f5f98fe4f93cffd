//! Figures beside their targets.

use std::process::ExitCode;

use iorm_kernel_tests::Series;

/// The length of a window, in seconds.
pub const WINDOW: f64 = 2.0;
const STEP: f64 = 0.1;
const TOLERANCE: f64 = 0.05;

/// Prints figures as they come, and counts the misses.
#[derive(Debug, Default)]
pub struct Report {
    met: u32,
    missed: u32,
    baseline: bool,
    ticks_at_start: (f64, f64),
}

/// The processors' time so far: what a hypervisor has withheld, and all of it.
fn ticks() -> (f64, f64) {
    let text = std::fs::read_to_string("/proc/stat").unwrap_or_default();
    let columns: Vec<f64> = text.split_whitespace().skip(1).take(8).filter_map(|ticks| ticks.parse().ok()).collect();
    (columns.get(7).copied().unwrap_or(0.0), columns.iter().sum())
}

impl Report {
    /// Prints what the figures depend on.
    pub fn start() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        println!(
            "Linux {}, cgroup {}, {} processors, load average {}",
            read("/proc/sys/kernel/osrelease").trim(),
            if std::path::Path::new("/sys/fs/cgroup/cgroup.controllers").exists() { "v2" } else { "v1" },
            std::thread::available_parallelism().map_or(1, usize::from),
            read("/proc/loadavg").split(' ').next().unwrap_or_default(),
        );
        Self { ticks_at_start: ticks(), ..Self::default() }
    }

    /// Sets whether targets apply to the figures that follow. They do at first.
    pub fn judge(&mut self, judged: bool) {
        self.baseline = !judged;
    }

    /// A figure with a target.
    pub fn check(&mut self, what: &str, measured: &str, target: &str, met: bool) {
        if self.baseline {
            return note(what, measured);
        }
        *(if met { &mut self.met } else { &mut self.missed }) += 1;
        println!("  {what:<52} {measured:>24}   target {target:<16} {}", if met { "met" } else { "MISSED" });
    }

    /// A ratio that should be one, give or take `tolerance`.
    pub fn check_ratio(&mut self, what: &str, ratio: f64, tolerance: f64) {
        let target = format!("{:.0}% to {:.0}%", 100.0 * (1.0 - tolerance), 100.0 * (1.0 + tolerance));
        self.check(what, &percent(ratio), &target, (ratio - 1.0).abs() <= tolerance);
    }

    /// A figure that should be at most `most`.
    pub fn check_at_most(&mut self, what: &str, measured: f64, most: f64, unit: &str) {
        let text = if measured.is_finite() { format!("{measured:.2}{unit}") } else { "never".to_owned() };
        self.check(what, &text, &format!("<= {most}{unit}"), measured <= most);
    }

    /// A part that should be at least `least`.
    pub fn check_at_least(&mut self, what: &str, part: f64, least: f64) {
        self.check(what, &percent(part), &format!(">= {:.0}%", 100.0 * least), part >= least);
    }

    /// A word that the agent should say.
    pub fn check_word(&mut self, what: &str, said: Option<&str>, expected: &str) {
        self.check(what, said.unwrap_or("none"), expected, said == Some(expected));
    }

    /// Prints the count, and turns it into an exit code.
    pub fn finish(self) -> ExitCode {
        let ((stolen, all), (stolen_before, all_before)) = (ticks(), self.ticks_at_start);
        let steal = percent((stolen - stolen_before) / (all - all_before).max(1.0));
        println!("\n{} met, {} missed; a hypervisor withheld {steal} of the processors' time", self.met, self.missed);
        ExitCode::from(u8::from(self.missed > 0))
    }
}

/// A figure without a target.
pub fn note(what: &str, measured: &str) {
    println!("  {what:<52} {measured:>24}");
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// The lowest and the highest of some ratios.
pub fn range(ratios: impl Iterator<Item = f64>) -> String {
    let (low, high) = ratios.fold((f64::INFINITY, 0.0_f64), |(low, high), ratio| (low.min(ratio), high.max(ratio)));
    format!("{} to {}", percent(low), percent(high))
}

/// The start of each 2 s window, and its rate as a fraction of the limit.
#[derive(Debug)]
pub struct Windows(Vec<(f64, f64)>);

impl Windows {
    /// One window every 100 ms.
    pub fn sliding(series: &Series<'_>, from: f64, to: f64, limit: f64) -> Self {
        Self::every(STEP, series, from, to, limit)
    }

    /// Windows that do not overlap.
    pub fn back_to_back(series: &Series<'_>, from: f64, to: f64, limit: f64) -> Self {
        Self::every(WINDOW, series, from, to, limit)
    }

    fn every(step: f64, series: &Series<'_>, from: f64, to: f64, limit: f64) -> Self {
        Self(series.windows(from, to, WINDOW, step).into_iter().map(|(at, rate)| (at - from, rate / limit)).collect())
    }

    /// The fraction that is within 5% of the limit.
    pub fn within(&self) -> f64 {
        self.0.iter().filter(|(_, ratio)| (ratio - 1.0).abs() <= TOLERANCE).count() as f64 / self.0.len() as f64
    }

    /// The lowest and the highest, as text.
    pub fn range(&self) -> String {
        range(self.0.iter().map(|&(_, ratio)| ratio))
    }

    /// The time from which all are within 5% of the limit; infinite if the last is not.
    pub fn settled_after(&self) -> f64 {
        self.good_from(|ratio| (ratio - 1.0).abs() <= TOLERANCE)
    }

    /// The time from which all have 95% of the limit or more; infinite if the last has not.
    pub fn recovered_after(&self) -> f64 {
        self.good_from(|ratio| ratio >= 1.0 - TOLERANCE)
    }

    fn good_from(&self, good: impl Fn(f64) -> bool) -> f64 {
        self.0.iter().rev().take_while(|&&(_, ratio)| good(ratio)).last().map_or(f64::INFINITY, |&(start, _)| start)
    }
}
