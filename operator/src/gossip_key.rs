//! Makes the Secret with the gossip key. Helm stores every manifest and applies it again on a rollback, so a key in the
//! chart's templates would come back after it was rotated out; and each rendering would have another.

use std::convert::Infallible;
use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use kube::api::{Patch, PatchParams};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;

const KEY_LENGTH: usize = 64;
const PERIOD: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);

/// Makes it whenever it is missing, since no agent can start without it. Only the leader may run this.
pub async fn keep(secrets: &Api<Secret>, name: Option<&str>) -> Infallible {
    let Some(name) = name else { return std::future::pending().await };
    loop {
        let made = make_if_missing(secrets, name).await;
        let made =
            made.inspect_err(|error| tracing::warn!(name, %error, "cannot make the gossip Secret; will try again"));
        tokio::time::sleep(if made.is_ok() { PERIOD } else { RETRY }).await;
    }
}

async fn make_if_missing(secrets: &Api<Secret>, name: &str) -> kube::Result<()> {
    if secrets.get_metadata_opt(name).await?.is_none() {
        let secret = json!({
            "apiVersion": "v1", "kind": "Secret",
            "metadata": {"name": name, "labels": {"app.kubernetes.io/name": "iorm"}},
            "stringData": {"key": Alphanumeric.sample_string(&mut rand::rng(), KEY_LENGTH)},
        });
        // RBAC can narrow an apply to one name, which it cannot do for a create.
        secrets.patch_metadata(name, &PatchParams::apply(crate::NAME), &Patch::Apply(secret)).await?;
        tracing::info!(name, "made the gossip Secret");
    }
    Ok(())
}
