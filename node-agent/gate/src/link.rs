//! The task behind a gate: it talks to the agent and paces the waiters.

use std::sync::Arc;
use std::time::Duration;

use iorm_agent_api::v1::gate_client::GateClient;
use iorm_agent_api::v1::{GateAllowance, GateReport, GateTally};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Status, Streaming};

use crate::State;
use crate::admission::Admission;
use crate::funds::Amount;
use crate::scheduler::{Tally, Usage};
use crate::terms::Terms;

const BUSY_REPORTS: Duration = Duration::from_millis(50);
/// An idle gate is polled, because waking this task would cost the first request a system call.
const IDLE_REPORTS: Duration = Duration::from_millis(200);
/// How long rates last if the agent says nothing more.
const SILENCE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(200);

pub struct Link {
    channel: Channel,
    tenant: String,
    admission: Arc<Admission>,
    /// Closes when the last clone of the gate is dropped.
    state: watch::Sender<State>,
}

impl Link {
    pub fn new(channel: Channel, tenant: String, admission: Arc<Admission>, state: watch::Sender<State>) -> Self {
        Self { channel, tenant, admission, state }
    }

    pub async fn run(self) {
        tokio::select! {
            () = self.admission.pace() => {}
            () = self.stay_attached() => {}
        }
    }

    async fn stay_attached(&self) {
        let mut warned = false;
        while let Err(status) = self.session().await {
            let state = *self.state.borrow();
            if state != State::Connecting {
                self.detach(status.message());
            } else if !std::mem::replace(&mut warned, true) {
                tracing::warn!(tenant = ?self.tenant, error = ?status.message(), "no agent answers; admitting everything");
            }
            sleep(RETRY).await;
        }
    }

    /// One stream. `Ok` means that the gate has been dropped.
    async fn session(&self) -> Result<(), Status> {
        let (reports, outgoing) = mpsc::channel(4);
        let _ = reports.try_send(GateReport { tenant: self.tenant.clone(), ..GateReport::default() });
        let mut client = GateClient::new(self.channel.clone());
        let mut allowances = tokio::select! {
            biased;
            () = self.state.closed() => return Ok(()),
            response = client.attach(ReceiverStream::new(outgoing)) => response?.into_inner(),
        };
        // An earlier agent has billed what came before, or nobody can: this one has no time to set it against.
        self.admission.reset_usage();

        let (mut sent, mut due, mut expiry) = (Usage::default(), Instant::now(), Some(Instant::now() + SILENCE));
        loop {
            tokio::select! {
                biased;
                () = self.state.closed() => break,
                allowance = allowances.message() => {
                    let governed = self.accept(allowance?.ok_or_else(|| Status::unavailable("the agent has stopped"))?)?;
                    expiry = governed.then(|| Instant::now() + SILENCE);
                    continue;
                }
                () = self.admission.began_to_wait.notified() => {}
                () = sleep_until(due) => {}
            }
            if expiry.take_if(|expiry| *expiry <= Instant::now()).is_some() && *self.state.borrow() != State::Connecting
            {
                self.detach("it is silent");
            }
            let usage = self.admission.report();
            let busy = usage != sent || usage.throttled;
            due = Instant::now() + if busy { BUSY_REPORTS } else { IDLE_REPORTS };
            // Reports are cumulative, so one that a stalled agent has no room for is not missed.
            if busy && reports.try_send(encode(usage)).is_ok() {
                sent = usage;
            }
        }

        let _ = reports.try_send(encode(self.admission.last_report()));
        drop(reports);
        // Dropping the stream at once would reset it, and lose that report.
        let _ = timeout(SILENCE, drain(allowances)).await;
        Ok(())
    }

    /// Puts an allowance in force, and returns whether the agent governs the tenant.
    fn accept(&self, allowance: GateAllowance) -> Result<bool, Status> {
        let (terms, state) = match allowance.terms.map(Terms::decode) {
            None => (Terms::ungoverned(), State::Ungoverned),
            Some(None) => return Err(Status::data_loss("the agent sent an unusable cost model")),
            Some(Some(terms)) if [terms.rates, terms.steady] == [Amount::UNLIMITED; 2] => (terms, State::Observing),
            Some(Some(terms)) => (terms, State::Enforcing),
        };
        self.admission.set_terms(terms);
        if self.enter(state) {
            tracing::info!(tenant = ?self.tenant, ?state, "the agent has answered");
        }
        Ok(state != State::Ungoverned)
    }

    fn detach(&self, why: &str) {
        self.admission.fall_back_to_steady();
        if self.enter(State::Detached) {
            tracing::warn!(tenant = ?self.tenant, ?why, "lost the agent; keeping its last steady rates");
        }
    }

    /// Returns whether the state is new.
    fn enter(&self, state: State) -> bool {
        self.state.send_if_modified(|current| std::mem::replace(current, state) != state)
    }
}

impl Drop for Link {
    /// A gate can outlive its runtime. With nobody left to pace them, requests must not wait.
    fn drop(&mut self) {
        self.admission.set_terms(Terms::ungoverned());
        self.enter(State::Ungoverned);
    }
}

async fn drain(mut allowances: Streaming<GateAllowance>) {
    while let Ok(Some(_)) = allowances.message().await {}
}

fn encode(usage: Usage) -> GateReport {
    let tally = |Tally { quanta, bytes }| {
        Some(GateTally { small_read: quanta.small_read, small_write: quanta.small_write, large: quanta.large, bytes })
    };
    GateReport {
        tenant: String::new(),
        charged: tally(usage.charged),
        mirror: tally(usage.mirror),
        throttled: usage.throttled,
    }
}
