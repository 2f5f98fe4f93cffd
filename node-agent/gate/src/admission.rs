//! A gate's way in: a tab if it can, the books if it must, and a queue if they say so.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::Request;
use crate::books::{Books, Ticket, Usage};
use crate::tabs::Tabs;
use crate::terms::Terms;

/// A shorter sleep would spin until the timer's next millisecond, and a longer one could overflow.
const SLEEP_SECONDS: (f64, f64) = (1e-4, 1.0);

#[derive(Debug)]
pub struct Admission {
    tabs: Tabs,
    books: Mutex<Books>,
    /// Tells the pacer that its next deadline may have moved.
    reschedule: Notify,
    /// Signalled when a request waits, and the last report said that none did.
    pub began_to_wait: Notify,
}

impl Admission {
    pub fn new() -> Self {
        let tabs = Tabs::default();
        Self { books: Mutex::new(Books::new(&tabs)), tabs, reschedule: Notify::new(), began_to_wait: Notify::new() }
    }

    /// Admits the request if its tab covers it.
    #[inline]
    pub fn pass(&self, request: Request) -> bool {
        self.tabs.draw(request).is_some()
    }

    /// Admits a request that its tab did not cover, at once if there is other credit.
    pub async fn wait(&self, request: Request) {
        if let Some((mut turn, go)) = self.pass_or_queue(request) {
            // The sender leaves the queue only to be used, or with `turn`.
            let _ = go.await;
            turn.taken = true;
        }
    }

    #[cold]
    fn pass_or_queue(&self, request: Request) -> Option<(Turn<'_>, oneshot::Receiver<()>)> {
        let mut books = self.books.lock();
        if books.pass(&self.tabs, request) {
            return None;
        }
        if !books.has_waiters_in(request.lane()) {
            self.reschedule.notify_one();
        }
        if !books.is_known_to_wait() {
            self.began_to_wait.notify_one();
        }
        let (go, gone) = oneshot::channel();
        Some((Turn { admission: self, ticket: books.queue(request, go), taken: false }, gone))
    }

    /// Lets waiters through as credit is earned, for ever.
    pub async fn pace(&self) {
        loop {
            let seconds = self.books.lock().seconds_until_next_turn();
            match seconds.map(|seconds| Duration::from_secs_f64(seconds.clamp(SLEEP_SECONDS.0, SLEEP_SECONDS.1))) {
                Some(sleep) => drop(tokio::time::timeout(sleep, self.reschedule.notified()).await),
                None => self.reschedule.notified().await,
            }
        }
    }

    pub fn set_terms(&self, terms: Terms) {
        self.books.lock().set_terms(&self.tabs, terms);
        self.reschedule.notify_one();
    }

    pub fn fall_back_to_steady(&self) {
        let terms = self.books.lock().terms();
        self.set_terms(Terms { rates: terms.steady, ..terms });
    }

    /// Starts the usage from zero, for an agent that has seen none of it.
    pub fn reset_usage(&self) {
        self.books.lock().reset_usage(&self.tabs);
    }

    pub fn report(&self) -> Usage {
        self.books.lock().report(&self.tabs)
    }

    pub fn last_report(&self) -> Usage {
        self.books.lock().last_report(&self.tabs)
    }
}

/// A place in a queue. Dropping it settles the request, whether it went ahead or was cancelled.
struct Turn<'a> {
    admission: &'a Admission,
    ticket: Ticket,
    taken: bool,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut books = self.admission.books.lock();
        if self.taken {
            books.take(&self.ticket);
        } else {
            books.cancel(&self.ticket);
            self.admission.reschedule.notify_one();
        }
    }
}
