//! The agent's routes: `/healthz`, `/readyz`, `/metrics` and `/status`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::metrics::histogram::Histogram;
use tokio::net::TcpListener;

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
}

impl Args {
    pub async fn bind(&self) -> anyhow::Result<Server> {
        let listener = TcpListener::bind(self.http_listen).await.with_context(|| {
            format!("cannot bind --http-listen {}; choose a free port on an address of this host", self.http_listen)
        })?;
        Ok(Server { listener })
    }
}

pub struct Server {
    listener: TcpListener,
}

impl Server {
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub async fn serve(self, handle: Handle, durations: Histogram) -> anyhow::Result<()> {
        axum::serve(self.listener, router(handle, durations)).await.context("the HTTP server failed")
    }
}

#[derive(Clone)]
struct Agent {
    handle: Handle,
    durations: Histogram,
}

fn router(handle: Handle, durations: Histogram) -> Router {
    Router::new()
        .route("/healthz", get(async |State(agent): State<Agent>| answer(agent.handle.ping()).await.map(|_| "ok\n")))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .route(
            "/status",
            get(async |State(agent): State<Agent>| {
                answer(agent.handle.snapshot()).await.map(|snapshot| Json(snapshot.status))
            }),
        )
        .with_state(Agent { handle, durations })
}

async fn answer<T>(question: impl Future<Output = Option<T>>) -> Result<T, Refusal> {
    let answer = tokio::time::timeout(PATIENCE, question).await.ok().flatten();
    answer.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the control loop does not answer\n"))
}

async fn ready(State(agent): State<Agent>) -> Result<&'static str, Refusal> {
    let applied = answer(agent.handle.ping()).await?;
    applied.then_some("ok\n").ok_or((StatusCode::SERVICE_UNAVAILABLE, "no policy has been loaded yet\n"))
}

async fn scrape(State(agent): State<Agent>) -> Result<impl IntoResponse, Refusal> {
    let text = metrics::encode(answer(agent.handle.snapshot()).await?, agent.durations)
        .map_err(|_| (StatusCode::INTERNAL_SERVER_ERROR, "the metrics cannot be encoded\n"))?;
    Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
