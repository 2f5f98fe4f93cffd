//! The agent's gRPC services, on a Unix socket.

mod gate;
mod volumes;

use std::path::Path;

use anyhow::Context;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::transport::Server;

use crate::governor::Handle;
use crate::sources::PublishHook;

/// Binds the socket at once, and returns the future that serves it.
pub fn serve(
    socket: &Path,
    handle: Handle,
    hook: PublishHook,
) -> anyhow::Result<impl Future<Output = anyhow::Result<()>> + use<>> {
    let listener = iorm_agent_api::listen(socket)
        .with_context(|| format!("cannot listen on {socket:?}; give --socket a path that no other agent uses"))?;
    let router = Server::builder().add_service(volumes::service(hook)).add_service(gate::service(handle));
    Ok(async { router.serve_with_incoming(UnixListenerStream::new(listener)).await.context("the gRPC server failed") })
}
