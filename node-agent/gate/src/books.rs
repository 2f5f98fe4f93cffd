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

impl Usage {
    fn add(&mut self, mirror: bool, quanta: Quanta, bytes: u64) {
        let tally = if mirror { &mut self.mirror } else { &mut self.charged };
        *tally = Tally { quanta: tally.quanta + quanta, bytes: tally.bytes.saturating_add(bytes) };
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
    reported_throttled: bool,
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
            reported_throttled: false,
        }
    }

    /// Admits the request unless its lane is in debt, and stocks its tab for those that follow.
    pub fn pass(&mut self, tabs: &Tabs, request: Request) -> bool {
        let quanta = self.terms.model.quanta(request.direction, request.bytes);
        let tab = Tab::of(request, quanta);
        self.settle(tabs, tab);
        let mut stock = Stock::MOST;
        if let Some(lane) = tab.lane() {
            self.advance();
            if !self.credit.is_open(lane) {
                return false;
            }
            self.credit.pay(lane, self.cost(quanta, request.bytes));
            if !self.credit.is_open(lane) {
                Tab::all().filter(|other| other.lane() == Some(lane)).for_each(|other| self.settle(tabs, other));
                stock = Stock::default();
            } else {
                let (balance, price) = (self.credit.balance(lane), self.terms.prices.of(tab.quanta(1)));
                stock = Stock::within(balance.quanta * TAB_PART / price, balance.bytes * TAB_PART);
                self.credit.set_aside(lane, self.value(tab, stock));
            }
        }
        self.usage.add(request.mirror, quanta, request.bytes);
        self.stocked[tab.index()] = stock;
        tabs.replace(tab, stock);
        true
    }

    /// Queues a request that `pass` has just refused. It is paid for when `go` is sent.
    pub fn queue(&mut self, request: Request, go: oneshot::Sender<()>) -> Ticket {
        let quanta = self.terms.model.quanta(request.direction, request.bytes);
        let cost = self.cost(quanta, request.bytes);
        self.tickets += 1;
        self.queues[request.lane as usize].insert(self.tickets, Waiter { cost, go });
        self.usage.throttled = true;
        Ticket { number: self.tickets, request, quanta, cost }
    }

    /// Counts a request that has waited and now goes ahead.
    pub fn take(&mut self, ticket: &Ticket) {
        self.usage.add(false, ticket.quanta, ticket.request.bytes);
    }

    /// Forgets a waiter, and gives its cost back if it has been paid.
    pub fn cancel(&mut self, ticket: &Ticket) {
        if self.queues[ticket.request.lane as usize].remove(&ticket.number).is_none() {
            self.credit.refund(ticket.request.lane, ticket.cost);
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
        self.reported_throttled || self.usage.throttled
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
        self.usage = Usage::default();
    }

    pub fn report(&mut self, tabs: &Tabs) -> Usage {
        self.settle_all(tabs);
        self.reported_throttled =
            mem::take(&mut self.usage.throttled) || LANES.into_iter().any(|lane| self.has_waiters_in(lane));
        Usage { throttled: self.reported_throttled, ..self.usage }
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
