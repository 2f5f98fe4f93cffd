//! One tenant's credit, queues and usage, behind one lock.
//!
//! The clock is read only when credit runs out or the agent speaks. Whoever reads it also lets through the waiters
//! that the new credit pays for, so a lane with waiters is always closed and a newcomer cannot overtake them.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use iorm_core::cost::Quanta;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::Request;
use crate::credit::{Amount, Credit, LANES, Lane};
use crate::terms::Terms;

const LONGEST_SLEEP_SECONDS: f64 = 1.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub quanta: Quanta,
    pub bytes: u64,
}

impl Tally {
    #[inline]
    fn add(&mut self, quanta: Quanta, bytes: u64) {
        self.quanta += quanta;
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub charged: Tally,
    pub mirror: Tally,
    /// Whether a request has waited since the last report.
    pub throttled: bool,
}

#[derive(Debug)]
pub struct Admission {
    books: Mutex<Books>,
    /// Tells the pacer that its next deadline may have moved.
    reschedule: Notify,
    /// Signalled when a request waits, and the last report said that none did.
    pub began_to_wait: Notify,
}

#[derive(Debug)]
struct Books {
    terms: Terms,
    credit: Credit,
    earned_until: Instant,
    /// For each lane, by ticket.
    queues: [BTreeMap<u64, Waiter>; 2],
    tickets: u64,
    usage: Usage,
    reported_throttled: bool,
}

#[derive(Debug)]
struct Waiter {
    cost: Amount,
    go: oneshot::Sender<()>,
}

impl Admission {
    pub fn new() -> Self {
        let books = Books {
            terms: Terms::ungoverned(),
            credit: Credit::unlimited(),
            earned_until: Instant::now(),
            queues: Default::default(),
            tickets: 0,
            usage: Usage::default(),
            reported_throttled: false,
        };
        Self { books: Mutex::new(books), reschedule: Notify::new(), began_to_wait: Notify::new() }
    }

    /// Admits the request if the credit already earned allows it.
    #[inline]
    pub fn pass(&self, request: Request) -> bool {
        self.books.lock().pass(request)
    }

    pub async fn wait(&self, request: Request) {
        if let Some((mut turn, go)) = self.join_queue(request) {
            // The sender leaves the queue only to be used, or with `turn`.
            let _ = go.await;
            turn.taken = true;
        }
    }

    /// `None` if the request need not wait after all.
    #[cold]
    fn join_queue(&self, request: Request) -> Option<(Turn<'_>, oneshot::Receiver<()>)> {
        let mut books = self.books.lock();
        books.advance();
        if books.pass(request) {
            return None;
        }
        let quanta = books.terms.model.quanta(request.direction, request.bytes);
        let cost = books.cost(quanta, request.bytes);
        let (go, gone) = oneshot::channel();
        books.tickets += 1;
        let ticket = books.tickets;
        let queue = &mut books.queues[request.lane as usize];
        if queue.is_empty() {
            self.reschedule.notify_one();
        }
        queue.insert(ticket, Waiter { cost, go });
        if !mem::replace(&mut books.usage.throttled, true) && !books.reported_throttled {
            self.began_to_wait.notify_one();
        }
        Some((Turn { admission: self, request, quanta, cost, ticket, taken: false }, gone))
    }

    /// Lets waiters through as credit is earned, for ever.
    pub async fn pace(&self) {
        loop {
            let sleep = self.books.lock().next_sleep();
            match sleep {
                Some(sleep) => drop(tokio::time::timeout(sleep, self.reschedule.notified()).await),
                None => self.reschedule.notified().await,
            }
        }
    }

    pub fn set_terms(&self, terms: Terms) {
        let mut books = self.books.lock();
        books.advance();
        books.terms = terms;
        books.credit.set_rates(terms.rates);
        books.release();
        if books.has_waiters() {
            self.reschedule.notify_one();
        }
    }

    pub fn fall_back_to_steady(&self) {
        let terms = self.books.lock().terms;
        self.set_terms(Terms { rates: terms.steady, ..terms });
    }

    /// Starts the usage from zero, for an agent that has seen none of it.
    pub fn reset_usage(&self) {
        self.books.lock().usage = Usage::default();
    }

    pub fn report(&self) -> Usage {
        let mut books = self.books.lock();
        let throttled = mem::take(&mut books.usage.throttled) || books.has_waiters();
        books.reported_throttled = throttled;
        Usage { throttled, ..books.usage }
    }
}

impl Books {
    #[inline]
    fn pass(&mut self, request: Request) -> bool {
        let quanta = self.terms.model.quanta(request.direction, request.bytes);
        if request.mirror {
            self.usage.mirror.add(quanta, request.bytes);
        } else if self.credit.is_open(request.lane) {
            self.credit.pay(request.lane, self.cost(quanta, request.bytes));
            self.usage.charged.add(quanta, request.bytes);
        } else {
            return false;
        }
        true
    }

    #[inline]
    fn cost(&self, quanta: Quanta, bytes: u64) -> Amount {
        Amount { quanta: self.terms.prices.of(quanta), bytes: bytes as f64 }
    }

    fn advance(&mut self) {
        let now = Instant::now();
        self.credit.earn((now - mem::replace(&mut self.earned_until, now)).as_secs_f64());
        self.release();
    }

    fn release(&mut self) {
        for lane in LANES {
            while self.credit.is_open(lane)
                && let Some((_, waiter)) = self.queues[lane as usize].pop_first()
            {
                self.credit.pay(lane, waiter.cost);
                // If the waiter is being dropped, its turn gives the cost back.
                let _ = waiter.go.send(());
            }
        }
    }

    fn next_sleep(&mut self) -> Option<Duration> {
        self.advance();
        let waiting = LANES.into_iter().filter(|lane| !self.queues[*lane as usize].is_empty());
        let seconds = waiting.map(|lane: Lane| self.credit.seconds_until_open(lane)).reduce(f64::min)?;
        // A sleep of zero would spin until the timer's next millisecond.
        Some(Duration::from_secs_f64(seconds.clamp(1e-4, LONGEST_SLEEP_SECONDS)))
    }

    fn has_waiters(&self) -> bool {
        self.queues.iter().any(|queue| !queue.is_empty())
    }
}

/// A place in a queue. Dropping it settles the request, whether it went ahead or was cancelled.
struct Turn<'a> {
    admission: &'a Admission,
    request: Request,
    quanta: Quanta,
    cost: Amount,
    ticket: u64,
    taken: bool,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut books = self.admission.books.lock();
        if self.taken {
            books.usage.charged.add(self.quanta, self.request.bytes);
        } else if books.queues[self.request.lane as usize].remove(&self.ticket).is_none() {
            books.credit.refund(self.request.lane, self.cost);
            books.release();
            self.admission.reschedule.notify_one();
        }
    }
}
