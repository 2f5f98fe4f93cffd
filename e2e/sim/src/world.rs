//! The event loop: agents, datagrams and faults in one order of time.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use iorm_core::actuator::Caps;
use iorm_core::{Holdings, Hosts, TenantId};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::agent::{Agent, Writes, node_name};
use crate::disk::{Disk, Taken};
use crate::network::{address, arrivals, node_at};
use crate::scenario::{FaultKind, Scenario};
use crate::trace::{Delivery, Trace, bin};
use crate::volume::{Place, Tick, Volume};

/// Agents run for this many seconds before the loads start, so that they have met and gone quiet.
const WARM_UP: f64 = 8.0;
/// The most that an agent wakes late, in seconds.
const LATENESS: f64 = 0.002;
/// The most that the operator's news takes to reach a node, in seconds.
const POLICY_DELAY: f64 = 0.3;
/// The bytes of an IPv4 and a UDP header.
const HEADERS: usize = 28;
/// The datagrams that a stalled agent's socket holds.
const SOCKET_BUFFER: usize = 200;

enum Event {
    /// An agent's timer.
    Wake,
    Datagram(usize, Vec<u8>),
    /// A fault begins or ends, or the list of hosts changes.
    Review,
}

#[derive(Default)]
struct Machine {
    agent: Option<Agent>,
    /// What the last agent left for the next.
    holdings: BTreeMap<TenantId, Holdings>,
    volumes: Vec<Volume>,
    /// What it has sent to each of the scenario's disks.
    taken: Vec<Taken>,
    /// Writes on their way to the kernel, in order: when each lands, its volume and its caps.
    writes: Vec<(f64, usize, Caps)>,
    wake_at: Option<f64>,
    /// What arrived while the agent was stalled.
    inbox: Vec<(usize, Vec<u8>)>,
    gossip: [usize; 2],
}

struct World<'a> {
    scenario: &'a Scenario,
    random: SmallRng,
    machines: Vec<Machine>,
    /// For each of the scenario's disks, one for each node, or one for all.
    disks: Vec<Vec<Disk>>,
    /// The next to run, counted from the start of the warm-up.
    jiffy: u64,
    ids: Vec<TenantId>,
    trace: Trace,
    /// Nanoseconds since the warm-up began, then the order of arrival.
    queue: BinaryHeap<Reverse<(u64, u64)>>,
    events: BTreeMap<u64, (f64, usize, Event)>,
    scheduled: u64,
}

/// Runs a scenario. The same scenario always gives the same trace.
pub fn run(scenario: &Scenario) -> anyhow::Result<Trace> {
    let mut world = World::new(scenario);
    loop {
        let jiffy_ends = (world.jiffy + 1) as f64 * scenario.jiffy() - WARM_UP;
        let next = world.queue.peek().and_then(|Reverse((_, key))| world.events.get(key));
        if next.is_some_and(|(time, ..)| *time < jiffy_ends) {
            let next = world.queue.pop().and_then(|Reverse((_, key))| world.events.remove(&key));
            next.into_iter().try_for_each(|(now, node, event)| world.handle(now, node, event))?;
        } else if jiffy_ends < scenario.seconds + scenario.jiffy() / 2.0 {
            world.end_jiffy(jiffy_ends);
        } else {
            break;
        }
    }
    world.trace.gossip =
        world.machines.iter().map(|machine| machine.gossip.map(|bytes| bytes as f64 / scenario.seconds)).collect();
    Ok(world.trace)
}

fn count(taken: &mut Taken, requests: [u64; 2], size: u64) {
    taken.iter_mut().zip(requests).for_each(|(sum, more)| *sum = (sum.0 + more, sum.1 + more * size));
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let disks = |spec: &crate::scenario::Disk| {
            let count = if spec.pool { 1 } else { scenario.nodes as u64 };
            (0..count).map(|node| Disk::new(spec.clone(), scenario.seed ^ node << 32)).collect()
        };
        let mut world = Self {
            scenario,
            random: SmallRng::seed_from_u64(scenario.seed),
            machines: (0..scenario.nodes)
                .map(|_| Machine { taken: vec![Taken::default(); scenario.disks.len()], ..Machine::default() })
                .collect(),
            disks: scenario.disks.iter().map(disks).collect(),
            jiffy: 0,
            ids: Vec::new(),
            trace: Trace::default(),
            queue: BinaryHeap::new(),
            events: BTreeMap::new(),
            scheduled: 0,
        };
        for (entry, tenants) in scenario.tenants.iter().enumerate() {
            let width = tenants.hosts.unwrap_or(scenario.nodes);
            // Nodes are dealt out like cards, so that each hosts equally many tenants.
            let mut deck = Vec::new();
            for turn in 0..tenants.count {
                if deck.len() < width {
                    deck = (0..scenario.nodes).collect();
                    deck.shuffle(&mut world.random);
                }
                let mut hosts = deck.split_off(deck.len() - width);
                hosts.sort_unstable();
                let hosts = tenants.first_node.map_or(hosts, |first| (first..first + width).collect());
                world.add_tenant(entry, hosts, turn);
            }
        }
        for node in 0..scenario.nodes {
            let start = 0.2 * world.random.random::<f64>() - WARM_UP;
            world.schedule(start, node, Event::Review);
            for fault in &scenario.faults {
                let news = fault.kind == FaultKind::Absence && !fault.nodes.contains(&node);
                for time in [fault.from, fault.until].into_iter().filter(|_| news || fault.nodes.contains(&node)) {
                    let delay = if news { POLICY_DELAY * world.random.random::<f64>() } else { 0.0 };
                    world.schedule(time + delay, node, Event::Review);
                }
            }
        }
        world
    }

    fn add_tenant(&mut self, entry: usize, hosts: Vec<usize>, turn: usize) {
        let tenants = &self.scenario.tenants[entry];
        let tenant = self.ids.len();
        self.ids.push(TenantId::of(&format!("t{tenant}")));
        for (index, node) in hosts.iter().enumerate() {
            let host = (index + hosts.len() - turn % hosts.len()) % hosts.len();
            for index in 0..tenants.volumes + tenants.latency_volumes {
                let volume = Volume::new(Place { tenant, host, index }, tenants, self.scenario, self.random.random());
                self.machines[*node].volumes.push(volume);
            }
        }
        self.trace.tenants.push(Delivery {
            entry,
            hosts,
            bins: vec![0.0; bin(self.scenario.seconds)],
            longest_stall: 0.0,
            latency_class: 0.0,
            latencies: Vec::new(),
        });
    }

    fn schedule(&mut self, time: f64, node: usize, event: Event) {
        if time < self.scenario.seconds {
            self.scheduled += 1;
            #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "from zero to an hour")]
            self.queue.push(Reverse((((time + WARM_UP) * 1e9) as u64, self.scheduled)));
            self.events.insert(self.scheduled, (time, node, event));
        }
    }

    /// Runs every load through the jiffy that ends at `now`, and then lets each agent take its fast samples.
    fn end_jiffy(&mut self, now: f64) {
        let (scenario, jiffy, time) = (self.scenario, self.jiffy, now - self.scenario.jiffy());
        self.jiffy += 1;
        for node in 0..self.machines.len() {
            let machine = &mut self.machines[node];
            for (_, volume, caps) in machine.writes.extract_if(.., |(at, ..)| *at < now) {
                let throttle = &mut machine.volumes[volume].throttle;
                let covered = throttle.look(jiffy, 1).cover(caps, throttle.caps());
                throttle.write(jiffy, if scenario.has_probe() { covered } else { caps });
            }
            if time > -scenario.jiffy() / 2.0 {
                let (loaded, slow) = (
                    scenario.is_loaded(node, time) && scenario.is_loaded(node, now),
                    scenario.suffers(FaultKind::SlowDevice, node, time),
                );
                let time = time.max(0.0);
                for (disks, taken) in self.disks.iter_mut().zip(&mut machine.taken) {
                    let made =
                        disks.get_mut(node).filter(|_| loaded).map(|it| it.make_unattributed(time, scenario.jiffy()));
                    count(taken, [made.unwrap_or(0), 0], 8192);
                }
                for (index, volume) in machine.volumes.iter_mut().enumerate() {
                    let delivery = &mut self.trace.tenants[volume.place.tenant];
                    let shared = scenario.tenants[delivery.entry].disk;
                    let disk =
                        shared.map(|disk| &mut self.disks[disk][if scenario.disks[disk].pool { 0 } else { node }]);
                    let passed = volume.tick(
                        Tick { jiffy, volume: (node, index), time, loaded, slow },
                        scenario,
                        disk,
                        delivery,
                    );
                    shared.into_iter().for_each(|disk| count(&mut machine.taken[disk], passed, volume.request_size));
                }
            }
            let Some(agent) = machine.agent.as_mut().filter(|_| !scenario.suffers(FaultKind::Stall, node, now)) else {
                continue;
            };
            let (mut writes, clock) = (Writes::new(), agent.clock(now));
            agent.sample_between_steps(clock, jiffy + 1, &machine.volumes, &mut writes);
            let due = agent.node.deadline() <= clock;
            self.write(now, node, writes);
            if due {
                self.drive(now, node);
            }
        }
        for disk in self.disks.iter_mut().flatten() {
            disk.serve(|request, end| {
                let Some(volume) = request.volume.map(|(node, index)| &mut self.machines[node].volumes[index]) else {
                    return;
                };
                volume.complete(request, end);
                self.trace.tenants[volume.place.tenant].latencies.push((request.at, end - request.at));
            });
        }
    }

    fn write(&mut self, now: f64, node: usize, writes: Writes) {
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "from zero to an hour")]
        let jiffy_of = |time: f64| ((time + WARM_UP) / self.scenario.jiffy()) as u64;
        let Machine { writes: pending, agent, volumes, .. } = &mut self.machines[node];
        for (volume, caps) in writes {
            let at = now + 1e-9 + self.scenario.write_delay * self.random.random::<f64>();
            // A mount waits for its volume's first limit.
            let is_first = volumes[volume].throttle.caps() == Caps::default();
            let at = if is_first { now + 1e-9 } else { pending.last().map_or(at, |(last, ..)| at.max(*last)) };
            pending.push((at, volume, caps));
            if let Some(agent) = agent {
                agent.delay_write(volume, jiffy_of(at));
            }
            self.trace.writes += u64::from(now >= 0.0);
        }
    }

    fn handle(&mut self, now: f64, node: usize, event: Event) -> anyhow::Result<()> {
        let machine = &mut self.machines[node];
        match event {
            Event::Review => self.review(now, node)?,
            Event::Wake if machine.wake_at != Some(now) => return Ok(()),
            Event::Wake => machine.wake_at = None,
            Event::Datagram(from, datagram) => {
                machine.gossip[1] += if now >= 0.0 { datagram.len() + HEADERS } else { 0 };
                if machine.agent.is_some() && machine.inbox.len() < SOCKET_BUFFER {
                    machine.inbox.push((from, datagram));
                }
            }
        }
        if !self.scenario.suffers(FaultKind::Stall, node, now) {
            self.drive(now, node);
        }
        Ok(())
    }

    /// Stops or starts the node's agent, and tells it its tenants' hosts.
    fn review(&mut self, now: f64, node: usize) -> anyhow::Result<()> {
        let scenario = self.scenario;
        let machine = &mut self.machines[node];
        if !scenario.is_loaded(node, now) || scenario.suffers(FaultKind::Restart, node, now) {
            machine.holdings.extend(machine.agent.iter().flat_map(Agent::holdings));
            (machine.agent, machine.wake_at, machine.inbox) = (None, None, Vec::new());
            if !scenario.is_loaded(node, now) {
                machine.writes.clear();
                machine.holdings.clear();
                machine.volumes.iter_mut().for_each(|volume| volume.reset(scenario));
            }
            return Ok(());
        }
        let fresh = machine.agent.is_none();
        if fresh {
            let clock_rate = 1.0 + scenario.clock_drift * (2.0 * self.random.random::<f64>() - 1.0);
            machine.agent = Some(Agent::start(node, now, clock_rate, self.random.random(), &machine.taken, scenario)?);
        }
        let Some(agent) = &mut machine.agent else { return Ok(()) };
        let present = |host: &usize| !scenario.suffers(FaultKind::Absence, *host, now);
        let mut seeds: Vec<_> = (0..scenario.nodes).filter(present).map(address).collect();
        seeds.shuffle(&mut self.random);
        agent.node.set_seeds(agent.clock(now), &seeds);
        let users = |disk| {
            let on_it = self.trace.tenants.iter().filter(|it| scenario.tenants[it.entry].disk == Some(disk));
            on_it.flat_map(|it| it.hosts.iter().copied()).filter(present).map(node_name).collect()
        };
        let mut users: Vec<Vec<_>> = (0..scenario.disks.len()).map(users).collect();
        users.iter_mut().filter(|_| scenario.suffers(FaultKind::Outdated, node, now.max(0.0))).for_each(Vec::clear);
        agent.configure(node, scenario, &users);
        for (index, volume) in machine.volumes.iter().enumerate() {
            let (id, delivery) = (self.ids[volume.place.tenant], &self.trace.tenants[volume.place.tenant]);
            let tenants = &scenario.tenants[delivery.entry];
            if fresh {
                agent.open(agent.clock(now), id, index, volume, tenants);
            }
            let hosts: Vec<_> = delivery.hosts.iter().copied().filter(present).map(node_name).collect();
            agent.node.set_tenant(agent.clock(now), id, iorm_policy::policy(&tenants.policy), Hosts::Named(&hosts));
            machine.holdings.remove(&id).into_iter().for_each(|holdings| agent.node.restore_holdings(id, holdings));
        }
        Ok(())
    }

    /// One turn of the agent's event loop.
    fn drive(&mut self, now: f64, node: usize) {
        let machine = &mut self.machines[node];
        let Some(mut agent) = machine.agent.take() else { return };
        let clock = agent.clock(now);
        for (from, datagram) in machine.inbox.drain(..) {
            agent.node.handle_datagram(clock, address(from), &datagram);
        }
        let (mut writes, interval_is_over) = (Writes::new(), clock >= agent.node.interval_end());
        agent.run_due(clock, self.jiffy, &machine.volumes, &mut writes);
        if interval_is_over && agent.sample_disks(now, &mut machine.volumes, &machine.taken) {
            self.trace.under_datasheet.push(now);
        }
        while let Some(transmit) = agent.node.poll_transmit(clock) {
            self.machines[node].gossip[0] += if now >= 0.0 { transmit.datagram.len() + HEADERS } else { 0 };
            let Some(to) = node_at(transmit.to).filter(|to| *to < self.machines.len()) else { continue };
            for time in arrivals(self.scenario, now, node, to, &mut self.random) {
                self.schedule(time, to, Event::Datagram(node, transmit.datagram.clone()));
            }
        }
        let deadline = agent.deadline().max(now) + 1e-6;
        if self.machines[node].wake_at.is_none_or(|at| at < now || deadline + LATENESS < at) {
            let at = deadline + LATENESS * self.random.random::<f64>();
            self.machines[node].wake_at = Some(at);
            self.schedule(at, node, Event::Wake);
        }
        self.machines[node].agent = Some(agent);
        self.write(now, node, writes);
    }
}
