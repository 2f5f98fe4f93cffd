//! Relays the driver's reply, and turns every transport failure into `Unavailable`.
//!
//! Kubelet takes most codes, `Internal` and `Unknown` among them, to mean that the call is over and failed, and then
//! cleans up a volume that the driver may still be mounting. `Unavailable` makes it ask again.

use std::convert::Infallible;

use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use iorm_csi_sidecar::message_length;
use tonic::Status;
use tracing::warn;

/// Sixteen times what a gRPC client accepts by default.
const MAX_MESSAGE_BYTES: usize = 64 << 20;

pub type ReplyBody = UnsyncBoxBody<Bytes, Infallible>;

/// Holds back the status of a successful call until `on_success` has run.
pub fn relay(response: Response<Incoming>, on_success: Option<BoxFuture<'static, ()>>) -> Response<ReplyBody> {
    response.map(|body| {
        // A reply with its status in the headers must end with them too.
        if body.is_end_stream() {
            return ReplyBody::default();
        }
        let relay = Relay { body, held: BytesMut::new(), on_success };
        let frames = futures::stream::unfold(Some(relay), |relay| async {
            let mut relay = relay?;
            let frame = relay.next().await.unwrap_or_else(|cause| Frame::trailers(failure(&cause)));
            let rest = frame.is_data().then_some(relay);
            Some((Ok(frame), rest))
        });
        StreamBody::new(frames).boxed_unsync()
    })
}

pub fn unavailable(cause: &str) -> Response<ReplyBody> {
    let mut response = Response::new(ReplyBody::default());
    *response.headers_mut() = failure(cause);
    response.headers_mut().insert(http::header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

fn failure(cause: &str) -> HeaderMap {
    warn!(cause, "lost the driver");
    let mut headers = HeaderMap::new();
    // This fails only on the message, which it escapes, and after it has added the code.
    let _ = Status::unavailable(format!("iorm-csi-sidecar cannot reach the driver: {cause}")).add_header(&mut headers);
    headers
}

struct Relay {
    body: Incoming,
    /// The start of a message. A client that got half of one would report `Internal`, whatever status followed.
    held: BytesMut,
    on_success: Option<BoxFuture<'static, ()>>,
}

impl Relay {
    async fn next(&mut self) -> Result<Frame<Bytes>, String> {
        loop {
            match message_length(&self.held) {
                Some(length) if length > MAX_MESSAGE_BYTES => {
                    return Err(format!("it sent a message of {length} bytes"));
                }
                Some(length) if length <= self.held.len() => {
                    return Ok(Frame::data(self.held.split_to(length).freeze()));
                }
                _ => {}
            }
            let frame = self.body.frame().await.ok_or("its reply has no status")?.map_err(|error| error.to_string())?;
            if let Some(data) = frame.data_ref() {
                self.held.extend_from_slice(data);
                continue;
            }
            let status = frame.trailers_ref().and_then(|trailers| trailers.get(Status::GRPC_STATUS));
            if let Some(on_success) = self.on_success.take().filter(|_| status.is_some_and(|code| code == "0")) {
                on_success.await;
            }
            return Ok(frame);
        }
    }
}
