//! Why the probe, or one watch, cannot be had.

use std::error::Error;
use std::io;

use aya::programs::ProgramError;

use crate::{MAX_LATENCY_WATCHES, MAX_WATCHES};

/// Why the probe cannot run here.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Unavailable {
    /// `BuiltWithoutClang`, `NoPrivilege`, `NoBtf` or `UnsupportedKernel`.
    pub reason: &'static str,
    /// Why, and the fix.
    pub message: String,
}

/// Why a cgroup cannot be watched.
#[derive(Debug, thiserror::Error)]
pub enum WatchError {
    /// There are [`MAX_WATCHES`] already.
    #[error("the probe already watches {MAX_WATCHES} pairs of a cgroup and a disk")]
    Full,
    /// The kernel refused.
    #[error("cannot add to the probe's map: {0}")]
    Kernel(#[from] io::Error),
}

/// Why a cgroup's latency on a disk cannot be measured.
#[derive(Debug, thiserror::Error)]
pub enum LatencyError {
    /// There are [`MAX_LATENCY_WATCHES`] already.
    #[error("the probe already times {MAX_LATENCY_WATCHES} pairs of a cgroup and a disk")]
    Full,
    /// The device takes bios without making requests of them, as zram, pmem and NVMe multipath heads do.
    #[error("the disk has no request queue of its own, so the kernel does not time its requests")]
    NoRequestQueue,
    /// The kernel does not note when the disk's requests start.
    #[error("the disk's I/O statistics are switched off; write 1 to its queue/iostats in sysfs")]
    StatisticsOff,
    /// The kernel refused.
    #[error("cannot time requests with eBPF: {0}")]
    Kernel(#[from] io::Error),
}

impl Unavailable {
    pub(crate) fn from_refusal(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::PermissionDenied {
            let fix = "give the agent CAP_BPF and CAP_PERFMON, and allow bpf(2) in its seccomp profile";
            Self { reason: "NoPrivilege", message: format!("the kernel refuses eBPF: {error}; {fix}") }
        } else {
            let fix = "it needs 64-bit Linux 5.12 or later with CONFIG_BLK_CGROUP";
            Self { reason: "UnsupportedKernel", message: format!("the probe does not fit this kernel: {error}; {fix}") }
        }
    }
}

/// Makes one line of aya's chain of errors, with the kind of the system call's error at its end.
pub(crate) fn flatten(error: impl Error + 'static) -> io::Error {
    let chain = || std::iter::successors(Some(&error as &(dyn Error + 'static)), |&error| error.source());
    if let Some(verdict) = chain().find_map(|error| verdict(error.downcast_ref()?)) {
        // The verifier's error number is EACCES, which no privilege would mend.
        return io::Error::other(format!("the verifier says: {verdict}"));
    }
    match chain().find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error()) {
        Some(number) => io::Error::from_raw_os_error(number),
        None => io::Error::other(chain().map(ToString::to_string).collect::<Vec<_>>().join(": ")),
    }
}

/// The verifier's complaint, which is the last line before its statistics.
fn verdict(error: &ProgramError) -> Option<String> {
    const STATISTICS: [&str; 3] = ["verification time ", "stack depth ", "processed "];
    let ProgramError::LoadError { verifier_log, .. } = error else { return None };
    let log = verifier_log.to_string();
    log.lines().rfind(|line| !STATISTICS.iter().any(|start| line.starts_with(start))).map(str::to_owned)
}
