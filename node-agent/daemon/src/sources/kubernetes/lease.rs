//! Renews the Lease by which the operator knows that this agent's last report still holds.
//!
//! A Lease is a few hundred bytes, where a write of the status would store the whole NodeTarget again.

use std::time::Duration;

use iorm_agent_api::status::Condition;
use iorm_crds::API_VERSION;
use iorm_crds::agent::{LEASE_RENEWED, LEASE_SECONDS, lease_name};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde_json::json;
use tokio::time::{Instant, timeout};
use tracing::warn;

/// Less than half of [`LEASE_SECONDS`], which leaves time to retry, or to restart the agent.
const PERIOD: Duration = Duration::from_secs(20);
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Renewer {
    client: Client,
    node: String,
    due: Instant,
    failing: bool,
    /// Why the API server has refused the last renewal.
    refusal: Option<String>,
}

impl Renewer {
    pub fn new(client: Client, node: String) -> Self {
        Self { client, node, due: Instant::now(), failing: false, refusal: None }
    }

    /// Renews the Lease if that is due. It belongs to the NodeTarget of this UID, and is deleted with it.
    pub async fn renew(&mut self, namespace: &str, target_uid: Option<&str>) {
        let started = Instant::now();
        if started < self.due {
            return;
        }
        let name = lease_name(&self.node);
        let owner = json!({"apiVersion": API_VERSION, "kind": "NodeTarget", "name": self.node, "uid": target_uid});
        let lease = Patch::Apply(json!({
            "apiVersion": "coordination.k8s.io/v1", "kind": "Lease",
            "metadata": {"name": name, "ownerReferences": [owner]},
            "spec": {
                "holderIdentity": self.node, "leaseDurationSeconds": LEASE_SECONDS,
                "renewTime": MicroTime(Timestamp::now()),
            },
        }));
        let (api, params) =
            (Api::<Lease>::namespaced(self.client.clone(), namespace), PatchParams::apply("iorm-agent"));
        let error = match timeout(TIMEOUT, api.patch(&name, &params.force(), &lease)).await {
            Ok(Ok(_)) => return (self.due, self.failing, self.refusal) = (started + PERIOD, false, None),
            Ok(Err(kube::Error::Api(status))) if matches!(status.code, 403 | 404 | 422) => {
                self.due = started + PERIOD;
                self.refusal.insert(status.message.clone()).clone()
            }
            Ok(Err(error)) => error.to_string(),
            Err(error) => error.to_string(),
        };
        if !std::mem::replace(&mut self.failing, true) {
            warn!(namespace, name, error, "cannot renew the Lease; will try again");
        }
    }

    /// An outage of the API server does not show here, or every agent would write its status twice afterwards.
    pub fn condition(&self) -> Condition {
        let (reason, message) = match &self.refusal {
            None => ("Renewing", String::new()),
            Some(why) => ("Refused", format!("{why}; apply the agent's Role from the chart of this release")),
        };
        Condition {
            type_: LEASE_RENEWED.to_owned(),
            status: self.refusal.is_none(),
            reason: reason.to_owned(),
            message,
        }
    }
}
