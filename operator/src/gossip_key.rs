//! `iorm-operator gossip-key`. Helm stores every manifest and applies it again on a rollback, so a key in the chart's
//! templates would come back after it was rotated out. The chart runs this in a hook, and never sees the key.

use std::fs::File;
use std::io::Read;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde_json::json;

const KEY_BYTES: usize = 32;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The Secret's namespace [default: the pod's or the kubeconfig's]
    #[arg(long, env = "IORM_NAMESPACE")]
    namespace: Option<String>,
    /// The Secret. One that exists keeps its keys
    #[arg(long, env = "IORM_GOSSIP_SECRET", default_value = "iorm-gossip")]
    gossip_secret: String,
}

pub async fn run(args: Args) -> Result<()> {
    let client = crate::connect().await?;
    let namespace = args.namespace.as_deref().unwrap_or(client.default_namespace());
    let (secrets, name) = (Api::<Secret>::namespaced(client.clone(), namespace), &args.gossip_secret);
    // Release 0.1.0 had the Secret in its manifest. Without this annotation, Helm would delete it in the upgrade.
    let metadata = json!({
        "name": name,
        "labels": {"app.kubernetes.io/name": "iorm"},
        "annotations": {"helm.sh/resource-policy": "keep"},
    });
    let stored =
        secrets.get_metadata_opt(name).await.with_context(|| format!("cannot read Secret {namespace}/{name}"))?;
    let (params, patch) = match stored {
        Some(_) => (PatchParams::default(), Patch::Merge(json!({"metadata": metadata}))),
        None => {
            let secret =
                json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {"key": new_key()?}});
            (PatchParams::apply(crate::NAME), Patch::Apply(secret))
        }
    };
    secrets
        .patch_metadata(name, &params, &patch)
        .await
        .with_context(|| format!("cannot write Secret {namespace}/{name}"))?;
    tracing::info!(name, created = stored.is_none(), "the gossip key is in place");
    Ok(())
}

fn new_key() -> Result<String> {
    let mut bytes = [0; KEY_BYTES];
    File::open("/dev/urandom").and_then(|mut file| file.read_exact(&mut bytes)).context("cannot read /dev/urandom")?;
    Ok(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}
