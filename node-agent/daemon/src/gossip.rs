//! What gossip needs from outside: a socket, keys from files, and the peers' addresses from DNS.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use iorm_core::gossip::Keys;
use tracing::{info, warn};

use crate::governor::Handle;

const LONGEST_KEY: u64 = 4096;
const KEY_INTERVAL: Duration = Duration::from_secs(1);
/// Names are resolved often at first, while a cluster's agents are still starting.
const RESOLVE_INTERVALS: std::ops::Range<Duration> = Duration::from_millis(500)..Duration::from_secs(10);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Gossip")]
#[group(id = "gossip")]
pub struct Args {
    /// The UDP address for gossip
    #[arg(long, env = "IORM_GOSSIP_LISTEN", value_name = "IP:PORT", default_value = "0.0.0.0:7946")]
    gossip_listen: SocketAddr,
    /// Where other agents reach this one, if not at the listening address
    #[arg(long, env = "IORM_GOSSIP_ADVERTISE", value_name = "IP:PORT")]
    gossip_advertise: Option<SocketAddr>,
    /// Other agents, or a name that resolves to all of them; this one may be among them
    #[arg(long, env = "IORM_GOSSIP_PEERS", value_name = "HOST:PORT,...", value_delimiter = ',', value_parser = peer, requires = "gossip_key_file")]
    gossip_peers: Vec<String>,
    /// A secret of 32 bytes or more that all agents share; without it there is no gossip
    #[arg(long, env = "IORM_GOSSIP_KEY_FILE", value_name = "FILE")]
    gossip_key_file: Option<PathBuf>,
    /// One more key that is accepted during a rotation; the file may be missing
    #[arg(long, env = "IORM_GOSSIP_EXTRA_KEY_FILE", value_name = "FILE", requires = "gossip_key_file")]
    gossip_extra_key_file: Option<PathBuf>,
}

fn peer(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let valid = text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    if valid || text.is_empty() { Ok(text.to_owned()) } else { Err("write each peer as HOST:PORT") }
}

/// The gossip socket, if there is a key, with the address to tell others and the keys.
pub struct Endpoint {
    pub socket: Option<UdpSocket>,
    pub address: SocketAddr,
    pub keys: Keys,
}

/// The bytes of the signing key and of the extra one.
type Secrets = (Vec<u8>, Option<Vec<u8>>);

impl Args {
    pub fn open(&self) -> anyhow::Result<Endpoint> {
        let listen = self.gossip_listen;
        let Some(file) = &self.gossip_key_file else {
            info!("there is no --gossip-key-file, so this agent does not gossip");
            return Ok(Endpoint { socket: None, address: listen, keys: Keys::new(&rand::random::<[u8; 32]>())? });
        };
        let keys = self.keys(file, &self.secrets(file)?)?;
        let socket = UdpSocket::bind(listen).with_context(|| {
            format!("cannot bind --gossip-listen {listen}; choose a free port on an address of this host")
        })?;
        let bound = socket.local_addr()?;
        let address = self.gossip_advertise.unwrap_or_else(|| self.route_address(bound).unwrap_or(bound));
        Ok(Endpoint { socket: Some(socket), address, keys })
    }

    /// The address from which the first peer given by number is reached. Connecting a UDP socket sends nothing.
    fn route_address(&self, bound: SocketAddr) -> Option<SocketAddr> {
        let peer = self.gossip_peers.iter().find_map(|peer| peer.parse::<SocketAddr>().ok())?;
        let probe = UdpSocket::bind((bound.ip(), 0)).ok().filter(|_| bound.ip().is_unspecified())?;
        probe.connect(peer).ok()?;
        Some(SocketAddr::new(probe.local_addr().ok()?.ip(), bound.port()))
    }

    /// Keeps the governor's keys and seeds up to date, until it stops.
    pub fn follow(self, handle: &Handle) {
        if let Some(file) = self.gossip_key_file.clone() {
            tokio::spawn(self.clone().follow_keys(file, handle.clone()));
            tokio::spawn(self.follow_peers(handle.clone()));
        }
    }

    fn secrets(&self, file: &Path) -> anyhow::Result<Secrets> {
        let signing = read_secret(file).with_context(|| key_help("--gossip-key-file", file))?;
        let extra = match self.gossip_extra_key_file.as_deref().map(|file| (file, read_secret(file))) {
            Some((_, Err(error))) if error.kind() == io::ErrorKind::NotFound => None,
            Some((file, secret)) => Some(secret.with_context(|| key_help("--gossip-extra-key-file", file))?),
            None => None,
        };
        Ok((signing, extra.filter(|secret| !secret.trim_ascii().is_empty())))
    }

    fn keys(&self, file: &Path, (signing, extra): &Secrets) -> anyhow::Result<Keys> {
        let keys = Keys::new(signing).with_context(|| key_help("--gossip-key-file", file))?;
        match (extra, &self.gossip_extra_key_file) {
            (Some(extra), Some(file)) => {
                keys.also_accepting(extra).with_context(|| key_help("--gossip-extra-key-file", file))
            }
            _ => Ok(keys),
        }
    }

    async fn follow_keys(self, file: PathBuf, handle: Handle) {
        let (mut last, mut complaint) = (None, None);
        loop {
            let read = self.secrets(&file).and_then(|secrets| Ok((self.keys(&file, &secrets)?, secrets)));
            match read {
                Ok((keys, secrets)) if last.as_ref() != Some(&secrets) => {
                    if last.replace(secrets).is_some() {
                        info!("the gossip keys have changed");
                    }
                    if handle.set_keys(keys).await.is_err() {
                        return;
                    }
                }
                Ok(_) => complaint = None,
                Err(error) => {
                    let message = format!("{error:#}");
                    if complaint.replace(message.clone()).as_ref() != Some(&message) {
                        warn!("the last good keys stay in use: {message}");
                    }
                }
            }
            tokio::time::sleep(KEY_INTERVAL).await;
        }
    }

    async fn follow_peers(self, handle: Handle) {
        let names: Vec<_> = self.gossip_peers.iter().filter(|name| !name.is_empty()).collect();
        // A name that fails keeps its last addresses: an outage of DNS must not shrink the cluster.
        let mut found = vec![Vec::new(); names.len()];
        let mut failing = vec![false; names.len()];
        let mut interval = RESOLVE_INTERVALS.start;
        loop {
            let answers = futures::future::join_all(names.iter().map(|name| self.resolve(name))).await;
            for (index, answer) in answers.into_iter().enumerate() {
                let was_failing = std::mem::replace(&mut failing[index], answer.is_err());
                match answer {
                    Ok(addresses) => found[index] = addresses,
                    Err(error) if !was_failing => {
                        warn!(peer = ?names[index], "cannot resolve a gossip peer: {error:#}")
                    }
                    Err(_) => {}
                }
            }
            let seeds: BTreeSet<_> = found.iter().flatten().copied().collect();
            if handle.set_seeds(seeds.into_iter().collect()).await.is_err() {
                return;
            }
            tokio::time::sleep(interval).await;
            interval = (interval * 5 / 4).min(RESOLVE_INTERVALS.end);
        }
    }

    /// The addresses of `name` in the socket's own family, so that no agent counts twice.
    async fn resolve(&self, name: &str) -> anyhow::Result<Vec<SocketAddr>> {
        let all: Vec<_> = tokio::time::timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host(name)).await??.collect();
        let listen = self.gossip_listen.ip();
        let v4 = self.gossip_advertise.map_or(listen, |address| address.ip()).is_ipv4();
        let usable = |v4: bool| all.iter().filter(move |address| address.is_ipv4() == v4);
        // A socket on every IPv6 address reaches IPv4 peers too, and sees them in mapped form.
        let dual = listen.is_ipv6() && listen.is_unspecified();
        let v4 = v4 || (dual && usable(false).next().is_none());
        let form = |address: &SocketAddr| match address {
            SocketAddr::V4(address) if dual => {
                SocketAddr::from((Ipv4Addr::to_ipv6_mapped(address.ip()), address.port()))
            }
            other => *other,
        };
        let addresses: Vec<_> = usable(v4).map(form).collect();
        ensure!(!addresses.is_empty(), "it has no address in the family of --gossip-listen");
        Ok(addresses)
    }
}

fn key_help(flag: &str, file: &Path) -> String {
    format!(
        "cannot use {flag} {}; make one with `head -c 32 /dev/urandom | base64`, the same for all agents",
        file.display()
    )
}

/// A final line break is no part of a key, so that it does not matter how the file was saved.
fn read_secret(file: &Path) -> io::Result<Vec<u8>> {
    let mut secret = Vec::new();
    std::fs::File::open(file)?.take(LONGEST_KEY + 1).read_to_end(&mut secret)?;
    if secret.len() as u64 > LONGEST_KEY {
        return Err(io::Error::other(format!("the key is longer than {LONGEST_KEY} bytes")));
    }
    while secret.len() > 32 && secret.last().is_some_and(|byte| b"\r\n".contains(byte)) {
        secret.pop();
    }
    Ok(secret)
}
