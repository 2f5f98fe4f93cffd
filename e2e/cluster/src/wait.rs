//! Waiting on conditions, and running slow steps side by side.

use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result, ensure};

/// How long to wait for anything whose speed is not under test. An emulated node on a busy machine needs it all.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// [`PATIENCE`] as a flag of kubectl and helm.
pub const TIMEOUT_FLAG: &str = "--timeout=240s";

/// The least and the most time between two checks.
const PAUSE: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(2));

/// Repeats `check` until it succeeds. After [`PATIENCE`], returns its last error.
pub fn until<T>(what: &str, check: impl FnMut() -> Result<T>) -> Result<T> {
    within(PATIENCE, what, check)
}

/// Repeats `check` until it succeeds. After `limit`, returns its last error.
pub fn within<T>(limit: Duration, what: &str, mut check: impl FnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        let began = Instant::now();
        match check() {
            // A check runs kubectl. It is slow on a busy machine, which looking less often relieves.
            Err(_) if start.elapsed() < limit => thread::sleep((2 * began.elapsed()).clamp(PAUSE.0, PAUSE.1)),
            outcome => return outcome.with_context(|| format!("waited {limit:?} until {what}")),
        }
    }
}

/// Runs `work` on every item at once, and returns the results in order, or every failure.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    let outcomes: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(move || work(item))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))).collect()
    });
    let failures: Vec<_> = outcomes.iter().filter_map(|it| it.as_ref().err()).map(|it| format!("{it:#}")).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    outcomes.into_iter().collect()
}
