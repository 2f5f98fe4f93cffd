//! Tests mostly sleep, so they run side by side. One with `alone` in its path gets the machine to itself.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use anyhow::{Context, Result};

static MACHINE: RwLock<()> = RwLock::new(());
/// One bit for each block of addresses that a rig has.
static BLOCKS: Mutex<u16> = Mutex::new(0);

thread_local! {
    static HELD: RefCell<Weak<Turn>> = const { RefCell::new(Weak::new()) };
}

/// A test's right to run. Every [`Rig`](crate::Rig) holds one.
#[derive(Debug)]
pub struct Turn {
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Turn {
    /// Waits for the calling test's turn, unless it has that already. The harness names each thread after its test.
    pub fn take() -> Rc<Self> {
        HELD.with_borrow_mut(|held| {
            held.upgrade().unwrap_or_else(|| {
                let thread = std::thread::current();
                let alone = thread.name().unwrap_or_default().split([':', '_']).any(|word| word == "alone");
                let turn = Rc::new(Self {
                    _shared: (!alone).then(|| MACHINE.read().unwrap_or_else(PoisonError::into_inner)),
                    _alone: alone.then(|| MACHINE.write().unwrap_or_else(PoisonError::into_inner)),
                });
                *held = Rc::downgrade(&turn);
                turn
            })
        })
    }
}

/// Sixteen last bytes of a loopback address, which no other rig of this process has.
#[derive(Debug)]
pub(crate) struct Hosts(u8);

impl Hosts {
    pub fn take() -> Result<Self> {
        let mut taken = BLOCKS.lock().unwrap_or_else(PoisonError::into_inner);
        let block = (0..15).find(|block| *taken & 1 << block == 0).context("at most 15 rigs can run at once")?;
        *taken |= 1 << block;
        Ok(Self(block))
    }

    pub fn of(&self, node: u8) -> u8 {
        self.0 * 16 + 1 + node
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        *BLOCKS.lock().unwrap_or_else(PoisonError::into_inner) &= !(1 << self.0);
    }
}
