//! The CustomResourceDefinitions. Helm never upgrades them, and as part of a release they would take every tenant with
//! them in an uninstall. So the operator applies its own.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::runtime::wait::{Condition, conditions::is_crd_established};
use kube::{Api, Client, ResourceExt};
use semver::Version;

/// The annotation that says which release has applied a definition.
const RELEASE: &str = "iorm.io/release";
const THIS_RELEASE: &str = env!("CARGO_PKG_VERSION");
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Apply them to the cluster, and wait until it serves them. Those of a later release stay
    #[arg(long, env = "IORM_APPLY")]
    apply: bool,
}

/// Which definitions to apply.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Which {
    /// Those that the cluster lacks
    Missing,
    /// All but those of a later release
    Outdated,
}

/// `iorm-operator crds`.
pub async fn run(args: Args) -> Result<()> {
    if args.apply {
        return apply(&crate::connect().await?, Which::Outdated).await;
    }
    let documents = iorm_crds::definitions().iter().map(iorm_crds::to_yaml).collect::<Result<String, _>>()?;
    std::io::stdout().write_all(documents.as_bytes()).context("cannot print the definitions")
}

/// Returns once the cluster serves them all.
pub async fn apply(client: &Client, which: Which) -> Result<()> {
    let api = Api::all(client.clone());
    for definition in iorm_crds::definitions() {
        let name = definition.name_any();
        tokio::time::timeout(TIMEOUT, apply_one(&api, definition, which))
            .await
            .with_context(|| format!("{name} is not served after {TIMEOUT:?}; see `kubectl describe crd {name}`"))?
            .with_context(|| format!("cannot apply {name}"))?;
    }
    Ok(())
}

async fn apply_one(
    api: &Api<CustomResourceDefinition>,
    mut definition: CustomResourceDefinition,
    which: Which,
) -> kube::Result<()> {
    let name = definition.name_any();
    let mut stored = match api.get_opt(&name).await? {
        Some(stored) if which == Which::Missing || is_later(&stored) => stored,
        _ => {
            definition.annotations_mut().insert(RELEASE.into(), THIS_RELEASE.into());
            let stored = api.patch(&name, &PatchParams::apply(crate::NAME).force(), &Patch::Apply(definition)).await?;
            tracing::info!(name, "applied the definition");
            stored
        }
    };
    while !is_crd_established().matches_object(Some(&stored)) {
        tokio::time::sleep(Duration::from_millis(100)).await;
        stored = api.get(&name).await?;
    }
    Ok(())
}

/// After a rollback, this release's definition would strip the tenants of their newer fields.
fn is_later(stored: &CustomResourceDefinition) -> bool {
    stored
        .annotations()
        .get(RELEASE)
        .is_some_and(|release| Version::parse(release).ok() > Version::parse(THIS_RELEASE).ok())
}
