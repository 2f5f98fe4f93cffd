//! Decides, under a lock, on the requests that no token bucket covers. It holds one tenant's funds, queues and usage.
//!
//! Whatever adds funds also lets through the waiters that they pay for, and the buckets of a priority are drained when
//! it is overdrawn. A priority with waiters therefore has no tokens, and a new request cannot overtake them.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use iorm_core::cost::Quanta;
use tokio::sync::oneshot;

use crate::Request;
use crate::buckets::{BUCKETS, Bucket, Buckets, Tokens};
use crate::funds::{Amount, Funds, PRIORITIES, Priority};
use crate::terms::Terms;

/// The part of a priority's balance that goes into one bucket. The other classes need some too.
const BUCKET_PART: f64 = 1.0 / 3.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub quanta: Quanta,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub charged: Tally,
    pub mirror: Tally,
    /// Whether a request has waited since the last report.
    pub throttled: bool,
}

impl Tally {
    /// Combines two tallies, field by field.
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        let quanta = Quanta {
            small_read: combine(self.quanta.small_read, other.quanta.small_read),
            small_write: combine(self.quanta.small_write, other.quanta.small_write),
            large: combine(self.quanta.large, other.quanta.large),
        };
        Self { quanta, bytes: combine(self.bytes, other.bytes) }
    }
}

impl Usage {
    fn add(&mut self, mirror: bool, quanta: Quanta, bytes: u64) {
        let tally = if mirror { &mut self.mirror } else { &mut self.charged };
        *tally = tally.zip(Tally { quanta, bytes }, u64::saturating_add);
    }
}

/// A request that has joined a queue.
#[derive(Debug)]
pub struct Ticket {
    number: u64,
    request: Request,
    quanta: Quanta,
    cost: Amount,
}

#[derive(Debug)]
struct Waiter {
    cost: Amount,
    go: oneshot::Sender<()>,
}

#[derive(Debug)]
pub struct Scheduler {
    terms: Terms,
    funds: Funds,
    earned_until: Instant,
    /// What was last put into each bucket.
    filled: [Tokens; BUCKETS],
    /// For each priority, by ticket number.
    queues: [BTreeMap<u64, Waiter>; 2],
    tickets: u64,
    usage: Usage,
    /// The latest request of each priority, which is the one that any overdraft is for.
    latest: [Tally; 2],
    reported: Usage,
}

impl Scheduler {
    pub fn new(buckets: &Buckets) -> Self {
        let terms = Terms::ungoverned();
        buckets.set_model(&terms.model);
        Self {
            terms,
            funds: Funds::unlimited(),
            earned_until: Instant::now(),
            filled: Default::default(),
            queues: Default::default(),
            tickets: 0,
            usage: Usage::default(),
            latest: Default::default(),
            reported: Usage::default(),
        }
    }

    /// Admits the request unless its priority is overdrawn, and fills its bucket for those that follow.
    pub fn pass(&mut self, buckets: &Buckets, request: Request) -> bool {
        let quanta = self.terms.model.quanta(request.direction(), request.bytes);
        let bucket = Bucket::of(request, quanta);
        self.drain(buckets, bucket);
        let mut tokens = Tokens::MOST;
        if let Some(priority) = bucket.priority() {
            self.advance();
            if !self.funds.is_open(priority) {
                return false;
            }
            self.funds.pay(priority, self.cost(quanta, request.bytes));
            self.latest[priority as usize] = Tally { quanta, bytes: request.bytes };
            if !self.funds.is_open(priority) {
                Bucket::all()
                    .filter(|other| other.priority() == Some(priority))
                    .for_each(|other| self.drain(buckets, other));
                tokens = Tokens::default();
            } else {
                let (balance, price) = (self.funds.balance(priority), self.terms.prices.of(bucket.quanta(1)));
                tokens = Tokens::within(balance.quanta * BUCKET_PART / price, balance.bytes * BUCKET_PART);
                self.funds.set_aside(priority, self.value(bucket, tokens));
            }
        }
        self.usage.add(request.is_mirror(), quanta, request.bytes);
        self.filled[bucket.index()] = tokens;
        buckets.replace(bucket, tokens);
        true
    }

    /// Queues a request that `pass` has just refused. It is paid for when `go` is sent.
    pub fn queue(&mut self, request: Request, go: oneshot::Sender<()>) -> Ticket {
        let quanta = self.terms.model.quanta(request.direction(), request.bytes);
        let cost = self.cost(quanta, request.bytes);
        self.tickets += 1;
        self.queues[request.priority() as usize].insert(self.tickets, Waiter { cost, go });
        self.usage.throttled = true;
        Ticket { number: self.tickets, request, quanta, cost }
    }

    /// Counts a request that has waited and now goes ahead.
    pub fn take(&mut self, ticket: &Ticket) {
        self.usage.add(false, ticket.quanta, ticket.request.bytes);
        self.latest[ticket.request.priority() as usize] = Tally { quanta: ticket.quanta, bytes: ticket.request.bytes };
    }

    /// Forgets a waiter, and gives its cost back if it has been paid.
    pub fn cancel(&mut self, ticket: &Ticket) {
        if self.queues[ticket.request.priority() as usize].remove(&ticket.number).is_none() {
            self.funds.refund(ticket.request.priority(), ticket.cost);
            self.release();
        }
    }

    /// Lets through those whose time has come. `None` if nobody is left.
    pub fn seconds_until_next_turn(&mut self) -> Option<f64> {
        self.advance();
        let waiting = PRIORITIES.into_iter().filter(|priority| self.has_waiters_in(*priority));
        waiting.map(|priority| self.funds.seconds_until_open(priority)).reduce(f64::min)
    }

    pub fn has_waiters_in(&self, priority: Priority) -> bool {
        !self.queues[priority as usize].is_empty()
    }

    /// Whether the agent has heard that requests wait, or is about to.
    pub fn is_known_to_wait(&self) -> bool {
        self.reported.throttled || self.usage.throttled
    }

    pub fn terms(&self) -> Terms {
        self.terms
    }

    pub fn set_terms(&mut self, buckets: &Buckets, terms: Terms) {
        self.drain_all(buckets);
        self.advance();
        self.terms = terms;
        buckets.set_model(&terms.model);
        self.funds.set_rates(terms.rates);
        self.release();
    }

    pub fn reset_usage(&mut self, buckets: &Buckets) {
        self.drain_all(buckets);
        (self.usage, self.reported, self.latest) = Default::default();
    }

    /// The usage so far. A request is reported as its overdraft is paid: in one lump it would be a debt at the agent, which
    /// forgives large debts and then hands out the credit that the silence seems to have saved.
    pub fn report(&mut self, buckets: &Buckets) -> Usage {
        self.drain_all(buckets);
        self.advance();
        let paid =
            PRIORITIES.into_iter().fold(self.usage.charged, |paid, priority| self.without_overdraft(paid, priority));
        self.reported = Usage {
            charged: paid.zip(self.reported.charged, u64::max),
            mirror: self.usage.mirror,
            throttled: mem::take(&mut self.usage.throttled)
                || PRIORITIES.into_iter().any(|priority| self.has_waiters_in(priority)),
        };
        self.reported
    }

    /// All the usage, paid for or not.
    pub fn last_report(&mut self, buckets: &Buckets) -> Usage {
        self.drain_all(buckets);
        self.usage
    }

    #[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a part of a count, rounded down")]
    fn without_overdraft(&self, tally: Tally, priority: Priority) -> Tally {
        let (latest, balance) = (self.latest[priority as usize], self.funds.balance(priority));
        let cost = self.cost(latest.quanta, latest.bytes);
        let part = |balance: f64, cost: f64| if balance < 0.0 { (-balance / cost).min(1.0) } else { 0.0 };
        let unpaid = part(balance.quanta, cost.quanta).max(part(balance.bytes, cost.bytes));
        tally.zip(latest, |total, last| total.saturating_sub((last as f64 * unpaid) as u64))
    }

    fn drain_all(&mut self, buckets: &Buckets) {
        Bucket::all().for_each(|bucket| self.drain(buckets, bucket));
    }

    /// Empties a bucket: what is gone from it was used, and the rest returns to its priority.
    fn drain(&mut self, buckets: &Buckets, bucket: Bucket) {
        let (filled, left) = (mem::take(&mut self.filled[bucket.index()]), buckets.replace(bucket, Tokens::default()));
        self.usage.add(
            bucket.priority().is_none(),
            bucket.quanta(filled.quanta - left.quanta),
            filled.bytes - left.bytes,
        );
        if let Some(priority) = bucket.priority() {
            self.funds.take_back(priority, self.value(bucket, filled), self.value(bucket, left));
        }
    }

    fn value(&self, bucket: Bucket, tokens: Tokens) -> Amount {
        self.cost(bucket.quanta(tokens.quanta), tokens.bytes)
    }

    fn cost(&self, quanta: Quanta, bytes: u64) -> Amount {
        Amount { quanta: self.terms.prices.of(quanta), bytes: bytes as f64 }
    }

    fn advance(&mut self) {
        let now = Instant::now();
        self.funds.earn((now - mem::replace(&mut self.earned_until, now)).as_secs_f64());
        self.release();
    }

    fn release(&mut self) {
        for priority in PRIORITIES {
            while self.funds.is_open(priority)
                && let Some((_, waiter)) = self.queues[priority as usize].pop_first()
            {
                self.funds.pay(priority, waiter.cost);
                // If the waiter is being dropped, it cancels its ticket next.
                let _ = waiter.go.send(());
            }
        }
    }
}
