//! The service that the CSI sidecar calls.

use iorm_agent_api::v1::volumes_server::{Volumes, VolumesServer};
use iorm_agent_api::v1::{PublishedRequest, PublishedResponse, UnpublishedRequest, UnpublishedResponse};
use tonic::{Request, Response, Status};

use crate::sources::PublishHook;

/// A request holds one path, and Linux allows it 4 KiB.
const MAX_REQUEST_BYTES: usize = 16 << 10;

pub fn service(hook: PublishHook) -> VolumesServer<Service> {
    VolumesServer::new(Service(hook)).max_decoding_message_size(MAX_REQUEST_BYTES)
}

pub struct Service(PublishHook);

#[tonic::async_trait]
impl Volumes for Service {
    async fn published(&self, request: Request<PublishedRequest>) -> Result<Response<PublishedResponse>, Status> {
        let governed = self.0.published(request.into_inner().target_path.into()).await;
        Ok(Response::new(PublishedResponse { governed }))
    }

    async fn unpublished(&self, _: Request<UnpublishedRequest>) -> Result<Response<UnpublishedResponse>, Status> {
        self.0.unpublished();
        Ok(Response::new(UnpublishedResponse {}))
    }
}
