//! `iorm-agent calibrate`, seen from outside.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::program;

/// The command, in a PID namespace of its own. The rig holds its loop devices open, and calibrate would refuse to
/// write to a device whose holder it can see. `before` is a shell command that runs first in that namespace.
pub fn command(before: &str, path: &Path, flags: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c"]);
    command.arg(format!("{before}\nexec \"$@\"")).arg("sh").arg(program("iorm-agent")).arg("calibrate").arg(path);
    command.args(flags.split_whitespace());
    command
}

/// Small reads, small writes and mebibytes a second, from the printed manifest.
pub fn figures(manifest: &str) -> Result<[f64; 3]> {
    let figure = |key: &str| -> Result<f64> {
        let rest = manifest.split_once(key).with_context(|| format!("no {key} in {manifest:?}"))?.1;
        Ok(rest.split(|character: char| !character.is_ascii_digit()).next().unwrap_or_default().parse()?)
    };
    Ok([figure("smallReadIops: ")?, figure("smallWriteIops: ")?, figure("throughput: ")?])
}
