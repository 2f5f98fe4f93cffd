//! The real sidecar between a caller and a driver that both speak plain HTTP/2, so that every byte can be checked.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::UnixStream;
use tokio::process::{Child, Command};
use tokio::task::JoinSet;

pub const PUBLISH: &str = "/csi.v1.Node/NodePublishVolume";
pub const TARGET: &str = "/var/lib/kubelet/pods/1234/volumes/kubernetes.io~csi/pv-1/mount";
pub const SECRET: &str = "correct-horse-battery";

pub type Body = UnsyncBoxBody<Bytes, Infallible>;

/// Serves `csi.sock` in `folder` until the result is dropped.
pub fn driver<F>(folder: &Path, answer: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static) -> JoinSet<()>
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let listener = iorm_agent_api::listen(&folder.join("csi.sock")).expect("the driver's socket is free");
    let mut server = JoinSet::new();
    server.spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            let answer = answer.clone();
            let service = service_fn(move |request| futures::FutureExt::never_error(answer(request)));
            let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            connections.spawn(builder.auto_date_header(false).serve_connection(TokioIo::new(stream), service));
            while connections.try_join_next().is_some() {}
        }
    });
    server
}

/// Reads the request, and answers with an empty message and success.
pub async fn succeed(request: Request<Incoming>) -> Response<Body> {
    request.into_body().collect().await.expect("a whole request");
    reply(framed(b""), headers(&[("grpc-status", "0")]))
}

pub fn reply(data: Bytes, trailers: HeaderMap) -> Response<Body> {
    let frames = [Frame::data(data), Frame::trailers(trailers)].map(Ok);
    Response::new(StreamBody::new(futures::stream::iter(frames)).boxed_unsync())
}

/// Starts a sidecar on `iorm.sock` in `folder`, which logs to `sidecar.log`.
pub fn spawn_sidecar(folder: &Path, agent_timeout: &str) -> Child {
    Command::new(env!("CARGO_BIN_EXE_iorm-csi-sidecar"))
        .args([
            "--listen=iorm.sock",
            "--driver=unix://csi.sock",
            "--agent=agent.sock",
            "--agent-timeout",
            agent_timeout,
        ])
        .env("RUST_LOG", "trace")
        .current_dir(folder)
        .stderr(std::fs::File::create(folder.join("sidecar.log")).expect("a log file"))
        .kill_on_drop(true)
        .spawn()
        .expect("the sidecar starts")
}

pub async fn wait_for(socket: PathBuf) -> PathBuf {
    for _ in 0..2000 {
        if UnixStream::connect(&socket).await.is_ok() {
            return socket;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("nothing listens on {socket:?}");
}

/// Starts a call on a connection of its own, as kubelet does.
pub async fn open(socket: &Path, method: &str, metadata: HeaderMap, body: Bytes) -> Response<Incoming> {
    let stream = TokioIo::new(UnixStream::connect(socket).await.expect("a listener"));
    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    let (mut sender, connection) = builder.max_header_list_size(1 << 20).handshake(stream).await.expect("HTTP/2");
    tokio::spawn(connection);
    let mut request = Request::post(format!("http://localhost{method}")).body(Full::new(body)).expect("a valid method");
    *request.headers_mut() = metadata;
    request.headers_mut().extend(headers(&[("content-type", "application/grpc"), ("te", "trailers")]));
    sender.send_request(request).await.expect("a response")
}

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub headers: HeaderMap,
    pub data: Bytes,
    pub trailers: Option<HeaderMap>,
}

impl Answer {
    pub async fn read(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let body = body.collect().await.expect("a stream that was not reset");
        Self { headers: head.headers, trailers: body.trailers().cloned(), data: body.to_bytes() }
    }

    pub fn code(&self) -> tonic::Code {
        tonic::Code::from_bytes(self.trailers.as_ref().unwrap_or(&self.headers)["grpc-status"].as_bytes())
    }
}

pub async fn call(socket: &Path, method: &str, metadata: &[(&'static str, &str)], body: Bytes) -> Answer {
    Answer::read(open(socket, method, headers(metadata), body).await).await
}

pub fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (http::HeaderName::from_static(name), value.parse().expect("ASCII"))).collect()
}

pub fn framed(message: &[u8]) -> Bytes {
    [&[0][..], &u32::try_from(message.len()).expect("under 4 GiB").to_be_bytes(), message].concat().into()
}

/// A request with `TARGET` in field `tag`, and `SECRET` in `secrets` and `volume_context`.
pub fn volume_request(tag: u32) -> Bytes {
    let mut message = Vec::new();
    for (tag, value) in [(1, "volume-1"), (tag, TARGET), (7, SECRET), (8, SECRET)] {
        prost::encoding::string::encode(tag, &value.to_owned(), &mut message);
    }
    framed(&message)
}
