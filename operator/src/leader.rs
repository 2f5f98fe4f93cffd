//! Leader election on a Lease. Expiry is timed on this process's own clock, so clocks need not agree.

use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::NAME;

/// How long others wait after the last renewal that they saw.
const LEASE_SECONDS: u16 = 15;
/// How long a leader goes on without a renewal. It is shorter, so that the leader stops before another starts.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const PERIOD: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Elector {
    api: Api<Lease>,
    identity: String,
    /// The Lease as last read, and when it was first seen like that.
    seen: Option<(LeaseSpec, Instant)>,
    /// When the last successful renewal was sent.
    renewed: Instant,
}

impl Elector {
    pub fn new(client: &Client, namespace: &str) -> Self {
        // In a container both parts survive a restart, so a restarted leader need not wait for its own Lease.
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        Self {
            api: Api::namespaced(client.clone(), namespace),
            identity: format!("{}_{}", host.trim(), std::process::id()),
            seen: None,
            renewed: Instant::now(),
        }
    }

    /// Returns once this process leads.
    pub async fn acquire(&mut self) {
        while !self.attempt().await.unwrap_or(false) {
            sleep(PERIOD / 2).await;
        }
        tracing::info!(identity = self.identity, "leading");
    }

    /// Renews the Lease, and returns once it is lost.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + RENEW_DEADLINE;
            let renewal = async {
                sleep(PERIOD).await;
                self.attempt().await
            };
            tokio::select! {
                biased;
                () = sleep_until(deadline) => break,
                held = renewal => if held == Some(false) { break },
            }
        }
        tracing::warn!("lost the Lease; standing by");
    }

    /// Lets a successor start at once.
    pub async fn release(&self) -> Result<()> {
        let release = async {
            let Some(mut lease) = self.api.get_opt(NAME).await? else { return Ok::<_, kube::Error>(()) };
            let holder = lease.spec.get_or_insert_default().holder_identity.take();
            if holder.as_ref() == Some(&self.identity) {
                self.api.replace(NAME, &PostParams::default(), &lease).await?;
            }
            Ok(())
        };
        timeout(REQUEST_TIMEOUT, release).await?.context("cannot release the Lease")
    }

    /// Whether this process holds the Lease; `None` if that could not be learnt.
    async fn attempt(&mut self) -> Option<bool> {
        let sent = Instant::now();
        match timeout(REQUEST_TIMEOUT, self.take()).await {
            Ok(Ok(held)) => {
                if held {
                    self.renewed = sent;
                }
                return Some(held);
            }
            Ok(Err(kube::Error::Api(status))) if status.is_conflict() || status.is_already_exists() => {}
            Ok(Err(error)) => tracing::warn!(%error, "cannot take or renew the Lease"),
            Err(_) => tracing::warn!("cannot take or renew the Lease: the API server does not answer"),
        }
        None
    }

    async fn take(&mut self) -> kube::Result<bool> {
        let stored = self.api.get_opt(NAME).await?;
        let mut spec = stored.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let now = Some(MicroTime(Timestamp::now()));
        let holder = spec.holder_identity.as_deref().unwrap_or_default();
        if holder != self.identity {
            self.seen.take_if(|(seen, _)| *seen != spec);
            let (_, since) = self.seen.get_or_insert_with(|| (spec.clone(), Instant::now()));
            let term = spec.lease_duration_seconds.and_then(|it| it.try_into().ok()).unwrap_or(LEASE_SECONDS);
            if !holder.is_empty() && since.elapsed() < Duration::from_secs(term.into()) {
                return Ok(false);
            }
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        let spec = Some(LeaseSpec { renew_time: now, lease_duration_seconds: Some(LEASE_SECONDS.into()), ..spec });
        // The stored metadata carries the resource version, so of two rivals only one write succeeds.
        match stored {
            Some(lease) => self.api.replace(NAME, &PostParams::default(), &Lease { spec, ..lease }).await?,
            None => {
                let metadata = ObjectMeta { name: Some(NAME.into()), ..ObjectMeta::default() };
                self.api.create(&PostParams::default(), &Lease { metadata, spec }).await?
            }
        };
        Ok(true)
    }
}
