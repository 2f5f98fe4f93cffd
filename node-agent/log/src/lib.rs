//! The log formats that iorm's programs share.

use std::io::{IsTerminal, stderr};

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::MakeWriter;

const BUFFERED_LINES: usize = 4096;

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
        self.install_with(stderr, filter, overridden_by);
    }

    /// The same, through a thread that drops lines while standard error is stuck. Dropping the result writes the rest.
    pub fn install_non_blocking(self, filter: &str, overridden_by: Option<&str>) -> WorkerGuard {
        let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(BUFFERED_LINES).finish(stderr());
        self.install_with(writer, filter, overridden_by);
        guard
    }

    fn install_with<W>(self, writer: W, filter: &str, overridden_by: Option<&str>)
    where
        W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
    {
        let filter = overridden_by.and_then(|name| EnvFilter::try_from_env(name).ok()).unwrap_or_else(|| filter.into());
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
        match self {
            Self::Text => logs.with_ansi(stderr().is_terminal()).init(),
            Self::Json => logs.json().init(),
        }
    }
}
