//! `iorm-operator crds`. Helm installs CRDs but never upgrades them, so the chart runs this in a hook.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::runtime::wait::{Condition, conditions::is_crd_established};
use kube::{Api, ResourceExt};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Apply them to the cluster, and wait until it serves them
    #[arg(long, env = "IORM_APPLY")]
    apply: bool,
}

pub async fn run(args: Args) -> Result<()> {
    if !args.apply {
        let documents = iorm_crds::definitions().iter().map(iorm_crds::to_yaml).collect::<Result<String, _>>()?;
        return std::io::stdout().write_all(documents.as_bytes()).context("cannot print the definitions");
    }
    let api = Api::all(crate::connect().await?);
    for definition in iorm_crds::definitions() {
        let name = definition.name_any();
        tokio::time::timeout(Duration::from_secs(60), apply(&api, &definition))
            .await
            .with_context(|| format!("{name} is not served after 60 s; see `kubectl describe crd {name}`"))?
            .with_context(|| format!("cannot apply {name}"))?;
        tracing::info!(name, "applied the definition");
    }
    Ok(())
}

async fn apply(api: &Api<CustomResourceDefinition>, definition: &CustomResourceDefinition) -> kube::Result<()> {
    let name = definition.name_any();
    let mut stored = api.patch(&name, &PatchParams::apply(crate::NAME).force(), &Patch::Apply(definition)).await?;
    while !is_crd_established().matches_object(Some(&stored)) {
        tokio::time::sleep(Duration::from_millis(100)).await;
        stored = api.get(&name).await?;
    }
    Ok(())
}
