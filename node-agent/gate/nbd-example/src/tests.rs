//! Requests that real clients refuse to send. The kernel tests drive the server with fio and nbdcopy.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use super::*;
use crate::serve::{EINVAL, READ, REQUEST_MAGIC, WRITE};

const SIZE: u64 = 4096;

/// A connection that has asked for an export by the oldest method.
async fn connect(name: &str) -> (UnixStream, JoinHandle<io::Result<()>>) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    File::create(&path).unwrap().set_len(SIZE).unwrap();
    let export = Export::open(&path, Client::new(folder.path().join("absent")).gate("acme")).unwrap();
    let exports = Exports::from([("acme".to_owned(), Arc::new(export))]);
    let (mut client, server) = UnixStream::pair().unwrap();
    let server = tokio::spawn(async move { connection(server, &exports).await });

    client.read_exact(&mut [0; 18]).await.unwrap();
    let length = u32::try_from(name.len()).unwrap().to_be_bytes();
    client.write_all(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01".as_slice(), &length, name.as_bytes()].concat()).await.unwrap();
    (client, server)
}

async fn send(client: &mut UnixStream, kind: u16, offset: u64, length: u32, payload: &[u8]) {
    let head = [REQUEST_MAGIC, kind.into(), 0, 0].map(u32::to_be_bytes);
    let parts = [head.as_flattened(), &offset.to_be_bytes(), &length.to_be_bytes(), payload];
    client.write_all(&parts.concat()).await.unwrap();
}

async fn error_of(client: &mut UnixStream, kind: u16, offset: u64, length: u32, payload: &[u8]) -> u32 {
    send(client, kind, offset, length, payload).await;
    let (_magic, error, _cookie) = (client.read_u32().await, client.read_u32().await, client.read_u64().await);
    error.unwrap()
}

#[tokio::test]
async fn a_bad_request_fails_alone_and_an_oversized_one_ends_the_connection() {
    let (mut client, server) = connect("acme").await;
    assert_eq!(client.read_u64().await.unwrap(), SIZE);
    client.read_u16().await.unwrap();

    assert_eq!(error_of(&mut client, WRITE, SIZE - 4, 4, b"good").await, 0);
    assert_eq!(error_of(&mut client, WRITE, SIZE - 2, 4, b"over").await, EINVAL);
    assert_eq!(error_of(&mut client, READ, u64::MAX, 4, b"").await, EINVAL);
    assert_eq!(error_of(&mut client, 99, 0, 0, b"").await, EINVAL);
    assert_eq!(error_of(&mut client, READ, SIZE - 4, 4, b"").await, 0);
    assert_eq!(&client.read_u32().await.unwrap().to_be_bytes(), b"good");

    send(&mut client, WRITE, 0, u32::MAX, b"").await;
    assert_eq!(server.await.unwrap().unwrap_err().to_string(), "a request over 32 MiB");
}

#[tokio::test]
async fn an_unknown_export_is_refused() {
    let (_client, server) = connect("other").await;
    assert_eq!(server.await.unwrap().unwrap_err().to_string(), "an unknown export");
}
