//! `iorm-agent calibrate`: measures a disk, and prints a HardwareGeneration.

mod aio;
mod cloud;
mod in_use;
mod manifest;
mod measure;
mod signatures;
mod target;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::value_parser;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use iorm_core::cost::Direction;
use iorm_crds::parse_bytes;

use self::manifest::{Figures, render};
use self::measure::{LARGE, LARGE_DEPTH, Load, Rate};
use self::target::{Kind, MIN_SIZE, Target};

/// A rate that ends below this part of its start has fallen.
const FALLEN: f64 = 0.7;
const MOST_DEFAULT_JOBS: usize = 16;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder, where a scratch file is used, or a block device, which is only read
    path: PathBuf,
    /// The HardwareGeneration's name
    #[arg(long, env = "IORM_GENERATION", default_value = "calibrated", value_parser = name)]
    generation: String,
    /// How many such disks a node has; the node's datasheet is multiplied by it
    #[arg(long, env = "IORM_DISKS", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    disks: u16,
    /// How long each of the three measurements takes
    #[arg(long, env = "IORM_DURATION", default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Threads that issue requests [default: one a processor, at most 16]
    #[arg(long, env = "IORM_JOBS", value_parser = value_parser!(u16).range(1..=64))]
    jobs: Option<u16>,
    /// Small requests that each thread keeps in flight
    #[arg(long, env = "IORM_DEPTH", default_value_t = 32, value_parser = value_parser!(u16).range(1..=512))]
    depth: u16,
    /// The size of a small request; use the agents' own setting
    #[arg(long, env = "IORM_BASELINE_BLOCK", value_name = "SIZE", default_value = "8Ki", value_parser = block)]
    baseline_block: usize,
    /// The scratch file's size; it never takes more than half of the free space
    #[arg(long, env = "IORM_SCRATCH_SIZE", value_name = "SIZE", default_value = "1Gi", value_parser = scratch_size)]
    scratch_size: u64,
    /// Also measure writes on a block device, which ruins all that it holds and is refused if it has a signature; name the device again
    #[arg(long, env = "IORM_DESTROY_DATA_ON", value_name = "DEVICE")]
    destroy_data_on: Option<PathBuf>,
}

/// Prints the manifest on standard output, and progress on standard error.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let target = Target::open(&args.path, args.scratch_size, args.destroy_data_on.as_deref())?;
    let figures = measure(&target, &args).with_context(|| format!("cannot measure {:?}", args.path))?;
    if figures.small_writes.is_none() {
        eprintln!("warning: the device was only read, so smallWriteIops is not measured; see the comment beside it");
    }
    let beneath = manifest::disks_beneath(&args.path);
    if let Some(kind) = beneath.iter().find_map(cloud::kind) {
        eprintln!(
            "warning: this is {kind}. Such a disk, and the VM, can burst for far longer than this run, so the figures \
             may be several times too high; take the sustained ones from the provider"
        );
    }
    let text = render(&args.generation, args.disks, figures, &beneath);
    std::io::stdout().write_all(text.as_bytes()).context("cannot print the manifest")?;
    Ok(ExitCode::SUCCESS)
}

fn measure(target: &Target, args: &Args) -> anyhow::Result<Figures> {
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = args.jobs.map_or(processors.min(MOST_DEFAULT_JOBS), usize::from);
    let rate = |what, direction, size, depth| {
        let Rate { mean: rate, early, late } =
            measure::rate(target, Load { direction, size, jobs, depth }, args.duration, &progress(what)?)?;
        if rate == 0.0 {
            bail!("no {what} completed in time; give a longer --duration");
        }
        eprintln!("{what}: {rate:.0} a second, {:.1} MiB/s", rate * size as f64 / LARGE as f64);
        if late < FALLEN * early {
            eprintln!(
                "warning: {what} fell from {early:.0} to {late:.0} a second during the run, as when a disk's burst or a \
                 cache runs out; measure again with a longer --duration"
            );
        }
        Ok(rate)
    };
    let small = |what, direction| rate(what, direction, args.baseline_block, args.depth.into());

    if target.kind == Kind::ScratchFile {
        measure::fill(target, &progress("scratch file")?)?;
        eprintln!("scratch file: {} MiB", target.size >> 20);
    }
    // Reads come first, because a disk goes on tidying up after writes.
    let small_reads = small("small reads", Direction::Read)?;
    let bytes = rate("large reads", Direction::Read, LARGE, LARGE_DEPTH)? * LARGE as f64;
    let writes = (target.kind != Kind::ReadOnlyDevice).then(|| small("small writes", Direction::Write));
    Ok(Figures { small_reads, small_writes: writes.transpose()?, bytes })
}

/// A bar that shows only on a terminal, and goes when it is dropped.
fn progress(what: &'static str) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:12} {wide_bar} {percent:>3}%")?;
    Ok(ProgressBar::new(1).with_style(style).with_prefix(what).with_finish(ProgressFinish::AndClear))
}

/// Tries the name in a manifest, so that a bad one is refused before the measurements and not after.
fn name(text: &str) -> Result<String, String> {
    let trial = render(text, 1, Figures { small_reads: 1.0, small_writes: None, bytes: 1.0 }, &[]);
    if text.len() > 63 || !iorm_crds::manifest::parse("", trial.as_bytes()).errors.is_empty() {
        return Err("use up to 63 lower-case letters, digits, '-' and '.', such as gen5".into());
    }
    Ok(text.to_owned())
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_hours(1);
    humantime::parse_duration(text).ok().filter(|time| allowed.contains(time)).ok_or("use a time from 100ms to 1h")
}

fn block(text: &str) -> Result<usize, &'static str> {
    let size = parse_bytes(text).and_then(|size| usize::try_from(size).ok());
    size.filter(|size| size % aio::ALIGNMENT == 0 && *size <= LARGE).ok_or("use a multiple of 4Ki, up to 1Mi")
}

fn scratch_size(text: &str) -> Result<u64, &'static str> {
    parse_bytes(text).filter(|size| *size >= MIN_SIZE).ok_or("use a size of 16Mi or more, such as 4Gi")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_bad_settings_before_it_measures() {
        assert!(name("gen5.nvme").is_ok());
        for bad in ["", "Gen 5", "a\nkind: Secret", &"a".repeat(64)] {
            assert!(name(bad).is_err(), "{bad:?}");
        }
        assert!(duration("0s").is_err() && duration("2h").is_err());
        assert!(block("1000").is_err() && block("2Mi").is_err() && scratch_size("1Mi").is_err());
    }
}
