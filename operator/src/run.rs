//! `iorm-operator run`: watch, plan, write.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::eviction::Eviction;
use crate::leader::Elector;
use crate::metrics::Metrics;
use crate::plan::{DEPARTED_RETENTION, Settings, plan};
use crate::world::Cache;
use crate::writer::Writer;
use crate::{definitions, gossip_key};

/// Time alone changes a plan: departed pods expire, and agents turn out to be silent.
const IDLE_PERIOD: Duration = Duration::from_secs(5);
const DEFINITIONS_RETRY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The namespace of the operator's and the agents' Leases [default: the pod's or the kubeconfig's]
    #[arg(long, env = "IORM_NAMESPACE")]
    namespace: Option<String>,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, env = "IORM_HTTP_LISTEN", default_value = "0.0.0.0:9751")]
    http_listen: SocketAddr,
    /// Serve /metrics here over TLS, to those whom Kubernetes authorises; --http-listen then serves it over loopback only
    #[arg(long, env = "IORM_HTTPS_LISTEN")]
    https_listen: Option<SocketAddr>,
    /// Apply these CustomResourceDefinitions at the start
    #[arg(long, env = "IORM_APPLY_CRDS", value_name = "WHICH")]
    apply_crds: Option<definitions::Which>,
    /// Make this Secret, with a new gossip key, whenever it is missing
    #[arg(long, env = "IORM_GOSSIP_SECRET")]
    gossip_secret: Option<String>,
    /// The pod's node. While that is cordoned and no node can take another replica, /readyz fails, so that it can drain
    #[arg(long, env = "IORM_NODE_NAME")]
    node_name: Option<String>,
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

/// What the watches know.
struct Views {
    cache: Arc<Cache>,
    eviction: Option<Eviction>,
}

pub async fn run(args: Args) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let client = crate::connect().await?;
    let server = iorm_http::Server::bind(args.http_listen, args.https_listen).await?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), http = %server.address()?, "starting");
    let namespace = args.namespace.clone().unwrap_or_else(|| client.default_namespace().to_owned());
    let mut elector = args.leader_elect.then(|| Elector::new(&client, &namespace));
    let (metrics, views) = (Arc::new(Metrics::default()), Arc::new(OnceLock::new()));

    let work = async {
        // Before the watches, which an older definition would show without the newer fields.
        while let Some(which) = args.apply_crds
            && let Err(error) = definitions::apply(&client, which).await
        {
            tracing::warn!("{error:#}; will try again");
            sleep(DEFINITIONS_RETRY).await;
        }
        let mut watches = JoinSet::new();
        let Views { cache, .. } = views.get_or_init(|| Views {
            cache: Cache::start(&client, &namespace, &metrics, &mut watches),
            eviction: args.node_name.as_ref().map(|node| Eviction::watch(&client, &namespace, node, &mut watches)),
        });
        let secrets = Api::namespaced(client.clone(), &namespace);
        let settings = Settings { baseline_block: args.baseline_block, namespace: namespace.clone() };
        let write = async || {
            tokio::select! {
                failure = reconcile(&client, cache, &metrics, &settings) => failure,
                never = gossip_key::keep(&secrets, args.gossip_secret.as_deref()) => match never {},
            }
        };
        let lead = async {
            // A replica that cannot list must not keep the Lease from one that can.
            while !cache.is_complete() {
                cache.limit_changed.notified().await;
            }
            let Some(elector) = &mut elector else { return write().await };
            loop {
                elector.acquire().await;
                tokio::select! {
                    biased;
                    () = elector.hold() => metrics.stand_by(),
                    failure = write() => return failure,
                }
            }
        };
        tokio::select! {
            failure = lead => failure,
            ended = watches.join_next() => Err(anyhow!("a watch ended: {ended:?}")),
        }
    };
    let outcome = tokio::select! {
        failure = work => failure,
        () = server.serve(probes(Arc::clone(&views)), scrape(Arc::clone(&metrics))) => Ok(()),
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

fn probes(views: Arc<OnceLock<Views>>) -> Router {
    let ready = async move || {
        let obstacle = match views.get() {
            None => "still applying the CRDs; the log says what fails\n",
            Some(views) if !views.cache.is_complete() => {
                "still listing the cluster's objects; the log says what fails\n"
            }
            Some(views) if views.eviction.as_ref().is_some_and(Eviction::is_in_the_way) => {
                "making way for the drain of this node, since no other can take a replica\n"
            }
            Some(_) => return (StatusCode::OK, "ok\n"),
        };
        (StatusCode::SERVICE_UNAVAILABLE, obstacle)
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready))
}

fn scrape(metrics: Arc<Metrics>) -> Router {
    let content_type = [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")];
    Router::new().route("/metrics", get(async move || (content_type, metrics.encode())))
}
