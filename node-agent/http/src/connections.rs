//! Bounds what clients can hold of the process: descriptors, memory and time.

use std::net::IpAddr;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// For each port.
const MOST_CONNECTIONS: usize = 64;
const MOST_HEADER_BYTES: usize = 64 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
/// For the handshake, the one request and its answer together.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Accepts for ever. At the bound a new connection ends an old one: if it had to wait, a flood would keep probes out.
pub async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut open: Vec<(IpAddr, JoinHandle<_>)> = Vec::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        open.push((peer.ip(), tokio::spawn(timeout(CONNECTION_TIMEOUT, serve(stream)))));
        if open.len() > MOST_CONNECTIONS {
            let (_, task) = open.remove(oldest_of_the_greediest(&open));
            task.abort();
            // Only then is its descriptor closed.
            let _ = task.await;
        }
    }
}

/// So a client that floods ends only connections of its own.
fn oldest_of_the_greediest<T>(open: &[(IpAddr, T)]) -> usize {
    let held = |index: &usize| open.iter().filter(|(peer, _)| *peer == open[*index].0).count();
    (0..open.len()).rev().max_by_key(held).unwrap_or_default()
}

/// Answers one request.
pub async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MOST_HEADER_BYTES)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    // A client's mistakes are not for the log, which it could fill.
    let _ = connection.await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_ends_its_own_oldest_connection() {
        let open = [1, 2, 3, 2, 1, 2].map(|host| (IpAddr::from([10, 0, 0, host]), ()));
        assert_eq!(oldest_of_the_greediest(&open), 1);
        assert_eq!(oldest_of_the_greediest(&open[..3]), 0);
    }
}
