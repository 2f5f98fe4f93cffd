//! Calls arrive as they were sent, and the sidecar's own failures are `Unavailable`.

use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use http::Response;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::tempdir;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::rig::*;

const PATIENCE: Duration = Duration::from_secs(20);

#[tokio::test]
async fn unknown_methods_metadata_large_messages_and_status_details_pass_untouched() {
    let folder = tempdir().unwrap();
    let _driver = driver(folder.path(), |request| async {
        let (head, body) = request.into_parts();
        let details = "QUJD".repeat(10_000);
        let trailers = [("grpc-status", "9"), ("grpc-message", head.uri.path()), ("grpc-status-details-bin", &details)];
        let mut response = reply(body.collect().await.unwrap().to_bytes(), headers(&trailers));
        *response.headers_mut() = head.headers;
        response
    });
    let _sidecar = spawn_sidecar(folder.path(), "2s");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;

    let metadata = [("grpc-timeout", "119999m"), ("trace-bin", "AAEC"), ("twice", "a"), ("twice", "b")];
    let message = framed(&(0..=250).cycle().take(5 << 20).collect::<Vec<u8>>());
    for method in ["/csi.v9.Node/NotInventedYet", PUBLISH] {
        let direct = call(&folder.path().join("csi.sock"), method, &metadata, message.clone()).await;
        let proxied = call(&proxy, method, &metadata, message.clone()).await;
        assert_eq!((&proxied.headers, &proxied.trailers), (&direct.headers, &direct.trailers));
        assert_eq!(proxied.headers["grpc-timeout"], "119999m");
        assert!(proxied.data == message);
    }
}

#[tokio::test]
async fn a_status_in_the_headers_ends_the_stream() {
    let folder = tempdir().unwrap();
    let _driver = driver(folder.path(), |_| async {
        Response::builder().header("grpc-status", "5").body(Body::default()).unwrap()
    });
    let _sidecar = spawn_sidecar(folder.path(), "2s");
    let response = open(&wait_for(folder.path().join("iorm.sock")).await, PUBLISH, headers(&[]), framed(b"")).await;
    assert!(response.body().is_end_stream());
    assert_eq!(Answer::read(response).await.code(), Code::NotFound);
}

#[tokio::test]
async fn a_stream_flows_by_whole_messages_and_a_dying_driver_is_unavailable() {
    let folder = tempdir().unwrap();
    let first = driver(folder.path(), |_| async {
        let data = Bytes::from([&framed(b"whole"), &framed(b"cut short")[..8]].concat());
        let frames = futures::stream::iter([Ok(Frame::data(data))]).chain(futures::stream::pending());
        Response::new(StreamBody::new(frames).boxed_unsync())
    });
    let _sidecar = spawn_sidecar(folder.path(), "2s");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;

    let mut response = open(&proxy, "/csi.v1.SnapshotMetadata/GetMetadataDelta", headers(&[]), framed(b"")).await;
    assert_eq!(response.frame().await.unwrap().unwrap().into_data().unwrap(), framed(b"whole"));
    drop(first);
    let rest = Answer::read(response).await;
    assert_eq!((rest.code(), rest.data.len()), (Code::Unavailable, 0));
    assert_eq!(call(&proxy, PUBLISH, &[], volume_request(4)).await.code(), Code::Unavailable);

    std::fs::remove_file(folder.path().join("csi.sock")).unwrap();
    let _second = driver(folder.path(), succeed);
    assert_eq!(call(&proxy, PUBLISH, &[], volume_request(4)).await.code(), Code::Ok);
}

/// A driver that hands over a sender for each call, and answers when that is used or dropped.
fn slow_driver(folder: &std::path::Path) -> (impl Drop + use<>, mpsc::UnboundedReceiver<oneshot::Sender<()>>) {
    let (arrivals, arrived) = mpsc::unbounded_channel();
    let server = driver(folder, move |request| {
        let (finish, finished) = oneshot::channel();
        arrivals.send(finish).expect("the test is listening");
        async {
            let _ = finished.await;
            succeed(request).await
        }
    });
    (server, arrived)
}

#[tokio::test]
async fn a_cancelled_call_is_cancelled_at_the_driver() {
    let folder = tempdir().unwrap();
    let (_driver, mut arrived) = slow_driver(folder.path());
    let _sidecar = spawn_sidecar(folder.path(), "2s");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;
    let caller = tokio::spawn(async move { call(&proxy, PUBLISH, &[], volume_request(4)).await });
    let mut at_driver = arrived.recv().await.unwrap();
    caller.abort();
    timeout(PATIENCE, at_driver.closed()).await.expect("the driver's handler is dropped");
}

#[tokio::test]
async fn sigterm_lets_a_call_finish() {
    let folder = tempdir().unwrap();
    let (_driver, mut arrived) = slow_driver(folder.path());
    let mut sidecar = spawn_sidecar(folder.path(), "2s");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;
    let caller = tokio::spawn(async move { call(&proxy, PUBLISH, &[], volume_request(4)).await });
    let at_driver = arrived.recv().await.unwrap();
    kill_process(Pid::from_raw(sidecar.id().unwrap().cast_signed()).unwrap(), Signal::TERM).unwrap();
    sleep(Duration::from_millis(200)).await;
    drop(at_driver);
    assert_eq!(caller.await.unwrap().code(), Code::Ok);
    assert!(timeout(PATIENCE, sidecar.wait()).await.unwrap().unwrap().success());
}

#[tokio::test]
async fn the_socket_appears_only_once_the_driver_is_up() {
    let folder = tempdir().unwrap();
    let _sidecar = spawn_sidecar(folder.path(), "2s");
    sleep(Duration::from_millis(500)).await;
    assert!(!folder.path().join("iorm.sock").exists());
    let _driver = driver(folder.path(), succeed);
    let proxy = wait_for(folder.path().join("iorm.sock")).await;
    assert_eq!(call(&proxy, "/csi.v1.Identity/GetPluginInfo", &[], framed(b"")).await.code(), Code::Ok);
}
