//! Both ends of a Unix socket.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use tokio::net::{UnixListener, UnixStream};
use tonic::transport::{Channel, Endpoint, Error, Uri};

/// The room in `sockaddr_un`, less the final zero.
const MAX_ADDRESS: usize = 107;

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

/// Listens on a socket that its owner and group may use. It replaces a socket that a dead process left, but never a
/// live one, nor a file of another type. It needs a tokio runtime.
pub fn listen(socket: &Path) -> io::Result<UnixListener> {
    socket.parent().map_or(Ok(()), fs::create_dir_all)?;
    let (address, _directory) = address(socket)?;
    if fs::symlink_metadata(socket).is_ok_and(|metadata| metadata.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(&address).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(socket)?;
    }
    let listener = UnixListener::bind(address)?;
    fs::set_permissions(socket, Permissions::from_mode(0o660))?;
    Ok(listener)
}

/// The address only fills the `:authority` header.
fn endpoint() -> Endpoint {
    Endpoint::from_static("http://localhost")
}

async fn dial(socket: Arc<Path>) -> io::Result<TokioIo<UnixStream>> {
    let (address, _directory) = address(&socket)?;
    UnixStream::connect(address).await.map(TokioIo::new)
}

/// A path that is too long for an address is reached through its directory, which must stay open meanwhile.
fn address(socket: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (socket.parent(), socket.file_name()) {
        (Some(parent), Some(name)) if socket.as_os_str().len() > MAX_ADDRESS => {
            let directory = File::open(parent)?;
            Ok((Path::new("/proc/self/fd").join(directory.as_raw_fd().to_string()).join(name), Some(directory)))
        }
        _ => Ok((socket.to_owned(), None)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn takes_over_only_a_dead_socket_however_long_its_path() {
        let top = tempfile::tempdir().unwrap();
        let socket = top.path().join("long".repeat(40)).join("agent.sock");
        let first = listen(&socket).unwrap();
        assert_eq!(listen(&socket).unwrap_err().kind(), ErrorKind::AddrInUse);
        drop(first);
        let _second = listen(&socket).unwrap();
        connect(&socket).await.unwrap();

        let file = top.path().join("notes");
        fs::write(&file, "kept").unwrap();
        assert!(listen(&file).is_err());
        assert_eq!(fs::read_to_string(&file).unwrap(), "kept");
    }
}
