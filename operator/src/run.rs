//! `iorm-operator run`: watch, plan, write.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::leader::Elector;
use crate::metrics::Metrics;
use crate::plan::{DEPARTED_RETENTION, Settings, plan};
use crate::world::Cache;
use crate::writer::Writer;

/// Time alone changes a plan: departed pods expire, and agents turn out to be silent.
const IDLE_PERIOD: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The namespace of the operator's and the agents' Leases [default: the pod's or the kubeconfig's]
    #[arg(long, env = "IORM_NAMESPACE")]
    namespace: Option<String>,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, env = "IORM_HTTP_LISTEN", default_value = "0.0.0.0:9751")]
    http_listen: SocketAddr,
    /// Write only while holding the Lease iorm-operator, so that several replicas can run
    #[arg(long, env = "IORM_LEADER_ELECT")]
    leader_elect: bool,
    /// The size of one quantum. It must equal the agents'
    #[arg(long, env = "IORM_BASELINE_BLOCK", default_value = "8Ki", value_parser = bytes)]
    baseline_block: u64,
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    iorm_crds::parse_bytes(text).ok_or("write a number of bytes above zero, such as 8Ki or 8192")
}

pub async fn run(args: Args) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let client = crate::connect().await?;
    let listener = TcpListener::bind(args.http_listen)
        .await
        .with_context(|| format!("cannot listen on {}; choose another --http-listen", args.http_listen))?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), http = %listener.local_addr()?, "starting");
    let metrics = Arc::new(Metrics::default());
    let mut watches = JoinSet::new();
    let namespace = args.namespace.unwrap_or_else(|| client.default_namespace().to_owned());
    let settings = Settings { baseline_block: args.baseline_block, namespace };
    let cache = Cache::start(&client, &settings.namespace, &metrics, &mut watches);
    let server = axum::serve(listener, routes(Arc::clone(&cache), Arc::clone(&metrics)));

    let mut elector = args.leader_elect.then(|| Elector::new(&client, Some(&settings.namespace)));
    let reconcile = || reconcile(&client, &cache, &metrics, &settings);
    let lead = async {
        // A replica that cannot list must not keep the Lease from one that can.
        while !cache.is_complete() {
            cache.limit_changed.notified().await;
        }
        let Some(elector) = &mut elector else { return reconcile().await };
        loop {
            elector.acquire().await;
            tokio::select! {
                biased;
                () = elector.hold() => metrics.stand_by(),
                failure = reconcile() => return failure,
            }
        }
    };
    let outcome = tokio::select! {
        failure = lead => failure,
        ended = server.into_future() => ended.context("the HTTP server failed"),
        ended = watches.join_next() => Err(anyhow!("a watch ended: {ended:?}")),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    if let Some(elector) = elector
        && let Err(error) = elector.release().await
    {
        tracing::warn!("{error:#}");
    }
    outcome
}

/// Plans and writes until it is dropped, which also stops the writes under way.
async fn reconcile(client: &Client, cache: &Cache, metrics: &Arc<Metrics>, settings: &Settings) -> Result<()> {
    let mut writer = Writer::new(client.clone(), Arc::clone(metrics));
    loop {
        // Let a burst of changes land in one plan.
        sleep(Duration::from_millis(5)).await;
        let started = Instant::now();
        {
            let (mut world, now) = (cache.world.lock(), Timestamp::now());
            world
                .pods
                .retain(|_, pod| pod.vanished_at.is_none_or(|time| now.duration_since(time) < DEPARTED_RETENTION));
            // The Lease of a node that has gone would otherwise be remembered for ever.
            world.leases.retain(|_, lease| now.duration_since(lease.renewed_at).as_hours() < 24);
            let plan = plan(&world, settings, now);
            metrics.planned(&plan, started.elapsed());
            writer.submit(&world, plan);
        }
        // The pauses grow with the cost of a plan: planning takes at most a quarter of a core for changes of limits,
        // and a twentieth for reports.
        let (cost, now) = (started.elapsed(), Instant::now());
        let for_limits = now + cost * 3;
        let for_reports = now + (cost * 20).clamp(Duration::from_millis(100), IDLE_PERIOD);
        let mut next =
            writer.next_retry().map_or(now + IDLE_PERIOD, |retry| retry.clamp(for_reports, now + IDLE_PERIOD));
        loop {
            tokio::select! {
                () = sleep_until(next) => break,
                () = cache.limit_changed.notified() => next = next.min(for_limits),
                () = cache.report_changed.notified() => next = next.min(for_reports),
                look_again = writer.advance() => next = next.min(look_again?.max(for_reports)),
            }
        }
    }
}

fn routes(cache: Arc<Cache>, metrics: Arc<Metrics>) -> Router {
    let ready = async move || match cache.is_complete() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "still listing the cluster's objects; the log says what fails\n"),
    };
    let content_type = [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    let scrape = async move || (content_type, metrics.encode());
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(scrape))
}
