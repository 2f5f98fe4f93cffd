//! A transparent proxy between kubelet and a CSI node driver, which tells the agent of each volume.

mod agent;
mod driver;
mod proxy;
mod reply;

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Parser;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use iorm_log::LogFormat;
use tokio::net::UnixStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing::{debug, info, warn};

use self::agent::Agent;
use self::driver::Driver;
use self::proxy::Proxy;

/// What grpc-go accepts. hyper's default would cut off large status details.
const MAX_HEADER_BYTES: u32 = 16 << 20;
/// How long calls under way may take after a signal to stop.
const DRAIN: Duration = Duration::from_secs(20);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Passes kubelet's calls to a CSI node driver, and tells the iorm agent when a volume comes or goes.
#[derive(Parser)]
#[command(version)]
struct Args {
    /// The socket to serve, which the registrar gives to kubelet
    #[arg(long, env = "IORM_LISTEN", value_name = "SOCKET", value_parser = socket_path)]
    listen: PathBuf,
    /// The driver's own socket
    #[arg(long, env = "IORM_DRIVER", value_name = "SOCKET", value_parser = socket_path)]
    driver: PathBuf,
    /// The agent's socket
    #[arg(long, env = "IORM_AGENT", value_name = "SOCKET", value_parser = socket_path)]
    #[arg(default_value = "/run/iorm/agent.sock")]
    agent: PathBuf,
    /// The longest that a mount waits for the agent
    #[arg(long, env = "IORM_AGENT_TIMEOUT", value_name = "DURATION", value_parser = humantime::parse_duration)]
    #[arg(default_value = "2s")]
    agent_timeout: Duration,
    /// How to write logs
    #[arg(long, env = "IORM_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

/// Drivers' manifests write their endpoints with and without a scheme.
fn socket_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")).unwrap_or(text);
    if path.is_empty() || path.contains("://") {
        return Err("expected the path of a Unix socket, such as /csi/csi.sock");
    }
    Ok(path.into())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    // The level is fixed, so that no setting can make a library log what passes through.
    args.log_format.install("info", None);
    ensure!(args.listen != args.driver, "--listen and --driver name one socket; give the sidecar one of its own");

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (stop, stopping) = watch::channel(());
    tokio::select! {
        failure = serve(&args, stopping) => return failure.map(|never| match never {}),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    stop.send_replace(());
    if tokio::time::timeout(DRAIN, stop.closed()).await.is_err() {
        warn!("stopping with calls still under way");
    }
    Ok(())
}

async fn serve(args: &Args, stopping: watch::Receiver<()>) -> anyhow::Result<Infallible> {
    let driver = Driver::new(args.driver.clone());
    // The registrar waits for a socket to appear, but exits if its first call fails.
    driver.wait_until_up().await;
    let listener = iorm_agent_api::listen(&args.listen)
        .with_context(|| format!("cannot listen on {:?}; give --listen a path that nothing else uses", args.listen))?;
    info!(listen = ?args.listen, driver = ?args.driver, "serving");
    let proxy = Arc::new(Proxy { driver, agent: Agent::new(&args.agent, args.agent_timeout) });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(stream, Arc::clone(&proxy), stopping.clone()))),
            Err(error) => {
                warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn converse(stream: UnixStream, proxy: Arc<Proxy>, mut stopping: watch::Receiver<()>) {
    let service = service_fn(|request| {
        let proxy = Arc::clone(&proxy);
        async move { Ok::<_, Infallible>(proxy.forward(request).await) }
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.auto_date_header(false).max_header_list_size(MAX_HEADER_BYTES);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let result = tokio::select! {
        result = connection.as_mut() => result,
        _ = stopping.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        debug!(%error, "a caller's connection broke");
    }
}
