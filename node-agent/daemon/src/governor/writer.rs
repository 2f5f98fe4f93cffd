//! Writes limits on other threads, because a write blocks for as long as its device's queue is frozen.
//!
//! Writes for one device run in order. One thread serves all devices, and another starts only while that one is stuck.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use iorm_linux::DeviceNumber;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::warn;

/// A write that has taken this long no longer holds up those for other devices.
pub const SLOW: Duration = Duration::from_millis(4);
/// A device whose write has taken this long counts as frozen, and nobody waits for it.
const FROZEN: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    jobs: VecDeque<(DeviceNumber, Job)>,
    /// Since when each device's write has run.
    running: BTreeMap<DeviceNumber, Instant>,
    /// The threads that run no write.
    free_threads: usize,
}

impl State {
    fn next_job(&self) -> Option<usize> {
        self.jobs.iter().position(|(device, _)| !self.running.contains_key(device))
    }

    fn is_frozen(&self, device: DeviceNumber) -> bool {
        self.running.get(&device).is_some_and(|since| since.elapsed() > FROZEN)
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
pub struct Writer(Arc<Shared>);

/// The outcome of a write, once it is there.
pub struct Pending<T>(Arc<Mutex<Option<T>>>);

impl<T> Pending<T> {
    pub fn take(&self) -> Option<T> {
        self.0.lock().take()
    }

    pub fn is_running(&self) -> bool {
        self.0.lock().is_none()
    }
}

impl Writer {
    /// Queues a write. It starts at the next [`dispatch`](Self::dispatch).
    pub fn submit<T: Send + 'static>(
        &self,
        device: DeviceNumber,
        write: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let outcome = Arc::new(Mutex::new(None));
        let pending = Pending(outcome.clone());
        let job = move || {
            let result = write();
            *outcome.lock() = Some(result);
        };
        self.0.state.lock().jobs.push_back((device, Box::new(job)));
        pending
    }

    /// Gets the queued writes going. Returns true if it should be called again after [`SLOW`], in case one sticks.
    pub fn dispatch(&self) -> bool {
        let mut state = self.0.state.lock();
        if state.next_job().is_none() {
            return false;
        }
        if state.free_threads > 0 {
            drop(state);
            self.0.work.notify_one();
        } else if state.running.values().all(|since| since.elapsed() >= SLOW) {
            let shared = self.0.clone();
            match std::thread::Builder::new().name("limits".into()).spawn(move || serve(&shared)) {
                Ok(_) => state.free_threads += 1,
                Err(error) => warn!(%error, "cannot start a thread to write limits; trying again"),
            }
        }
        true
    }

    /// Whether every write has ended, but for those on frozen devices.
    pub fn is_settled(&self) -> bool {
        let state = self.0.state.lock();
        state.jobs.iter().map(|(device, _)| device).chain(state.running.keys()).all(|device| state.is_frozen(*device))
    }

    /// Whether a write for `device` has not ended yet.
    pub fn is_busy(&self, device: DeviceNumber) -> bool {
        let state = self.0.state.lock();
        state.running.contains_key(&device) || state.jobs.iter().any(|(queued, _)| *queued == device)
    }

    pub fn is_frozen(&self, device: DeviceNumber) -> bool {
        self.0.state.lock().is_frozen(device)
    }

    pub fn frozen_devices(&self) -> Vec<DeviceNumber> {
        let state = self.0.state.lock();
        state.running.keys().copied().filter(|device| state.is_frozen(*device)).collect()
    }
}

fn serve(shared: &Shared) {
    let mut state = shared.state.lock();
    loop {
        if let Some((device, job)) = state.next_job().and_then(|index| state.jobs.remove(index)) {
            state.free_threads -= 1;
            state.running.insert(device, Instant::now());
            MutexGuard::unlocked(&mut state, job);
            state.running.remove(&device);
            state.free_threads += 1;
        } else if state.free_threads > 1 {
            state.free_threads -= 1;
            return;
        } else {
            shared.work.wait(&mut state);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn run_until(writer: &Writer, mut done: impl FnMut() -> bool) {
        let deadline = Instant::now() + Duration::from_secs(20);
        while !done() {
            assert!(Instant::now() < deadline, "a write never ended");
            writer.dispatch();
            std::thread::sleep(SLOW);
        }
    }

    #[test]
    fn a_stuck_write_holds_up_its_own_device_and_no_other() {
        let (writer, [frozen, healthy]) = (Writer::default(), ["7:0", "7:1"].map(|text| text.parse().unwrap()));
        let (thaw, thawed) = mpsc::channel::<()>();
        let stuck = writer.submit(frozen, move || thawed.recv());
        let (behind, other) = (writer.submit(frozen, Instant::now), writer.submit(healthy, || ()));
        run_until(&writer, || writer.is_settled());
        assert_eq!([stuck.is_running(), behind.is_running(), other.is_running()], [true, true, false]);
        assert_eq!(writer.frozen_devices(), [frozen]);

        let thawed_at = Instant::now();
        thaw.send(()).unwrap();
        run_until(&writer, || !writer.is_busy(frozen));
        assert!(behind.take().unwrap() > thawed_at);
    }
}
