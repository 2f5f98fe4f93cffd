//! A queue that a thread can wait on with `poll`, beside its other descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};

use rustix::event::{EventfdFlags, eventfd};

pub struct Sender<T> {
    queue: mpsc::Sender<T>,
    bell: Arc<OwnedFd>,
}

pub struct Mailbox<T> {
    queue: mpsc::Receiver<T>,
    bell: Arc<OwnedFd>,
}

pub fn mailbox<T>() -> io::Result<(Sender<T>, Mailbox<T>)> {
    let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let (sender, receiver) = mpsc::channel();
    Ok((Sender { queue: sender, bell: Arc::clone(&bell) }, Mailbox { queue: receiver, bell }))
}

impl<T> Sender<T> {
    /// Drops the message if the thread has gone.
    pub fn send(&self, message: T) {
        if self.queue.send(message).is_ok() {
            // This fails only if the counter is full, and then the bell rings already.
            let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), bell: Arc::clone(&self.bell) }
    }
}

impl<T> Mailbox<T> {
    pub fn take(&self) -> Vec<T> {
        // The bell first: a message that comes in between then rings it again.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.queue.try_iter().collect()
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
