//! A thread for work that can block, and so must stay out of the control loop.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;

/// Each message replaces the last, and is repeated, so a thread that is stuck need not keep more than these.
const BACKLOG: usize = 4;

pub struct Worker<T> {
    sender: SyncSender<T>,
    thread: JoinHandle<()>,
}

impl<T: Send + 'static> Worker<T> {
    /// `work` must return when its channel closes.
    pub fn spawn(name: &str, work: impl FnOnce(Receiver<T>) + Send + 'static) -> io::Result<Self> {
        let (sender, receiver) = mpsc::sync_channel(BACKLOG);
        Ok(Self { sender, thread: std::thread::Builder::new().name(name.into()).spawn(move || work(receiver))? })
    }

    /// Never waits. Returns false if the message was dropped.
    pub fn offer(&self, message: T) -> bool {
        self.sender.try_send(message).is_ok()
    }

    /// Waits until the thread has dealt with one last message, and has ended.
    pub fn finish(self, message: T) {
        // A thread that has panicked has said so.
        let _ = self.sender.send(message);
        drop(self.sender);
        let _ = self.thread.join();
    }
}
