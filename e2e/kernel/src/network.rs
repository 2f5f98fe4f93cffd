//! Network namespaces on one bridge, with nftables to break them.
//!
//! The namespaces have no names and no link to the host, so they go when their last process does.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::run;

/// One network namespace.
#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

impl Namespace {
    #[allow(unsafe_code)]
    fn create() -> Result<Self> {
        on_new_thread(|| {
            // SAFETY: only unsharing the descriptor table can break other threads, and that is not asked for.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?)))
        })
    }

    /// Does some work inside. The sockets and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        })
    }

    fn shell(&self, script: &str) -> Result<String> {
        self.enter(|| run(Command::new("sh").args(["-ec", script])))
    }
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread panicked"))?
}

/// A namespace for each node.
#[derive(Debug)]
pub struct Network {
    nodes: Vec<(Ipv4Addr, Namespace)>,
    _bridge: Namespace,
}

impl Network {
    pub(crate) fn create(addresses: Vec<Ipv4Addr>) -> Result<Self> {
        let bridge = Namespace::create()?;
        bridge.shell("ip link add hub up type bridge")?;
        let mut nodes = Vec::new();
        for (index, ip) in addresses.into_iter().enumerate() {
            let node = Namespace::create()?;
            let path = format!("/proc/{}/fd/{}", std::process::id(), node.0.as_raw_fd());
            bridge.shell(&format!("ip link add port{index} up master hub type veth peer name eth0 netns {path}"))?;
            node.shell(&format!(
                "ip link set lo up; ip address add {ip}/24 dev eth0; ip link set eth0 up
                 nft 'add table ip faults; add chain ip faults input {{ type filter hook input priority 0; }}'"
            ))?;
            nodes.push((ip, node));
        }
        Ok(Self { nodes, _bridge: bridge })
    }

    pub(crate) fn ip(&self, node: u8) -> Ipv4Addr {
        self.nodes[usize::from(node)].0
    }

    pub(crate) fn namespace(&self, node: u8) -> &Namespace {
        &self.nodes[usize::from(node)].1
    }

    /// Cuts these nodes off from the others, in both directions.
    pub fn partition(&self, side: &[u8]) -> Result<()> {
        let inside: Vec<_> = side.iter().map(|&node| self.ip(node)).collect();
        let listed = inside.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>().join(", ");
        self.set_rules(|ip| format!("ip saddr {} {{ {listed} }}", if inside.contains(&ip) { "!=" } else { "" }))
    }

    /// Drops this percentage of all datagrams, at random.
    pub fn lose(&self, percent: u8) -> Result<()> {
        self.set_rules(|_| format!("numgen random mod 100 < {percent}"))
    }

    /// Ends every fault.
    pub fn heal(&self) -> Result<()> {
        self.nodes.iter().try_for_each(|(_, node)| node.shell("nft flush chain ip faults input").map(drop))
    }

    /// How many datagrams the present fault has dropped.
    pub fn dropped(&self) -> Result<u64> {
        let mut total = 0;
        for (_, node) in &self.nodes {
            let rules = node.shell("nft list chain ip faults input")?;
            let count = rules.split_whitespace().skip_while(|&word| word != "packets").nth(1);
            total += count.unwrap_or("0").parse::<u64>()?;
        }
        Ok(total)
    }

    fn set_rules(&self, dropped_at: impl Fn(Ipv4Addr) -> String) -> Result<()> {
        for (ip, node) in &self.nodes {
            let rule = format!("add rule ip faults input meta l4proto udp {} counter drop", dropped_at(*ip));
            node.shell(&format!("nft 'flush chain ip faults input; {rule}'"))?;
        }
        Ok(())
    }
}
