//! What the agent hears, and that it can never fail a mount.

use std::path::Path;
use std::time::{Duration, Instant};

use iorm_agent_api::v1::volumes_server::{Volumes, VolumesServer};
use iorm_agent_api::v1::{PublishedRequest, PublishedResponse, UnpublishedRequest, UnpublishedResponse};
use tempfile::tempdir;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::{Code, Request, Response, Status};

use crate::rig::*;

/// All of a request as text, and a sender whose end lets the agent answer.
type Heard = (String, oneshot::Sender<()>);

struct Listener(mpsc::UnboundedSender<Heard>);

impl Listener {
    async fn hear<T: Default>(&self, request: String) -> Result<Response<T>, Status> {
        let (release, released) = oneshot::channel();
        self.0.send((request, release)).expect("the test is listening");
        let _ = released.await;
        Ok(Response::new(T::default()))
    }
}

#[tonic::async_trait]
impl Volumes for Listener {
    async fn published(&self, request: Request<PublishedRequest>) -> Result<Response<PublishedResponse>, Status> {
        self.hear(format!("{request:?}")).await
    }

    async fn unpublished(&self, request: Request<UnpublishedRequest>) -> Result<Response<UnpublishedResponse>, Status> {
        self.hear(format!("{request:?}")).await
    }
}

fn agent(folder: &Path) -> mpsc::UnboundedReceiver<Heard> {
    let (sender, heard) = mpsc::unbounded_channel();
    let socket = UnixListenerStream::new(iorm_agent_api::listen(&folder.join("agent.sock")).expect("a free socket"));
    tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(VolumesServer::new(Listener(sender)), socket));
    heard
}

#[tokio::test]
async fn a_publish_waits_for_the_agent_which_hears_the_path_and_no_secret() {
    let folder = tempdir().unwrap();
    let (_driver, mut heard) = (driver(folder.path(), succeed), agent(folder.path()));
    let _sidecar = spawn_sidecar(folder.path(), "1m");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;

    let caller =
        tokio::spawn(async move { call(&proxy, PUBLISH, &[("authorization", SECRET)], volume_request(4)).await });
    let (request, release) = heard.recv().await.unwrap();
    assert!(request.contains(TARGET) && !request.contains(SECRET), "{request}");
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(!caller.is_finished());
    drop(release);
    assert_eq!(caller.await.unwrap().code(), Code::Ok);

    let log = std::fs::read_to_string(folder.path().join("sidecar.log")).unwrap();
    assert!(log.contains(TARGET) && !log.contains(SECRET), "{log}");
}

#[tokio::test]
async fn a_failed_publish_is_not_reported_and_an_unpublish_does_not_wait() {
    let folder = tempdir().unwrap();
    let _driver = driver(folder.path(), |request| async move {
        let code = if request.uri().path() == PUBLISH { "13" } else { "0" };
        succeed(request).await;
        reply(framed(b""), headers(&[("grpc-status", code)]))
    });
    let mut heard = agent(folder.path());
    let _sidecar = spawn_sidecar(folder.path(), "1m");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;

    assert_eq!(call(&proxy, PUBLISH, &[], volume_request(4)).await.code(), Code::Internal);
    assert_eq!(call(&proxy, "/csi.v1.Node/NodeUnpublishVolume", &[], volume_request(2)).await.code(), Code::Ok);
    let (request, release) = heard.recv().await.unwrap();
    assert!(request.contains("UnpublishedRequest") && request.contains(TARGET), "{request}");
    assert!(!release.is_closed(), "the sidecar had already given up");
}

#[tokio::test]
async fn mounts_succeed_while_the_agent_is_down_and_it_is_told_once_it_is_back() {
    let folder = tempdir().unwrap();
    let _driver = driver(folder.path(), succeed);
    let _sidecar = spawn_sidecar(folder.path(), "1s");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;
    assert_eq!(call(&proxy, PUBLISH, &[], volume_request(4)).await.code(), Code::Ok);

    // This agent takes the call and never answers.
    let mut heard = agent(folder.path());
    assert_eq!(call(&proxy, PUBLISH, &[], volume_request(4)).await.code(), Code::Ok);
    assert!(heard.recv().await.unwrap().0.contains(TARGET));
}

#[tokio::test]
async fn a_frozen_agent_never_uses_up_the_callers_deadline() {
    let folder = tempdir().unwrap();
    let _driver = driver(folder.path(), succeed);
    let _frozen = iorm_agent_api::listen(&folder.path().join("agent.sock")).unwrap();
    let _sidecar = spawn_sidecar(folder.path(), "1m");
    let proxy = wait_for(folder.path().join("iorm.sock")).await;
    let start = Instant::now();
    assert_eq!(call(&proxy, PUBLISH, &[("grpc-timeout", "4S")], volume_request(4)).await.code(), Code::Ok);
    assert!(start.elapsed() < Duration::from_secs(4));
}
