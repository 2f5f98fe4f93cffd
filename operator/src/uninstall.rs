//! `iorm-operator uninstall`. An agent that is merely stopped leaves its limits in the kernel, so that upgrades have
//! no gap. To remove them, the agents must see an empty plan while they still run.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use iorm_crds::NodeTarget;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{Node, Secret};
use kube::api::{ApiResource, DeleteParams, DynamicObject, ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::leader::Elector;
use crate::world::is_ready;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The operator's namespace [default: the pod's or the kubeconfig's]
    #[arg(long, env = "IORM_NAMESPACE")]
    namespace: Option<String>,
    /// The operator's Deployment, which is scaled to zero
    #[arg(long, env = "IORM_DEPLOYMENT", default_value = crate::NAME)]
    deployment: String,
    /// How long to wait for the agents to answer
    #[arg(long, env = "IORM_TIMEOUT", default_value = "60s", value_parser = duration)]
    timeout: Duration,
    /// Finish even if some agents do not answer. Their limits stay until the pods end
    #[arg(long, env = "IORM_FORCE")]
    force: bool,
    /// A Secret with the gossip key, which is deleted at the end
    #[arg(long, env = "IORM_GOSSIP_SECRET")]
    gossip_secret: Option<String>,
}

/// The least time for the operator to stop. If it is killed, its Lease must first expire.
const LEASE_TIMEOUT: Duration = Duration::from_secs(60);

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| duration.as_secs() <= 86_400);
    duration.ok_or("write a duration of at most a day, such as 90s or 5m")
}

pub async fn run(args: Args) -> Result<()> {
    let client = crate::connect().await?;
    let namespace = args.namespace.as_deref().unwrap_or(client.default_namespace());
    let deployments = Api::<Deployment>::namespaced(client.clone(), namespace);
    let scale = async |replicas: i32| {
        let patch = Patch::Merge(json!({"spec": {"replicas": replicas}}));
        unless_gone(deployments.patch_scale(&args.deployment, &PatchParams::default(), &patch).await)
            .with_context(|| format!("cannot scale Deployment {namespace}/{} to {replicas}", args.deployment))
    };
    let before = unless_gone(deployments.get_scale(&args.deployment).await)
        .with_context(|| format!("cannot read Deployment {namespace}/{}", args.deployment))?;
    scale(0).await?;
    if let Err(error) = remove_limits(&client, namespace, &args).await {
        // iorm stays installed, so the nodes whose plans were emptied must get their limits back.
        match scale(before.and_then(|it| it.spec?.replicas).unwrap_or_default()).await {
            Ok(_) => tracing::info!("the operator is scaled up again, and restores the limits"),
            Err(error) => tracing::error!("{error:#}; until that is done by hand, some nodes have no limits"),
        }
        return Err(error);
    }
    if let Some(name) = &args.gossip_secret {
        unless_gone(Api::<Secret>::namespaced(client.clone(), namespace).delete(name, &DeleteParams::default()).await)
            .with_context(|| format!("cannot delete Secret {namespace}/{name}"))?;
    }
    Ok(())
}

/// While this process holds the Lease, no replica that is slow to stop can write the plans back.
async fn remove_limits(client: &Client, namespace: &str, args: &Args) -> Result<()> {
    let mut elector = Elector::new(client, Some(namespace));
    timeout(args.timeout.max(LEASE_TIMEOUT), elector.acquire()).await.ok().with_context(|| {
        format!("cannot take the Lease in {namespace}; check that --deployment names the operator's Deployment")
    })?;
    let outcome = tokio::select! {
        () = elector.hold() => bail!("lost the Lease; stop the operator, and run this again"),
        outcome = remove_targets(client, Instant::now() + args.timeout, args.force) => outcome,
    };
    outcome.and(elector.delete().await)
}

async fn remove_targets(client: &Client, deadline: Instant, force: bool) -> Result<()> {
    let targets = Api::<DynamicObject>::all_with(client.clone(), &ApiResource::erase::<NodeTarget>(&()));
    let nodes = Api::<Node>::all(client.clone()).list(&ListParams::default()).await.context("cannot list Nodes")?;
    let ready: BTreeSet<_> = nodes.iter().filter(|node| is_ready(node)).map(ResourceExt::name_any).collect();
    let (waiting, unreachable) = loop {
        let (waiting, unreachable): (Vec<_>, Vec<_>) =
            empty_all(&targets).await?.into_iter().partition(|node| ready.contains(node));
        if waiting.is_empty() || Instant::now() >= deadline {
            break (waiting, unreachable);
        }
        sleep(Duration::from_millis(250)).await;
    };
    if !waiting.is_empty() && !force {
        bail!(
            "the agents on {} have not removed their limits. Mend them and uninstall again. To leave those limits \
             in place, pass --force to this command, or delete the tenants and pass --no-hooks to Helm",
            waiting.join(", ")
        );
    }
    for node in waiting.iter().chain(&unreachable) {
        tracing::warn!(node, "limits may remain until the pods end; `iorm-agent release` on the node removes them");
    }
    for target in list(&targets).await? {
        let name = target.name_any();
        unless_gone(targets.delete(&name, &DeleteParams::default()).await)
            .with_context(|| format!("cannot delete NodeTarget {name}"))?;
    }
    tracing::info!(unconfirmed = waiting.len() + unreachable.len(), "removed every NodeTarget");
    Ok(())
}

/// Empties each NodeTarget, and gives the nodes whose agent has yet to confirm that.
async fn empty_all(targets: &Api<DynamicObject>) -> Result<Vec<String>> {
    let mut unconfirmed = Vec::new();
    for target in list(targets).await? {
        let name = target.name_any();
        let has_tenants = target.data["spec"]["tenants"].as_array().is_some_and(|tenants| !tenants.is_empty());
        if has_tenants {
            let empty = Patch::Merge(json!({"spec": {"tenants": []}}));
            unless_gone(targets.patch(&name, &PatchParams::default(), &empty).await)
                .with_context(|| format!("cannot empty NodeTarget {name}"))?;
        }
        // A node on which no agent has ever reported has nothing to confirm.
        if let Some(observed) = target.data["status"]["observedGeneration"].as_i64()
            && (has_tenants || Some(observed) < target.metadata.generation)
        {
            unconfirmed.push(name);
        }
    }
    Ok(unconfirmed)
}

async fn list(targets: &Api<DynamicObject>) -> Result<Vec<DynamicObject>> {
    let list = unless_gone(targets.list(&ListParams::default()).await).context("cannot list NodeTargets")?;
    Ok(list.map(|list| list.items).unwrap_or_default())
}

fn unless_gone<T>(result: kube::Result<T>) -> kube::Result<Option<T>> {
    match result {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(None),
        other => other.map(Some),
    }
}
