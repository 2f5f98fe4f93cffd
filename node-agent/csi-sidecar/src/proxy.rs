//! Forwards one call.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::FutureExt;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use iorm_csi_sidecar::{Call, parse_timeout};
use parking_lot::Mutex;

use crate::agent::Agent;
use crate::driver::Driver;
use crate::reply::{self, ReplyBody};

/// What a gRPC server accepts by default. A longer request is forwarded, but not read.
const MAX_COPY_BYTES: usize = 4 << 20;

pub struct Proxy {
    pub driver: Driver,
    pub agent: Agent,
}

impl Proxy {
    pub async fn forward(&self, request: Request<Incoming>) -> Response<ReplyBody> {
        let (request, on_success) = match Call::from_path(request.uri().path()) {
            None => (request.map(BodyExt::boxed), None),
            Some(call) => {
                let start = Instant::now();
                let limit = request.headers().get("grpc-timeout").and_then(|value| parse_timeout(value.to_str().ok()?));
                let (copy, agent) = (RequestCopy::default(), self.agent.clone());
                let writer = copy.clone();
                let request = request.map(|body| {
                    body.map_frame(move |frame| {
                        writer.append(frame.data_ref());
                        frame
                    })
                    .boxed()
                });
                let tell = async move {
                    // Without a path the agent still looks at all its volumes.
                    let path = call.target_path(&copy.0.lock()).unwrap_or_default();
                    agent.tell(call, path, limit.map(|limit| limit.saturating_sub(start.elapsed()))).await;
                };
                (request, Some(tell.boxed()))
            }
        };
        match self.driver.send(request).await {
            Ok(response) => reply::relay(response, on_success),
            Err(error) => reply::unavailable(&format!("{error:#}")),
        }
    }
}

#[derive(Clone, Default)]
struct RequestCopy(Arc<Mutex<Vec<u8>>>);

impl RequestCopy {
    fn append(&self, data: Option<&Bytes>) {
        let mut copy = self.0.lock();
        if let Some(data) = data.filter(|_| copy.len() < MAX_COPY_BYTES) {
            copy.extend_from_slice(data);
        }
    }
}
