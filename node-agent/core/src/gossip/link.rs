//! Authenticated links to other agents, safe from replay with no wall clock.
//!
//! Within one session, a sequence number is accepted once. A session that is new to us is accepted only when it
//! answers a random challenge, which a recording cannot do. What arrives in the meantime is held, not lost.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use super::frame::{Frame, Greeting};
use super::identity::Identity;
use super::statistics::{Dropped, Statistics};
use super::wire::{Header, Keys, MAX_PAYLOAD};
use crate::ids::NodeId;

/// A datagram to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Where to.
    pub to: SocketAddr,
    /// The UDP payload.
    pub datagram: Vec<u8>,
}

/// Datagrams that are held for one peer while its session is unproven.
const HELD: usize = 4;
/// A held datagram counts only if its sender proved itself within this many more.
const HELD_SPAN: u64 = 8;
/// The least time between two challenges to one peer.
const CHALLENGE_EVERY: Duration = Duration::from_millis(100);

/// The sequence numbers seen of late.
#[derive(Clone, Copy, Debug, Default)]
struct Window {
    highest: u64,
    /// Bit `n` is set if `highest - n` has been seen.
    seen: u64,
}

impl Window {
    /// Refuses everything before `first`.
    fn starting_at(first: u64) -> Self {
        Self { highest: first.saturating_sub(1), seen: u64::MAX }
    }

    fn admit(&mut self, sequence: u64) -> bool {
        let shift = |distance: u64| u32::try_from(distance).unwrap_or(u32::MAX);
        if sequence > self.highest {
            self.seen = self.seen.checked_shl(shift(sequence - self.highest)).unwrap_or(0) | 1;
            self.highest = sequence;
            return true;
        }
        let bit = 1_u64.checked_shl(shift(self.highest - sequence)).unwrap_or(0);
        let fresh = bit != 0 && self.seen & bit == 0;
        self.seen |= bit;
        fresh
    }
}

#[derive(Debug, Default)]
struct Link {
    address: Option<SocketAddr>,
    sent: u64,
    /// The proven session, and its sequence numbers.
    session: Option<(u64, Window)>,
    /// The newest greeting that it sent to no receiver in particular.
    hello: (u64, u64),
    challenge: Option<u64>,
    challenged_at: Option<Duration>,
    held: Vec<(Header, Vec<Frame>)>,
    heard_at: Option<Duration>,
}

/// Frames from a proven sender, never seen before.
#[derive(Debug)]
pub(super) struct Delivery {
    pub from: NodeId,
    pub sequence: u64,
    pub frames: Vec<Frame>,
}

#[derive(Debug)]
pub(super) struct Links {
    id: NodeId,
    identity: Identity,
    pub keys: Keys,
    pub statistics: Statistics,
    random: SmallRng,
    links: BTreeMap<NodeId, Link>,
    /// Who answered at each address; this agent itself, if the address is its own.
    answered: BTreeMap<SocketAddr, NodeId>,
    hellos: u64,
    own_hellos: Window,
    /// Encoded frames that wait to be packed, for each receiver.
    pending: BTreeMap<NodeId, Vec<u8>>,
    ready: VecDeque<Transmit>,
}

impl Links {
    pub fn new(identity: Identity, keys: Keys, random: SmallRng) -> Self {
        Self {
            id: identity.id(),
            identity,
            keys,
            statistics: Statistics::default(),
            random,
            links: BTreeMap::new(),
            answered: BTreeMap::new(),
            hellos: 0,
            own_hellos: Window::default(),
            pending: BTreeMap::new(),
            ready: VecDeque::new(),
        }
    }

    pub fn heard_at(&self, peer: NodeId) -> Option<Duration> {
        self.links.get(&peer)?.heard_at
    }

    pub fn address(&self, peer: NodeId) -> Option<SocketAddr> {
        self.links.get(&peer)?.address
    }

    pub fn agent_at(&self, address: SocketAddr) -> Option<NodeId> {
        self.answered.get(&address).copied()
    }

    pub fn set_address(&mut self, peer: NodeId, address: SocketAddr) {
        self.links.entry(peer).or_default().address = Some(address);
    }

    /// Forgets a peer. Our own numbering for it goes on from a later point, in case it remembers us.
    pub fn forget(&mut self, peer: NodeId) {
        self.links.remove(&peer);
        self.answered.retain(|_, agent| *agent != peer);
    }

    /// Queues an encoded frame. It is dropped if the peer's address is unknown.
    pub fn send(&mut self, now: Duration, to: NodeId, frame: &[u8]) {
        if self.pending.get(&to).is_some_and(|payload| payload.len() + frame.len() > MAX_PAYLOAD) {
            let payload = self.pending.remove(&to).unwrap_or_default();
            self.seal(now, to, None, &payload);
        }
        self.pending.entry(to).or_default().extend(frame);
    }

    /// Greets whoever is at `address`.
    pub fn hello(&mut self, address: SocketAddr) {
        self.hellos += 1;
        let header = Header { from: self.id, to: None, session: self.identity.session, sequence: self.hellos };
        let greeting = Frame::Greeting(Greeting { identity: self.identity.clone(), challenge: None, response: None });
        self.transmit(address, &header, &greeting.encode());
    }

    pub fn poll_transmit(&mut self, now: Duration) -> Option<Transmit> {
        while self.ready.is_empty() {
            let (to, payload) = self.pending.pop_first()?;
            self.seal(now, to, None, &payload);
        }
        self.ready.pop_front()
    }

    /// Checks a datagram, and returns what it lets through: its own frames, and any that were held for it.
    pub fn receive(&mut self, now: Duration, source: SocketAddr, datagram: &[u8]) -> Vec<Delivery> {
        self.statistics.received += 1;
        self.admit(now, source, datagram).unwrap_or_else(|reason| {
            self.statistics.dropped[reason as usize] += 1;
            Vec::new()
        })
    }

    fn admit(&mut self, now: Duration, source: SocketAddr, datagram: &[u8]) -> Result<Vec<Delivery>, Dropped> {
        let (header, payload) = self.keys.open(datagram)?;
        let from = header.from;
        if from == self.id {
            // The peer list may name this agent too.
            let own = header.to.is_none() && header.session == self.identity.session;
            if !(own && self.own_hellos.admit(header.sequence)) {
                return Err(Dropped::Replayed);
            }
            self.answered.insert(source, from);
            return Ok(Vec::new());
        }
        if header.to.is_some_and(|to| to != self.id) {
            return Err(Dropped::Replayed);
        }
        let frames = Frame::decode_all(payload)?;
        let link = self.links.entry(from).or_default();
        if header.to.is_none() {
            if link.hello.0 == header.session && link.hello.1 >= header.sequence {
                return Err(Dropped::Replayed);
            }
            link.hello = (header.session, header.sequence);
            self.greet(now, from, source, true, None);
            return Ok(Vec::new());
        }

        let greeting = frames.iter().find_map(|frame| match frame {
            Frame::Greeting(greeting) => Some((greeting.challenge, greeting.response)),
            _ => None,
        });
        let (challenge, response) = greeting.unwrap_or_default();
        let proven = link.session.is_some_and(|(session, _)| session == header.session);
        let mut arrived = Vec::new();
        if !proven && (response.is_none() || response != link.challenge) {
            if link.held.iter().any(|(held, _)| *held == header) {
                return Err(Dropped::Replayed);
            }
            link.held.push((header, frames));
            if link.held.len() > HELD {
                link.held.remove(0);
                self.statistics.dropped[Dropped::Replayed as usize] += 1;
            }
            self.greet(now, from, source, true, challenge);
            return Ok(Vec::new());
        } else if !proven {
            link.session = Some((header.session, Window::starting_at(header.sequence.saturating_sub(HELD_SPAN))));
            arrived = std::mem::take(&mut link.held);
        }
        if response.is_some() && response == link.challenge {
            link.challenge = None;
        }

        arrived.push((header, frames));
        let mut deliveries = Vec::new();
        let mut fresh = false;
        for (arrival, frames) in arrived {
            fresh = link
                .session
                .as_mut()
                .is_some_and(|(session, window)| *session == arrival.session && window.admit(arrival.sequence));
            if fresh {
                deliveries.push(Delivery { from, sequence: arrival.sequence, frames });
            } else {
                self.statistics.dropped[Dropped::Replayed as usize] += 1;
            }
        }
        if fresh {
            link.heard_at = Some(now);
            if greeting.is_some() {
                link.address = Some(source);
                self.answered.insert(source, from);
            }
            if challenge.is_some() {
                self.greet(now, from, source, false, challenge);
            }
        }
        Ok(deliveries)
    }

    /// Answers the peer's challenge, if it made one, and if `overdue` challenges it.
    fn greet(&mut self, now: Duration, to: NodeId, address: SocketAddr, overdue: bool, response: Option<u64>) {
        let link = self.links.entry(to).or_default();
        if response.is_none() && link.challenged_at.is_some_and(|at| now < at + CHALLENGE_EVERY) {
            return;
        }
        let challenge = overdue.then(|| {
            link.challenged_at = Some(now);
            *link.challenge.get_or_insert_with(|| self.random.random())
        });
        let greeting = Frame::Greeting(Greeting { identity: self.identity.clone(), challenge, response });
        self.seal(now, to, Some(address), &greeting.encode());
    }

    fn seal(&mut self, now: Duration, to: NodeId, address: Option<SocketAddr>, payload: &[u8]) {
        let Some(link) = self.links.get_mut(&to) else { return };
        let Some(address) = address.or(link.address) else { return };
        // A link starts at the process's age in tenths of a millisecond, which is past any number of an earlier
        // link to the same peer.
        let start = u64::try_from(now.as_micros() / 100).unwrap_or(0);
        link.sent = if link.sent == 0 { start } else { link.sent } + 1;
        let header = Header { from: self.id, to: Some(to), session: self.identity.session, sequence: link.sent };
        self.transmit(address, &header, payload);
    }

    fn transmit(&mut self, to: SocketAddr, header: &Header, payload: &[u8]) {
        let datagram = self.keys.seal(header, payload);
        self.statistics.sent_bytes += datagram.len() as u64;
        self.ready.push_back(Transmit { to, datagram });
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const NOW: Duration = Duration::from_secs(1);

    fn address(port: u16) -> SocketAddr {
        SocketAddr::from(([127, 0, 0, 1], port))
    }

    fn agent(port: u16, session: u64) -> Links {
        let identity = Identity { session, generation: 0, name: format!("n{port}"), address: address(port) };
        Links::new(identity, Keys::new(&[1; 32]).unwrap(), SmallRng::seed_from_u64(session))
    }

    /// Lets the two talk until they are done. Returns what `a` sent, and how many pings reached `b`.
    fn exchange(a: &mut Links, b: &mut Links) -> (Vec<Vec<u8>>, usize) {
        let (mut sent, mut pings) = (Vec::new(), 0);
        for _ in 0..4 {
            while let Some(transmit) = a.poll_transmit(NOW) {
                let deliveries = b.receive(NOW, a.identity.address, &transmit.datagram);
                pings += deliveries
                    .iter()
                    .flat_map(|delivery| &delivery.frames)
                    .filter(|frame| **frame == Frame::Ping)
                    .count();
                sent.push(transmit.datagram);
            }
            while let Some(transmit) = b.poll_transmit(NOW) {
                a.receive(NOW, b.identity.address, &transmit.datagram);
            }
        }
        (sent, pings)
    }

    fn first_contact() -> (Links, Links, Vec<Vec<u8>>) {
        let (mut a, mut b) = (agent(1, 11), agent(2, 22));
        a.set_address(b.id, address(2));
        a.send(NOW, b.id, &Frame::Ping.encode());
        let (sent, pings) = exchange(&mut a, &mut b);
        assert_eq!(pings, 1, "the first datagram is held until its sender is proven");
        (a, b, sent)
    }

    #[test]
    fn a_replay_is_counted_and_dropped() {
        let (_, mut b, sent) = first_contact();
        assert_eq!(b.statistics.dropped(Dropped::Replayed), 0);
        assert!(sent.iter().all(|datagram| b.receive(NOW, address(1), datagram).is_empty()));
        assert_eq!(b.statistics.dropped(Dropped::Replayed), sent.len() as u64);
    }

    #[test]
    fn a_recording_fools_neither_a_restarted_agent_nor_another() {
        let (_, _, sent) = first_contact();
        for mut victim in [agent(2, 23), agent(3, 33)] {
            assert!(sent.iter().chain(&sent).all(|datagram| victim.receive(NOW, address(1), datagram).is_empty()));
            assert_eq!(victim.heard_at(NodeId::of("n1")), None);
        }
    }

    #[test]
    fn a_restarted_peer_is_heard_and_its_old_session_is_not() {
        let (_, mut b, old) = first_contact();
        let mut a = agent(1, 12);
        b.links.values_mut().for_each(|link| link.challenged_at = None);
        a.hello(address(2));
        exchange(&mut a, &mut b);
        a.send(NOW, b.id, &Frame::Ping.encode());
        assert_eq!(exchange(&mut a, &mut b).1, 1);
        assert!(old.iter().all(|datagram| b.receive(NOW, address(1), datagram).is_empty()));
    }

    #[test]
    fn datagrams_out_of_order_pass_once() {
        let mut window = Window::starting_at(10);
        assert_eq!(
            [9, 12, 10, 12, 10, 11, 200, 100].map(|n| window.admit(n)),
            [false, true, true, false, false, true, true, false]
        );
    }
}
