//! Which agents exist and where, by SWIM.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use foca::{
    AccumulatingRuntime, Foca, Member, NoCustomBroadcast, OwnedNotification, PeriodicParams, PostcardCodec, Timer,
};
use rand::rngs::SmallRng;

use super::frame::Frame;
use super::identity::Identity;
use super::link::Links;
use crate::ids::NodeId;

/// The size of cluster that SWIM's retransmissions and suspicion are set for.
const CLUSTER_SIZE: NonZeroU32 = NonZeroU32::new(100).expect("not zero");
const MAX_PACKET: NonZeroUsize = NonZeroUsize::new(1100).expect("not zero");

impl foca::Identity for Identity {
    type Addr = u64;

    fn renew(&self) -> Option<Self> {
        Some(Self { generation: self.generation.wrapping_add(1), ..self.clone() })
    }

    fn addr(&self) -> u64 {
        self.session
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.generation > other.generation
    }
}

/// An agent that has been a member, and may be down now.
#[derive(Debug)]
pub(super) struct Known {
    pub name: String,
    /// The sessions that SWIM holds alive.
    sessions: Vec<u64>,
    pub changed_at: Duration,
}

impl Known {
    pub fn is_alive(&self) -> bool {
        !self.sessions.is_empty()
    }
}

pub(super) struct Membership {
    foca: Foca<Identity, PostcardCodec, SmallRng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Identity>,
    timers: BTreeMap<(Duration, u64), Timer<Identity>>,
    timers_set: u64,
    pub known: BTreeMap<NodeId, Known>,
}

impl Membership {
    pub fn new(identity: Identity, random: SmallRng) -> Self {
        let every =
            |seconds| Some(PeriodicParams { frequency: Duration::from_secs(seconds), num_members: NonZeroUsize::MIN });
        let config = foca::Config {
            max_packet_size: MAX_PACKET,
            remove_down_after: Some(Duration::from_secs(120)),
            periodic_announce: every(10),
            periodic_announce_to_down_members: every(5),
            ..foca::Config::new_lan(CLUSTER_SIZE)
        };
        Self {
            foca: Foca::new(identity, config, random, PostcardCodec),
            runtime: AccumulatingRuntime::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            known: BTreeMap::new(),
        }
    }

    // Foca's errors concern one stale or misdirected message, and the protocol goes on without it.

    /// Takes in an agent that has just proved itself, and if `announce` asks it for the members that it knows.
    pub fn meet(&mut self, now: Duration, identity: Identity, announce: bool, links: &mut Links) {
        let _ = self.foca.apply_many([Member::alive(identity.clone())].into_iter(), false, &mut self.runtime);
        if announce {
            let _ = self.foca.announce(identity, &mut self.runtime);
        }
        self.drain(now, links);
    }

    /// Asks the member at `position`, counted round and round, for the members that it knows.
    pub fn inquire(&mut self, now: Duration, position: usize, links: &mut Links) {
        let member =
            position.checked_rem(self.foca.num_members()).and_then(|index| self.foca.iter_members().nth(index));
        if let Some(identity) = member.map(|member| member.id().clone()) {
            let _ = self.foca.announce(identity, &mut self.runtime);
            self.drain(now, links);
        }
    }

    pub fn handle_data(&mut self, now: Duration, data: &[u8], links: &mut Links) {
        let _ = self.foca.handle_data(data, &mut self.runtime);
        self.drain(now, links);
    }

    pub fn handle_timers(&mut self, now: Duration, links: &mut Links) {
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            let _ = self.foca.handle_timer(timer.remove(), &mut self.runtime);
            self.drain(now, links);
        }
    }

    fn drain(&mut self, now: Duration, links: &mut Links) {
        let own = self.foca.identity().id();
        while let Some(notification) = self.runtime.to_notify() {
            let (identity, alive) = match notification {
                OwnedNotification::MemberUp(identity) => (identity, true),
                OwnedNotification::MemberDown(identity) => (identity, false),
                _ => continue,
            };
            let id = identity.id();
            if id == own {
                continue;
            }
            let Identity { session, name, address, .. } = identity;
            let known = self.known.entry(id).or_insert(Known { name, sessions: Vec::new(), changed_at: now });
            known.changed_at = now;
            known.sessions.retain(|other| *other != session);
            if alive {
                known.sessions.push(session);
                // Hearsay does not replace an address that works.
                if !address.ip().is_unspecified()
                    && links.heard_at(id).is_none_or(|at| now > at + Duration::from_secs(3))
                {
                    links.set_address(id, address);
                }
            }
        }
        while let Some((to, data)) = self.runtime.to_send() {
            links.send(now, to.id(), &Frame::Swim(data.to_vec()).encode());
        }
        while let Some((after, timer)) = self.runtime.to_schedule() {
            self.timers_set += 1;
            self.timers.insert((now + after, self.timers_set), timer);
        }
    }
}
