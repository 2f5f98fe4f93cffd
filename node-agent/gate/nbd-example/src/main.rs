//! A small NBD server over files, to show how a storage server uses `iorm-gate`. The gate's part is in `serve.rs`.
//!
//! It has no authentication: whoever can open its socket can use every export.

mod handshake;
mod serve;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use clap::Parser;
use iorm_gate::{Client, Gate};
use tokio::net::UnixStream;

/// Serves files over NBD, each within its tenant's budget.
#[derive(Debug, Parser)]
#[command(version)]
struct Args {
    /// A file or device to serve; the export has the tenant's name
    #[arg(required = true, value_name = "TENANT=FILE", value_parser = export)]
    exports: Vec<(String, PathBuf)>,
    /// The Unix socket to serve on
    #[arg(long, env = "IORM_LISTEN", value_name = "PATH")]
    listen: PathBuf,
    /// The agent's socket
    #[arg(long, env = "IORM_AGENT", value_name = "PATH", default_value = "/run/iorm/agent.sock")]
    agent: PathBuf,
    /// The format of logs
    #[arg(long, env = "IORM_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
}

fn export(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (tenant, file) = text.split_once('=').filter(|(tenant, _)| !tenant.is_empty()).ok_or("write TENANT=FILE")?;
    Ok((tenant.to_owned(), file.into()))
}

struct Export {
    file: File,
    size: u64,
    gate: Gate,
}

type Exports = HashMap<String, Arc<Export>>;

impl Export {
    fn open(path: &Path, gate: Gate) -> io::Result<Self> {
        let mut file = File::options().read(true).write(true).open(path)?;
        Ok(Self { size: file.seek(SeekFrom::End(0))?, file, gate })
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let logs = tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(io::stderr().is_terminal());
    if args.log_format == "json" {
        logs.json().init()
    } else {
        logs.init()
    }

    let client = Client::new(&args.agent);
    let mut exports = Exports::new();
    for (tenant, path) in args.exports {
        ensure!(!exports.contains_key(&tenant), "the tenant {tenant:?} is named twice; give each tenant one file");
        let export = Export::open(&path, client.gate(&tenant)).with_context(|| format!("cannot open {path:?}"))?;
        exports.insert(tenant, Arc::new(export));
    }
    let exports = Arc::new(exports);

    let listener =
        iorm_agent_api::listen(&args.listen).with_context(|| format!("cannot listen on {:?}", args.listen))?;
    loop {
        let (stream, _) = listener.accept().await?;
        let exports = Arc::clone(&exports);
        tokio::spawn(async move {
            if let Err(error) = connection(stream, &exports).await {
                tracing::warn!(%error, "dropped a connection");
            }
        });
    }
}

async fn connection(mut stream: UnixStream, exports: &Exports) -> io::Result<()> {
    match handshake::negotiate(&mut stream, exports).await? {
        Some(export) => serve::requests(stream, export).await,
        None => Ok(()),
    }
}
