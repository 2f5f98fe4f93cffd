//! The kernel's throttle, with no agent.

use std::fs;

use anyhow::Result;
use iorm_linux::DeviceNumber;
use iorm_scratch::Cgroup;

/// Writes a fixed limit. `key` is one of `io.max`'s: `riops`, `wiops`, `rbps` or `wbps`.
pub fn throttle(cgroup: &Cgroup, disk: DeviceNumber, key: &str, limit: u32) -> Result<()> {
    let (file, rule) = if cgroup.is_v2() {
        ("io.max".to_owned(), format!("{disk} {key}={limit}"))
    } else {
        let direction = if key.starts_with('r') { "read" } else { "write" };
        (format!("blkio.throttle.{direction}_{}_device", &key[1..]), format!("{disk} {limit}"))
    };
    Ok(fs::write(cgroup.path().join(file), rule)?)
}
