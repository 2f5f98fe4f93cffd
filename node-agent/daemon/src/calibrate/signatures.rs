//! Finds what a device holds. A disk can be idle, with no user on this machine, and still be in use: it may be
//! exported, one path of a multipath device, or part of an inactive volume group.

use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use serde::Deserialize;

/// Every signature that `wipefs` knows lies this close to one end of a device.
const END_BYTES: u64 = 8 << 20;

#[derive(Deserialize)]
struct Listing {
    signatures: Vec<Signature>,
}

#[derive(Deserialize)]
struct Signature {
    #[serde(rename = "type")]
    kind: String,
    label: Option<String>,
}

/// Fails if the device has the signature of a filesystem, a partition table, LVM, LUKS, md or the like.
///
/// util-linux's `wipefs` knows over a hundred of those. Where it is not installed, the device's ends must be blank.
pub fn ensure_none(path: &Path) -> anyhow::Result<()> {
    // With no --all and no --offset it only lists.
    let listing = Command::new("wipefs").args(["--no-act", "--json", "--"]).arg(path).stdin(Stdio::null()).output();
    let output = match listing {
        Err(error) if error.kind() == ErrorKind::NotFound => return ensure_blank_ends(path),
        output => output.context("cannot run wipefs")?,
    };
    ensure!(output.status.success(), "wipefs cannot examine {path:?}: {:?}", String::from_utf8_lossy(&output.stderr));
    let found = names(&output.stdout).context("cannot understand the output of wipefs")?;
    ensure!(
        found.is_empty(),
        "{path:?} holds {}, so it may be in use although it is idle. If nothing needs that data, erase the signatures \
         with wipefs --all; without --destroy-data-on the device is only read",
        found.join(" and "),
    );
    Ok(())
}

fn names(listing: &[u8]) -> serde_json::Result<Vec<String>> {
    // Some versions print nothing when they find nothing.
    if listing.trim_ascii().is_empty() {
        return Ok(Vec::new());
    }
    let Listing { signatures } = serde_json::from_str(&String::from_utf8_lossy(listing))?;
    let name = |Signature { kind, label }| match label {
        Some(label) => format!("{kind} with the label {label:?}"),
        None => kind,
    };
    let mut names: Vec<_> = signatures.into_iter().map(name).collect();
    // GPT and ZFS keep several copies.
    names.dedup();
    Ok(names)
}

fn ensure_blank_ends(path: &Path) -> anyhow::Result<()> {
    let is_blank = || -> std::io::Result<bool> {
        let mut file = File::open(path)?;
        let size = file.seek(SeekFrom::End(0))?;
        let mut bytes = vec![0; usize::try_from(size.min(END_BYTES)).unwrap_or_default()];
        for offset in [0, size.saturating_sub(END_BYTES)] {
            file.read_exact_at(&mut bytes, offset)?;
            if bytes.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    };
    if !is_blank().with_context(|| format!("cannot read {path:?}"))? {
        bail!("{path:?} is not blank, and without wipefs there is no telling what it holds; install util-linux");
    }
    Ok(())
}
