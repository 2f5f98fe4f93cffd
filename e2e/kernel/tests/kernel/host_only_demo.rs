//! The demo, as a newcomer runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use iorm_kernel_tests::{Rig, Turn, between, program, run, wait_for};
use rustix::process::Signal;

/// The percentage in a summary line such as `  iorm   7,990 IOPS  100%`.
fn delivered(output: &str, label: &str) -> Result<f64> {
    let line = output.lines().find(|line| line.starts_with(&format!("  {label}"))).context("no summary")?;
    Ok(line.trim_end_matches('%').rsplit(' ').next().unwrap_or_default().parse()?)
}

fn check_summary(output: &str) -> Result<()> {
    println!("{output}");
    assert!(!output.contains('\x1b'), "escape codes in a pipe");
    // An eighth on the hot node, and a trickle of 1% on each of the seven others.
    between("static shares, in percent", delivered(output, "static shares")?, 17.0, 28.0)?;
    between("iorm, in percent", delivered(output, "iorm")?, 85.0, 115.0)
}

/// The processes whose command line or environment holds this text.
fn processes_with(text: &str) -> Result<Vec<PathBuf>> {
    let has = |file: PathBuf| fs::read(file).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(text));
    let all = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
    Ok(all.filter(|process| has(process.join("cmdline")) || has(process.join("environ"))).collect())
}

#[test]
fn alone_the_demo_shows_the_difference_and_cleans_up_on_ctrl_c() -> Result<()> {
    let rig = Rig::new(0)?;
    let temporary = rig.folder().join("tmp");
    fs::create_dir(&temporary)?;
    let mut command = Command::new(program("iorm-demo"));
    command.arg("--limit=800").env("TMPDIR", &temporary).stdout(Stdio::piped());
    let mut demo = rig.spawn(command)?;
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map_while(Result::ok);
    lines.find(|line| line.starts_with(" 6 s") || line.starts_with(" 7 s")).context("the demo ended early")?;

    // The folder and the cgroup have one name. On v2 the cgroup is beside the demo's own, which has processes.
    let name = fs::read_dir(&temporary)?.next().context("the demo made no folder")??.file_name();
    let own = rig.agents_cgroup().path();
    let cgroup = own.ancestors().map(|parent| parent.join(&name)).find(|path| path.exists()).context("no cgroup")?;
    let manifests = fs::read_to_string(temporary.join(&name).join("manifests/demo.yaml"))?;
    let disks: Vec<_> = manifests.split('"').filter_map(|word| word.strip_prefix("/dev/")).collect();
    let attached = || disks.iter().filter(|disk| PathBuf::from(format!("/sys/block/{disk}/loop")).exists()).count();
    assert_eq!(attached(), 16);

    demo.signal(Signal::INT);
    let rest: Vec<_> = lines.collect();
    assert!(demo.wait()?.success());
    check_summary(&rest.join("\n"))?;
    assert!(!cgroup.exists());
    assert_eq!(fs::read_dir(&temporary)?.count(), 0);
    assert_eq!(processes_with(temporary.to_str().unwrap())?, Vec::<PathBuf>::new());
    wait_for("the loop devices to go", || Ok(attached() == 0))
}

#[test]
fn alone_without_root_the_demo_says_so_uses_the_gate_and_ends_by_itself() -> Result<()> {
    const NOBODY: u32 = 65534;
    let _turn = Turn::take();
    // A copy, since the checkout may be closed to other users.
    let home = tempfile::tempdir()?;
    chown(home.path(), Some(NOBODY), None)?;
    for name in ["iorm-agent", "iorm-demo"] {
        fs::copy(program(name), home.path().join(name))?;
    }
    let mut command = Command::new(home.path().join("iorm-demo"));
    command.args(["--limit=800", "--seconds=6"]).env("TMPDIR", home.path()).uid(NOBODY).gid(NOBODY);

    let output = run(&mut command)?;
    check_summary(&output)?;
    assert!(output.contains("write access to the cgroup tree is missing") && output.contains("uses iorm-gate"));
    assert!(output.contains("The scene with a noisy neighbour is left out"));
    assert_eq!(fs::read_dir(home.path())?.count(), 2);
    assert_eq!(processes_with(home.path().to_str().unwrap())?, Vec::<PathBuf>::new());
    Ok(())
}

#[test]
fn alone_the_demo_measures_a_noisy_neighbour_and_removes_its_slow_disks() -> Result<()> {
    let rig = Rig::new(0)?;
    let temporary = rig.folder().join("tmp");
    fs::create_dir(&temporary)?;
    let output = run(Command::new(program("iorm-demo")).arg("--scene=neighbour").env("TMPDIR", &temporary))?;
    println!("{output}");
    // A row such as `  has no limit   75.1 ms   30.2x   400` gives the quiet p99 and the neighbour's rate.
    let row = |label: &str| {
        let line = output.lines().find(|line| line.trim_start().starts_with(label)).context("a row is missing")?;
        let words: Vec<_> = line.split_whitespace().rev().collect();
        anyhow::Ok((words[3].parse::<f64>()?, words[0].parse::<f64>()?))
    };
    let (alone, fixed, governed) = (row("is absent")?, row("has a fixed io.max")?, row("has an iorm limit")?);
    between("the p99 with no limit, over that alone", row("has no limit")?.0 / alone.0, 4.0, f64::INFINITY)?;
    // Three times the p99 alone is the target. So few reads rest on their four slowest, and a busy machine can miss a tick.
    between("the p99 under iorm, in milliseconds", governed.0, 0.0, 3.0 * alone.0 + 4.0)?;
    between("the neighbour's rate under iorm, over that under io.max", governed.1 / fixed.1, 0.9, 1.1)?;

    assert_eq!(fs::read_dir(&temporary)?.count(), 0);
    assert_eq!(processes_with(temporary.to_str().unwrap())?, Vec::<PathBuf>::new());
    wait_for("the slow disks to go", || {
        let disks = fs::read_dir("/sys/block")?.flatten();
        let mut files = disks.filter_map(|disk| fs::read_to_string(disk.path().join("loop/backing_file")).ok());
        // A file that is a mount of its own, and has been unmounted, is called `/`.
        Ok(!files.any(|file| file.trim() == "/"))
    })
}

#[test]
fn the_demos_load_refuses_anything_but_a_scratch_device() -> Result<()> {
    let rig = Rig::new(0)?;
    let file = rig.folder().join("precious");
    fs::write(&file, [7; 16384])?;
    let error = run(Command::new(program("iorm-demo")).arg("load").arg(&file)).unwrap_err();
    assert!(error.to_string().contains("not a scratch device"), "{error}");
    Ok(())
}
