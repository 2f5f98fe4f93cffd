//! Admits a request from its token bucket if it can, and otherwise asks the scheduler, which may queue it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::Request;
use crate::buckets::Buckets;
use crate::scheduler::{Scheduler, Ticket, Usage};
use crate::terms::Terms;

/// A shorter sleep would spin until the timer's next millisecond, and a longer one could overflow.
const SLEEP_SECONDS: (f64, f64) = (1e-4, 1.0);

#[derive(Debug)]
pub struct Admission {
    buckets: Buckets,
    scheduler: Mutex<Scheduler>,
    /// Tells the pacer that its next deadline may have moved.
    reschedule: Notify,
    /// Signalled when a request waits, and the last report said that none did.
    pub began_to_wait: Notify,
}

impl Admission {
    pub fn new() -> Self {
        let buckets = Buckets::default();
        Self {
            scheduler: Mutex::new(Scheduler::new(&buckets)),
            buckets,
            reschedule: Notify::new(),
            began_to_wait: Notify::new(),
        }
    }

    /// Admits the request if its bucket covers it.
    #[inline]
    pub fn pass(&self, request: Request) -> bool {
        self.buckets.try_take(request).is_some()
    }

    /// Admits a request that its bucket did not cover, at once if there are other funds.
    pub async fn wait(&self, request: Request) {
        if let Some((mut turn, go)) = self.pass_or_queue(request) {
            // The sender leaves the queue only to be used, or with `turn`.
            let _ = go.await;
            turn.taken = true;
        }
    }

    #[cold]
    fn pass_or_queue(&self, request: Request) -> Option<(Turn<'_>, oneshot::Receiver<()>)> {
        let mut scheduler = self.scheduler.lock();
        if scheduler.pass(&self.buckets, request) {
            return None;
        }
        if !scheduler.has_waiters_in(request.priority()) {
            self.reschedule.notify_one();
        }
        if !scheduler.is_known_to_wait() {
            self.began_to_wait.notify_one();
        }
        let (go, gone) = oneshot::channel();
        Some((Turn { admission: self, ticket: scheduler.queue(request, go), taken: false }, gone))
    }

    /// Lets waiters through as funds are earned, for ever.
    pub async fn pace(&self) {
        loop {
            let seconds = self.scheduler.lock().seconds_until_next_turn();
            match seconds.map(|seconds| Duration::from_secs_f64(seconds.clamp(SLEEP_SECONDS.0, SLEEP_SECONDS.1))) {
                Some(sleep) => drop(tokio::time::timeout(sleep, self.reschedule.notified()).await),
                None => self.reschedule.notified().await,
            }
        }
    }

    pub fn set_terms(&self, terms: Terms) {
        self.scheduler.lock().set_terms(&self.buckets, terms);
        self.reschedule.notify_one();
    }

    pub fn fall_back_to_steady(&self) {
        let terms = self.scheduler.lock().terms();
        self.set_terms(Terms { rates: terms.steady, ..terms });
    }

    /// Starts the usage from zero, for an agent that has seen none of it.
    pub fn reset_usage(&self) {
        self.scheduler.lock().reset_usage(&self.buckets);
    }

    pub fn report(&self) -> Usage {
        self.scheduler.lock().report(&self.buckets)
    }

    pub fn last_report(&self) -> Usage {
        self.scheduler.lock().last_report(&self.buckets)
    }
}

/// A place in a queue. Dropping it counts the request if it went ahead, and cancels it otherwise.
struct Turn<'a> {
    admission: &'a Admission,
    ticket: Ticket,
    taken: bool,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut scheduler = self.admission.scheduler.lock();
        if self.taken {
            scheduler.take(&self.ticket);
        } else {
            scheduler.cancel(&self.ticket);
            self.admission.reschedule.notify_one();
        }
    }
}
