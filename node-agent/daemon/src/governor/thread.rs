//! The governor's event loop: the clock, the gossip socket, cgroup events, the probe's alarms and commands.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use iorm_core::gossip::MAX_DATAGRAM;
use prometheus_client::metrics::histogram::Histogram;
use tokio::io::unix::AsyncFd;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use tracing::{debug, error};

use super::control::Governor;
use super::handle::{Command, Handle};
use super::writer::SLOW;

/// Datagrams that are read before the clock is looked at again, so that a flood cannot stop the control loop.
const BATCH: usize = 512;
/// How often the writer is looked at while a command waits for its writes.
const WRITES_POLL: Duration = Duration::from_millis(1);
/// The longest that caps get to reach the share that they are left at.
const LEAVING: Duration = Duration::from_millis(500);

/// Commands that are answered when their limits are in the kernel.
#[derive(Default)]
struct Waiting {
    replies: Vec<oneshot::Sender<()>>,
    /// The writes of some assignment have ended.
    ready: bool,
}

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
    let alarms =
        governor.kernel.probe.as_ref().ok().and_then(|probe| probe.alarm_descriptor()).map(register).transpose()?;
    if let Some(socket) = &socket {
        socket.writable().await?;
    }
    let mut waiting = Waiting::default();
    loop {
        let writing = governor.kernel.writer.dispatch();
        let poll = if waiting.replies.is_empty() { writing.then_some(2 * SLOW) } else { Some(WRITES_POLL) };
        let deadline = governor.deadline().min(poll.map_or(Duration::MAX, |poll| epoch.elapsed() + poll));
        tokio::select! {
            () = tokio::time::sleep_until(epoch + deadline) => {}
            () = has_event(alarms.as_ref()) => governor.handle_alarms(epoch.elapsed()),
            () = has_datagram(socket.as_ref()) => {}
            () = has_event(events.as_ref()) => governor.handle_events(epoch.elapsed()),
            command = commands.recv() => {
                let Some(command) = command else { return Ok(()) };
                if let Some(done) = obey(&mut governor, epoch.elapsed(), command, &mut waiting) {
                    return stop(governor, epoch, done).await;
                }
            }
        }
        if !waiting.replies.is_empty() && governor.kernel.writer.is_settled() {
            governor.collect_writes();
            waiting.ready = true;
            waiting.replies.drain(..).for_each(|reply| _ = reply.send(()));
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
        if now >= governor.deadline() && governor.run_due(now) {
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

/// Returns whom to answer if the command is to stop. A reply that nobody waits for any more is dropped.
fn obey(
    governor: &mut Governor,
    now: Duration,
    command: Command,
    waiting: &mut Waiting,
) -> Option<oneshot::Sender<()>> {
    match command {
        Command::Apply(assignment, done) => {
            governor.apply(now, assignment);
            waiting.replies.push(done);
        }
        Command::Snapshot(reply) => {
            governor.collect_writes();
            let _ = reply.send(governor.snapshot(waiting.ready));
        }
        Command::Ping(reply) => drop(reply.send(waiting.ready)),
        Command::AttachGate(tenant, end) => governor.attach_gate(now, &tenant, end),
        Command::SetSeeds(seeds) => governor.node.set_seeds(now, &seeds),
        Command::SetKeys(keys) => governor.node.set_keys(*keys),
        Command::Stop(done) => return Some(done),
    }
    None
}

async fn stop(mut governor: Governor, epoch: Instant, done: oneshot::Sender<()>) -> io::Result<()> {
    let (deadline, mut first) = (Instant::now() + LEAVING, true);
    while governor.leave(epoch.elapsed(), std::mem::take(&mut first)) && Instant::now() < deadline {
        governor.kernel.writer.dispatch();
        tokio::time::sleep(governor.kernel.platform.tick()).await;
    }
    while !governor.kernel.writer.is_settled() {
        governor.kernel.writer.dispatch();
        tokio::time::sleep(WRITES_POLL).await;
    }
    governor.collect_writes();
    governor.close();
    let _ = done.send(());
    Ok(())
}
