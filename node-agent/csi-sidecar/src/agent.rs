//! Tells the agent of volumes. Nothing here can fail a call.

use std::path::Path;
use std::time::Duration;

use iorm_agent_api::v1::volumes_client::VolumesClient;
use iorm_agent_api::v1::{PublishedRequest, UnpublishedRequest};
use iorm_csi_sidecar::Call;
use tokio::time::timeout;
use tonic::transport::Channel;
use tracing::{info, warn};

#[derive(Clone)]
pub struct Agent {
    client: VolumesClient<Channel>,
    patience: Duration,
}

impl Agent {
    pub fn new(socket: &Path, patience: Duration) -> Self {
        Self { client: VolumesClient::new(iorm_agent_api::connect_lazy(socket)), patience }
    }

    /// Only a publish waits for the answer, and for at most half of the time that its caller has `left`.
    pub async fn tell(mut self, call: Call, target_path: String, left: Option<Duration>) {
        match call {
            Call::Publish => {
                let patience = left.map_or(self.patience, |left| self.patience.min(left / 2));
                let request = PublishedRequest { target_path: target_path.clone() };
                match timeout(patience, self.client.published(request)).await {
                    Ok(Ok(answer)) => info!(?target_path, governed = answer.into_inner().governed, "published"),
                    Ok(Err(status)) => {
                        warn!(?target_path, error = status.message(), "published, but the agent cannot be reached");
                    }
                    Err(_) => warn!(?target_path, "published, but the agent did not answer in time"),
                }
            }
            Call::Unpublish => {
                tokio::spawn(async move {
                    let request = UnpublishedRequest { target_path: target_path.clone() };
                    let told = matches!(timeout(self.patience, self.client.unpublished(request)).await, Ok(Ok(_)));
                    info!(?target_path, told, "unpublished");
                });
            }
        }
    }
}
