//! Channels to the agent's Unix socket.

use std::io;
use std::path::Path;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;
use tonic::transport::{Channel, Endpoint, Error, Uri};

/// Connects to the agent's socket, and fails if nothing listens there.
pub async fn connect(socket: impl AsRef<Path>) -> Result<Channel, Error> {
    let socket = Arc::from(socket.as_ref());
    endpoint().connect_with_connector(tower::service_fn(move |_: Uri| dial(Arc::clone(&socket)))).await
}

/// Makes a channel that connects on its first call, and again after a failure. It needs a tokio runtime.
pub fn connect_lazy(socket: impl AsRef<Path>) -> Channel {
    let socket = Arc::from(socket.as_ref());
    endpoint().connect_with_connector_lazy(tower::service_fn(move |_: Uri| dial(Arc::clone(&socket))))
}

/// The address only fills the `:authority` header.
fn endpoint() -> Endpoint {
    Endpoint::from_static("http://localhost")
}

async fn dial(socket: Arc<Path>) -> io::Result<TokioIo<UnixStream>> {
    UnixStream::connect(&socket).await.map(TokioIo::new)
}
