//! An emulated machine with cgroup v2, in which this very program can be run again.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

/// The versions of Linux that it can boot, which `IORM_GUEST_KERNEL` chooses from. The first is the default.
pub const KERNELS: [&str; 2] = ["6.1", "6.12"];

/// Whether this process runs in the guest.
pub fn inside() -> bool {
    std::env::var_os("IORM_IN_GUEST").is_some()
}

/// A command that boots the guest and runs this program there. Arguments added to it go to the program.
pub fn command() -> Result<Command> {
    let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("guest/run.sh"));
    command.env("IORM_BIN_DIR", crate::program("")).arg(std::env::current_exe()?);
    Ok(command)
}
