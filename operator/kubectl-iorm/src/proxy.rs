//! Reaching the API server through a proxy, by kubectl's rules.
//!
//! kube's own proxy support differs from kubectl's: it lets `NO_PROXY` override the kubeconfig's `proxy-url`, sends
//! loopback addresses to `HTTPS_PROXY`, and has no SOCKS password.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, Uri};
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::legacy::connect::{Connection, HttpConnector};
use hyper_util::rt::TokioExecutor;
use ipnet::IpNet;
use kube::client::{Body, ConfigExt};
use kube::{Client, Config};
use percent_encoding::percent_decode_str;
use tower::{BoxError, Service, ServiceBuilder};

pub struct Proxy {
    /// With its scheme and port, and without credentials.
    address: Uri,
    user_and_password: Option<(String, String)>,
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.to_string().trim_end_matches('/'))
    }
}

impl Proxy {
    /// `configured` is the kubeconfig's `proxy-url`, and `variable` reads the environment.
    pub fn choose(
        server: &Uri,
        configured: Option<String>,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Option<Self>> {
        let filled = |value: &String| !value.is_empty();
        let either_case =
            |name: &str| variable(name).filter(filled).or_else(|| variable(&name.to_lowercase()).filter(filled));
        let is_plain = server.scheme_str() == Some("http");
        let name = if is_plain { "HTTP_PROXY" } else { "HTTPS_PROXY" };
        let host = server.host().unwrap_or_default().trim_matches(['[', ']']).to_lowercase();
        let port = server.port_u16().unwrap_or(if is_plain { 80 } else { 443 });
        let (source, url) = match (configured.filter(filled), either_case(name)) {
            (Some(url), _) => ("the kubeconfig's proxy-url", url),
            (None, Some(url)) if !is_exempt(&host, port, &either_case("NO_PROXY").unwrap_or_default()) => (name, url),
            _ => return Ok(None),
        };
        // The URL may hold a password, so no error repeats it.
        let advice =
            || format!("cannot use {source}; write it as http://, https:// or socks5://[USER:PASSWORD@]HOST:PORT");
        Self::parse(&url).with_context(advice).map(Some)
    }

    fn parse(url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
        let usual_port = match scheme {
            "http" => 80,
            "https" => 443,
            "socks5" | "socks5h" => 1080,
            _ => bail!("its scheme is not supported"),
        };
        let (credentials, place) = rest.rsplit_once('@').map_or((None, rest), |(before, after)| (Some(before), after));
        let place: Uri = format!("{scheme}://{place}").parse()?;
        let (host, port) = (place.host().context("it has no host")?, place.port_u16().unwrap_or(usual_port));
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let split = credentials.map(|text| text.split_once(':').unwrap_or((text, "")));
        Ok(Self {
            address: format!("{scheme}://{host}:{port}").parse()?,
            user_and_password: split.map(|(user, password)| (decode(user), decode(password))),
        })
    }

    /// A client whose every connection goes through this proxy.
    pub fn client(&self, config: &Config) -> Result<Client> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        match self.address.scheme_str() {
            Some("http") => client_over(self.tunnel(tcp)?, config),
            // As in kubectl, the cluster's TLS settings apply to the proxy too.
            Some("https") => client_over(self.tunnel(config.rustls_https_connector_with_connector(tcp)?)?, config),
            _ => {
                let socks = SocksV5::new(self.address.clone(), tcp);
                match self.user_and_password.clone() {
                    Some((user, password)) => client_over(socks.with_auth(user, password), config),
                    None => client_over(socks, config),
                }
            }
        }
    }

    fn tunnel<C>(&self, connector: C) -> Result<Tunnel<C>> {
        let tunnel = Tunnel::new(self.address.clone(), connector);
        let Some((user, password)) = &self.user_and_password else { return Ok(tunnel) };
        let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
        Ok(tunnel.with_auth(HeaderValue::try_from(format!("Basic {encoded}"))?))
    }
}

fn client_over<C>(connector: C, config: &Config) -> Result<Client>
where
    C: Service<Uri> + Clone + Send + Sync + 'static,
    C::Response: Connection + hyper::rt::Read + hyper::rt::Write + Send + Unpin + 'static,
    C::Future: Send + 'static,
    C::Error: Into<BoxError>,
{
    let tls = config.rustls_https_connector_with_connector(connector)?;
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build::<_, Body>(tls));
    Ok(Client::new(service, config.default_namespace.clone()))
}

/// Whether the environment's proxy is passed by. An entry of `NO_PROXY` is `*`, a network, or an address or a domain
/// with an optional port. A domain covers the names beneath it, and itself unless it starts with a dot.
fn is_exempt(host: &str, port: u16, no_proxy: &str) -> bool {
    let address = host.parse::<IpAddr>().ok();
    let covers = |entry: &str| {
        if let Ok(network) = entry.parse::<IpNet>() {
            return address.is_some_and(|address| network.contains(&address));
        }
        let entry =
            entry.strip_suffix(&format!(":{port}")).filter(|_| entry.parse::<IpAddr>().is_err()).unwrap_or(entry);
        match (entry.trim_matches(['[', ']']).parse::<IpAddr>(), entry.trim_start_matches('*')) {
            (Ok(listed), _) => address == Some(listed),
            (_, "") => entry == "*",
            (_, domain) if domain.starts_with('.') => address.is_none() && host.ends_with(domain),
            (_, domain) => address.is_none() && (host == domain || host.ends_with(&format!(".{domain}"))),
        }
    };
    host == "localhost"
        || address.is_some_and(|address| address.is_loopback())
        || no_proxy.to_lowercase().split(',').map(str::trim).any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_addresses_networks_and_ports() {
        let exempt = [
            ("api.example.com", ["*", "example.com", "a, .Example.com", "*.example.com", "api.example.com:6443"]),
            ("10.1.2.3", ["*", "10.1.2.3", "10.0.0.0/8", "10.1.2.3:6443", ",10.1.2.3,"]),
            ("fd00::1", ["*", "fd00::1", "fd00::/8", "[fd00::1]:6443", "fd00:0::1"]),
        ];
        let proxied = [
            ("api.example.com", ["", ",", "ample.com", ".api.example.com", "example.com:443"]),
            ("10.1.2.3", ["10.1.2.30", "10.0.0.0/16", "2.3", "10.1.2.3:443", "fd00::/8"]),
        ];
        for (cases, expected) in [(&exempt[..], true), (&proxied[..], false)] {
            for (host, lists) in cases {
                lists.iter().for_each(|list| assert_eq!(is_exempt(host, 6443, list), expected, "{host} in {list:?}"));
            }
        }
        assert!(["localhost", "127.0.0.2", "::1"].iter().all(|host| is_exempt(host, 6443, "")));
    }

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let choose = |url: &str| Proxy::choose(&Uri::from_static("https://api"), Some(url.into()), |_| None);
        let proxy = choose("socks5://ann:s%40cret@proxy").unwrap().unwrap();
        assert_eq!(proxy.to_string(), "socks5://proxy:1080");
        assert_eq!(proxy.user_and_password, Some(("ann".into(), "s@cret".into())));
        let error = format!("{:#}", choose("ftp://ann:secret@proxy").err().unwrap());
        assert!(error.contains("proxy-url") && !error.contains("secret"), "{error}");
    }
}
