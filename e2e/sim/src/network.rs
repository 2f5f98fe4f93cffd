//! What becomes of a datagram.

use std::net::{Ipv4Addr, SocketAddr};

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::scenario::{FaultKind, Scenario};

/// The first address of the block that is set aside for benchmarks. Nothing is ever sent there.
const BASE: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();

pub fn address(node: usize) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::from_bits(BASE + u32::try_from(node).unwrap_or(0)), 7946))
}

pub fn node_at(address: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(address) = address else { return None };
    usize::try_from(address.ip().to_bits().checked_sub(BASE)?).ok()
}

/// When the copies of a datagram arrive: none, one or two.
pub fn arrivals(
    scenario: &Scenario,
    now: f64,
    from: usize,
    to: usize,
    random: &mut SmallRng,
) -> impl Iterator<Item = f64> + use<> {
    let cut = scenario.faults.iter().any(|fault| {
        let (sender, receiver) = (fault.hits(from, now), fault.hits(to, now));
        match fault.kind {
            FaultKind::Partition => sender != receiver,
            FaultKind::Mute => sender && !receiver,
            FaultKind::Deaf => receiver && !sender,
            FaultKind::CutLinks => sender && receiver && from != to,
            _ => false,
        }
    });
    let network = scenario.network;
    let arrives = !cut && !random.random_bool(network.loss);
    let twice = arrives && random.random_bool(network.duplication);
    [arrives, twice]
        .map(|copy| copy.then(|| now + network.delay + network.jitter * random.random::<f64>()))
        .into_iter()
        .flatten()
}
