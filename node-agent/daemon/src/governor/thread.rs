//! The governor's event loop: the clock, the gossip socket, cgroup events and commands.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::time::Duration;

use iorm_core::gossip::MAX_DATAGRAM;
use prometheus_client::metrics::histogram::Histogram;
use tokio::io::unix::AsyncFd;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tracing::{debug, error};

use super::Governor;
use super::handle::{Command, Handle};

/// Datagrams that are read before the clock is looked at again, so that a flood cannot stop the control loop.
const BATCH: usize = 512;

/// Starts the governor, whose time began at `epoch`. `durations` gets the time that each round of steps takes.
pub fn spawn(
    governor: Governor,
    epoch: std::time::Instant,
    socket: Option<std::net::UdpSocket>,
    durations: Histogram,
) -> io::Result<Handle> {
    let (handle, commands) = Handle::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name("governor".into()).spawn(move || {
        if let Err(error) = runtime.block_on(run(governor, epoch.into(), socket, commands, durations)) {
            error!(%error, "the governor cannot run");
        }
    })?;
    Ok(handle)
}

async fn run(
    mut governor: Governor,
    epoch: Instant,
    socket: Option<std::net::UdpSocket>,
    mut commands: mpsc::Receiver<Command>,
    durations: Histogram,
) -> io::Result<()> {
    let socket =
        socket.map(|socket| socket.set_nonblocking(true).and_then(|()| UdpSocket::from_std(socket))).transpose()?;
    let events = governor.kernel.events.descriptor().map(register).transpose()?;
    if let Some(socket) = &socket {
        socket.writable().await?;
    }
    loop {
        tokio::select! {
            () = tokio::time::sleep_until(epoch + governor.node.deadline()) => {}
            () = has_datagram(socket.as_ref()) => {}
            () = has_event(events.as_ref()) => governor.handle_events(epoch.elapsed()),
            command = commands.recv() => {
                let Some(command) = command else { return Ok(()) };
                if obey(&mut governor, epoch.elapsed(), command).is_break() {
                    return Ok(());
                }
            }
        }
        // One byte more than the limit shows a datagram that is too long.
        let mut buffer = [0; MAX_DATAGRAM + 1];
        for _ in 0..BATCH {
            let Some(Ok((length, source))) = socket.as_ref().map(|socket| socket.try_recv_from(&mut buffer)) else {
                break;
            };
            governor.node.handle_datagram(epoch.elapsed(), source, &buffer[..length]);
        }
        let now = epoch.elapsed();
        if now >= governor.node.deadline() && governor.run_due(now) {
            durations.observe(epoch.elapsed().saturating_sub(now).as_secs_f64());
        }
        while let Some(transmit) = governor.node.poll_transmit(now) {
            // Gossip bears loss, so a full buffer or a missing route is not waited for.
            if let Some(Err(error)) = socket.as_ref().map(|socket| socket.try_send_to(&transmit.datagram, transmit.to))
            {
                debug!(%error, to = %transmit.to, "a datagram was not sent");
            }
        }
    }
}

#[allow(unsafe_code)]
fn register(descriptor: OwnedFd) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the `AsyncFd` owns the descriptor, so it stays open and the same for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, tokio::io::Interest::READABLE) }?)
}

async fn has_datagram(socket: Option<&UdpSocket>) {
    match socket {
        Some(socket) => drop(socket.readable().await),
        None => std::future::pending().await,
    }
}

async fn has_event(events: Option<&AsyncFd<OwnedFd>>) {
    match events {
        // The caller then reads until there is nothing left.
        Some(events) => drop(events.readable().await.map(|mut ready| ready.clear_ready())),
        None => std::future::pending().await,
    }
}

/// A reply that nobody waits for any more is dropped.
fn obey(governor: &mut Governor, now: Duration, command: Command) -> ControlFlow<()> {
    match command {
        Command::Apply(assignment, done) => {
            governor.apply(now, assignment);
            let _ = done.send(());
        }
        Command::Snapshot(reply) => drop(reply.send(governor.snapshot())),
        Command::Ping(reply) => drop(reply.send(governor.assignment.is_some())),
        Command::AttachGate(tenant, end) => governor.attach_gate(now, &tenant, end),
        Command::SetSeeds(seeds) => governor.node.set_seeds(now, &seeds),
        Command::SetKeys(keys) => governor.node.set_keys(*keys),
        Command::Stop(done) => {
            governor.part(now);
            let _ = done.send(());
            return ControlFlow::Break(());
        }
    }
    ControlFlow::Continue(())
}
