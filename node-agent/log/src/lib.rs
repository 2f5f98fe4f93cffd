//! The log formats that iorm's programs share.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

/// The values of `--log-format`.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogFormat {
    /// Lines for people, in colour on a terminal
    Text,
    /// One JSON object a line
    Json,
}

impl LogFormat {
    /// Sends the process's log to standard error.
    ///
    /// `filter` is written like `RUST_LOG`. The environment variable `overridden_by` replaces it, if that is valid.
    ///
    /// # Panics
    ///
    /// If it is called twice.
    pub fn install(self, filter: &str, overridden_by: Option<&str>) {
        let filter = overridden_by.and_then(|name| EnvFilter::try_from_env(name).ok()).unwrap_or_else(|| filter.into());
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
        match self {
            Self::Text => logs.with_ansi(stderr().is_terminal()).init(),
            Self::Json => logs.json().init(),
        }
    }
}
