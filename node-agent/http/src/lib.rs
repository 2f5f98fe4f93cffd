//! The HTTP server of the agent and of the operator.
//!
//! Probes are open to all. The other routes name tenants, so in a cluster they are served as kubelet serves its own:
//! over TLS, to a bearer token that the API server vouches for.

mod access;
mod connections;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use crate::access::Reviewer;

/// Ports that are bound, and not yet served.
pub struct Server {
    plain: TcpListener,
    secure: Option<(TcpListener, TlsAcceptor, Arc<Reviewer>)>,
}

impl Server {
    /// Binds the addresses of `--http-listen` and `--https-listen`. The second needs a cluster.
    pub async fn bind(http: SocketAddr, https: Option<SocketAddr>) -> Result<Self> {
        let plain = listen("--http-listen", http).await?;
        let Some(https) = https else { return Ok(Self { plain, secure: None }) };
        let client = kube::Client::try_default()
            .await
            .context("--https-listen needs an API server to review tokens; run in a pod, or set KUBECONFIG")?;
        let secure = (listen("--https-listen", https).await?, self_signed()?, Arc::new(Reviewer::new(client)));
        Ok(Self { plain, secure: Some(secure) })
    }

    /// The address of the plain port.
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.plain.local_addr()
    }

    /// Serves until it is dropped. With a TLS port, the plain one keeps `private` for connections over loopback.
    pub async fn serve(self, probes: Router, private: Router) {
        let everything = probes.clone().merge(private.clone());
        let Some((listener, tls, reviewer)) = self.secure else {
            return connections::accept(self.plain, |stream| connections::answer(stream, everything.clone())).await;
        };
        let advice = format!(
            "this port serves only /healthz and /readyz; use HTTPS on port {}, with a bearer token\n",
            listener.local_addr().map_or(0, |address| address.port())
        );
        let public = probes.clone().fallback((StatusCode::FORBIDDEN, advice));
        let guarded = probes.merge(private.route_layer(from_fn_with_state(reviewer, access::guard)));
        let plain = connections::accept(self.plain, |stream| {
            let routes = if is_local(&stream) { &everything } else { &public };
            connections::answer(stream, routes.clone())
        });
        let secure = connections::accept(listener, |stream| {
            let (handshake, routes) = (tls.accept(stream), guarded.clone());
            async move {
                if let Ok(stream) = handshake.await {
                    connections::answer(stream, routes).await;
                }
            }
        });
        tokio::join!(plain, secure);
    }
}

async fn listen(flag: &str, address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot bind {flag} {address}; choose a free port on an address of this host"))
}

/// Whether it was made inside the pod, as a port-forward is, which the API server has authorised. Both ends count,
/// because a service mesh hands on other pods' connections from a loopback address, but to the pod's own.
fn is_local(stream: &TcpStream) -> bool {
    let ends = [stream.local_addr(), stream.peer_addr()];
    ends.into_iter().all(|end| end.is_ok_and(|address| address.ip().to_canonical().is_loopback()))
}

/// The key never leaves this process.
fn self_signed() -> Result<TlsAcceptor> {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).context("cannot make a certificate")?;
    let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
    #[expect(deprecated, reason = "so is every way to ring, which is the provider of kube's client too")]
    let builder = ServerConfig::builder();
    let config = builder.with_no_client_auth().with_single_cert(vec![made.cert.into()], key)?;
    Ok(Arc::new(config).into())
}
