//! The connection to the CSI driver.

use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::combinators::BoxBody;
use hyper::body::Incoming;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::UnixStream;
use tokio::sync::Mutex;
use tracing::info;

use crate::MAX_HEADER_BYTES;

const STARTUP_RETRY: Duration = Duration::from_millis(50);

pub type RequestBody = BoxBody<Bytes, hyper::Error>;

/// Kubelet connects anew for each call. All of them share one connection to the driver, which saves a handshake.
pub struct Driver {
    socket: PathBuf,
    connection: Mutex<Option<SendRequest<RequestBody>>>,
}

impl Driver {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, connection: Mutex::new(None) }
    }

    pub async fn wait_until_up(&self) {
        if let Err(error) = self.connect().await {
            info!(driver = ?self.socket, %error, "waiting for the driver");
            while self.connect().await.is_err() {
                tokio::time::sleep(STARTUP_RETRY).await;
            }
        }
    }

    /// Sends a request, and repeats it only if none of it left: the old connection had closed.
    pub async fn send(&self, request: Request<RequestBody>) -> anyhow::Result<Response<Incoming>> {
        match self.connect().await?.try_send_request(request).await {
            Ok(response) => Ok(response),
            Err(mut failure) => match failure.take_message() {
                Some(request) => Ok(self.connect().await?.send_request(request).await?),
                None => Err(failure.into_error().into()),
            },
        }
    }

    async fn connect(&self) -> anyhow::Result<SendRequest<RequestBody>> {
        let mut current = self.connection.lock().await;
        if let Some(sender) = current.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(sender.clone());
        }
        let stream = TokioIo::new(UnixStream::connect(&self.socket).await?);
        let (sender, connection) =
            Builder::new(TokioExecutor::new()).max_header_list_size(MAX_HEADER_BYTES).handshake(stream).await?;
        // Its failure reaches the calls that it carries.
        tokio::spawn(connection);
        Ok(current.insert(sender).clone())
    }
}
