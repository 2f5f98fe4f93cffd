//! A queue that a thread can wait on with `poll`, beside its other descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};

use rustix::event::{EventfdFlags, eventfd};

pub struct Sender<T> {
    queue: mpsc::Sender<T>,
    wakeup: Arc<OwnedFd>,
}

pub struct Receiver<T> {
    queue: mpsc::Receiver<T>,
    wakeup: Arc<OwnedFd>,
}

pub fn channel<T>() -> io::Result<(Sender<T>, Receiver<T>)> {
    let wakeup = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
    let (sender, receiver) = mpsc::channel();
    Ok((Sender { queue: sender, wakeup: Arc::clone(&wakeup) }, Receiver { queue: receiver, wakeup }))
}

impl<T> Sender<T> {
    /// Drops the message if the thread has gone.
    pub fn send(&self, message: T) {
        if self.queue.send(message).is_ok() {
            // This fails only if the counter is full, and then the receiver wakes anyway.
            let _ = rustix::io::write(&self.wakeup, &1_u64.to_ne_bytes());
        }
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), wakeup: Arc::clone(&self.wakeup) }
    }
}

impl<T> Receiver<T> {
    pub fn take(&self) -> Vec<T> {
        // The wakeup first: a message that comes in between then sets it again.
        let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
        self.queue.try_iter().collect()
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
