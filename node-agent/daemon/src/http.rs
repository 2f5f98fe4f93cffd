//! The agent's routes: `/healthz`, `/readyz`, `/metrics` and `/status`.

use std::net::SocketAddr;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::metrics::histogram::Histogram;

use crate::governor::Handle;
use crate::metrics;

/// A governor that takes longer than this to answer is stuck, most likely in the kernel on a frozen disk.
const PATIENCE: Duration = Duration::from_secs(5);

type Refusal = (StatusCode, &'static str);

#[derive(Debug, clap::Args)]
#[group(id = "http")]
pub struct Args {
    /// The address of /healthz, /readyz, /metrics and /status
    #[arg(long, env = "IORM_HTTP_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:9750")]
    http_listen: SocketAddr,
    /// Serve /metrics and /status here over TLS, to those whom Kubernetes authorises; --http-listen then serves them
    /// over loopback only
    #[arg(long, env = "IORM_HTTPS_LISTEN", value_name = "IP:PORT")]
    https_listen: Option<SocketAddr>,
}

impl Args {
    pub async fn bind(&self) -> anyhow::Result<Server> {
        iorm_http::Server::bind(self.http_listen, self.https_listen).await.map(Server)
    }
}

pub struct Server(iorm_http::Server);

impl Server {
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.address()
    }

    pub async fn serve(self, handle: Handle, durations: Histogram) -> anyhow::Result<()> {
        let agent = Agent { handle, durations };
        let probes = Router::new().route("/healthz", get(alive)).route("/readyz", get(ready));
        let private = Router::new().route("/metrics", get(scrape)).route("/status", get(status));
        self.0.serve(probes.with_state(agent.clone()), private.with_state(agent)).await;
        Ok(())
    }
}

#[derive(Clone)]
struct Agent {
    handle: Handle,
    durations: Histogram,
}

async fn answer<T>(question: impl Future<Output = Option<T>>) -> Result<T, Refusal> {
    let answer = tokio::time::timeout(PATIENCE, question).await.ok().flatten();
    answer.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the control loop does not answer\n"))
}

async fn alive(State(agent): State<Agent>) -> Result<&'static str, Refusal> {
    answer(agent.handle.ping()).await.map(|_| "ok\n")
}

async fn ready(State(agent): State<Agent>) -> Result<&'static str, Refusal> {
    let applied = answer(agent.handle.ping()).await?;
    applied.then_some("ok\n").ok_or((StatusCode::SERVICE_UNAVAILABLE, "no policy has been loaded yet\n"))
}

async fn status(State(agent): State<Agent>) -> Result<impl IntoResponse, Refusal> {
    answer(agent.handle.snapshot()).await.map(|snapshot| Json(snapshot.status))
}

async fn scrape(State(agent): State<Agent>) -> Result<impl IntoResponse, Refusal> {
    let text = metrics::encode(answer(agent.handle.snapshot()).await?, agent.durations)
        .map_err(|_| (StatusCode::INTERNAL_SERVER_ERROR, "the metrics cannot be encoded\n"))?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
