//! One tenant's credit, queues and usage.
//!
//! Whatever adds credit also lets through the waiters that it pays for, and a lane's tabs are emptied when it goes
//! into debt. So a lane with waiters has nothing to give, and a newcomer cannot overtake them.

use std::collections::BTreeMap;
use std::mem;
use std::time::Instant;

use iorm_core::cost::Quanta;
use tokio::sync::oneshot;

use crate::Request;
use crate::credit::{Amount, Credit, LANES, Lane};
use crate::tabs::{Stock, TABS, Tab, Tabs};
use crate::terms::Terms;

/// The part of a lane's balance that goes on one tab. The other classes need some too.
const TAB_PART: f64 = 1.0 / 3.0;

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
pub struct Books {
    terms: Terms,
    credit: Credit,
    earned_until: Instant,
    /// What was last put on each tab.
    stocked: [Stock; TABS],
    /// For each lane, by ticket number.
    queues: [BTreeMap<u64, Waiter>; 2],
    tickets: u64,
    usage: Usage,
    /// The latest request of each lane, which is the one that any debt is for.
    latest: [Tally; 2],
    reported: Usage,
}

impl Books {
    pub fn new(tabs: &Tabs) -> Self {
        let terms = Terms::ungoverned();
        tabs.set_model(&terms.model);
        Self {
            terms,
            credit: Credit::unlimited(),
            earned_until: Instant::now(),
            stocked: Default::default(),
            queues: Default::default(),
            tickets: 0,
            usage: Usage::default(),
            latest: Default::default(),
            reported: Usage::default(),
        }
    }

    /// Admits the request unless its lane is in debt, and stocks its tab for those that follow.
    pub fn pass(&mut self, tabs: &Tabs, request: Request) -> bool {
        let quanta = self.terms.model.quanta(request.direction(), request.bytes);
        let tab = Tab::of(request, quanta);
        self.settle(tabs, tab);
        let mut stock = Stock::MOST;
        if let Some(lane) = tab.lane() {
            self.advance();
            if !self.credit.is_open(lane) {
                return false;
            }
            self.credit.pay(lane, self.cost(quanta, request.bytes));
            self.latest[lane as usize] = Tally { quanta, bytes: request.bytes };
            if !self.credit.is_open(lane) {
                Tab::all().filter(|other| other.lane() == Some(lane)).for_each(|other| self.settle(tabs, other));
                stock = Stock::default();
            } else {
                let (balance, price) = (self.credit.balance(lane), self.terms.prices.of(tab.quanta(1)));
                stock = Stock::within(balance.quanta * TAB_PART / price, balance.bytes * TAB_PART);
                self.credit.set_aside(lane, self.value(tab, stock));
            }
        }
        self.usage.add(request.is_mirror(), quanta, request.bytes);
        self.stocked[tab.index()] = stock;
        tabs.replace(tab, stock);
        true
    }

    /// Queues a request that `pass` has just refused. It is paid for when `go` is sent.
    pub fn queue(&mut self, request: Request, go: oneshot::Sender<()>) -> Ticket {
        let quanta = self.terms.model.quanta(request.direction(), request.bytes);
        let cost = self.cost(quanta, request.bytes);
        self.tickets += 1;
        self.queues[request.lane() as usize].insert(self.tickets, Waiter { cost, go });
        self.usage.throttled = true;
        Ticket { number: self.tickets, request, quanta, cost }
    }

    /// Counts a request that has waited and now goes ahead.
    pub fn take(&mut self, ticket: &Ticket) {
        self.usage.add(false, ticket.quanta, ticket.request.bytes);
        self.latest[ticket.request.lane() as usize] = Tally { quanta: ticket.quanta, bytes: ticket.request.bytes };
    }

    /// Forgets a waiter, and gives its cost back if it has been paid.
    pub fn cancel(&mut self, ticket: &Ticket) {
        if self.queues[ticket.request.lane() as usize].remove(&ticket.number).is_none() {
            self.credit.refund(ticket.request.lane(), ticket.cost);
            self.release();
        }
    }

    /// Lets through those whose time has come. `None` if nobody is left.
    pub fn seconds_until_next_turn(&mut self) -> Option<f64> {
        self.advance();
        let waiting = LANES.into_iter().filter(|lane| self.has_waiters_in(*lane));
        waiting.map(|lane| self.credit.seconds_until_open(lane)).reduce(f64::min)
    }

    pub fn has_waiters_in(&self, lane: Lane) -> bool {
        !self.queues[lane as usize].is_empty()
    }

    /// Whether the agent has heard that requests wait, or is about to.
    pub fn is_known_to_wait(&self) -> bool {
        self.reported.throttled || self.usage.throttled
    }

    pub fn terms(&self) -> Terms {
        self.terms
    }

    pub fn set_terms(&mut self, tabs: &Tabs, terms: Terms) {
        self.settle_all(tabs);
        self.advance();
        self.terms = terms;
        tabs.set_model(&terms.model);
        self.credit.set_rates(terms.rates);
        self.release();
    }

    pub fn reset_usage(&mut self, tabs: &Tabs) {
        self.settle_all(tabs);
        (self.usage, self.reported, self.latest) = Default::default();
    }

    /// The usage so far. A request is reported as its debt is paid: in one lump it would be owed to the agent too, which
    /// forgives large debts and then hands out the credit that the silence seems to have saved.
    pub fn report(&mut self, tabs: &Tabs) -> Usage {
        self.settle_all(tabs);
        self.advance();
        let paid = LANES.into_iter().fold(self.usage.charged, |paid, lane| self.without_debt(paid, lane));
        self.reported = Usage {
            charged: paid.zip(self.reported.charged, u64::max),
            mirror: self.usage.mirror,
            throttled: mem::take(&mut self.usage.throttled) || LANES.into_iter().any(|lane| self.has_waiters_in(lane)),
        };
        self.reported
    }

    /// All the usage, paid for or not.
    pub fn last_report(&mut self, tabs: &Tabs) -> Usage {
        self.settle_all(tabs);
        self.usage
    }

    #[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "a part of a count, rounded down")]
    fn without_debt(&self, tally: Tally, lane: Lane) -> Tally {
        let (latest, balance) = (self.latest[lane as usize], self.credit.balance(lane));
        let cost = self.cost(latest.quanta, latest.bytes);
        let part = |balance: f64, cost: f64| if balance < 0.0 { (-balance / cost).min(1.0) } else { 0.0 };
        let unpaid = part(balance.quanta, cost.quanta).max(part(balance.bytes, cost.bytes));
        tally.zip(latest, |total, last| total.saturating_sub((last as f64 * unpaid) as u64))
    }

    fn settle_all(&mut self, tabs: &Tabs) {
        Tab::all().for_each(|tab| self.settle(tabs, tab));
    }

    /// Empties a tab: what is gone from it was used, and the rest returns to its lane.
    fn settle(&mut self, tabs: &Tabs, tab: Tab) {
        let (stocked, left) = (mem::take(&mut self.stocked[tab.index()]), tabs.replace(tab, Stock::default()));
        self.usage.add(tab.lane().is_none(), tab.quanta(stocked.quanta - left.quanta), stocked.bytes - left.bytes);
        if let Some(lane) = tab.lane() {
            self.credit.take_back(lane, self.value(tab, stocked), self.value(tab, left));
        }
    }

    fn value(&self, tab: Tab, stock: Stock) -> Amount {
        self.cost(tab.quanta(stock.quanta), stock.bytes)
    }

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
                // If the waiter is being dropped, it cancels its ticket next.
                let _ = waiter.go.send(());
            }
        }
    }
}
