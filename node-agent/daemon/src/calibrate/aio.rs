//! A queue of direct requests on one file, through Linux AIO.
//!
//! Blocking threads cannot keep a fast disk busy, and container runtimes forbid io_uring.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;

use iorm_core::cost::Direction;
use rand::RngExt;

/// Direct I/O needs buffers, sizes and offsets aligned to the disk's logical block, which is at most this.
pub const ALIGNMENT: usize = 4096;

/// `struct iocb`. The two fields whose order depends on endianness are both zero.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Control {
    data: u64,
    key_and_flags: u64,
    opcode: u16,
    priority: i16,
    descriptor: i32,
    buffer: u64,
    length: u64,
    offset: u64,
    unused: [u64; 2],
}

/// `struct io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Event {
    data: u64,
    control: u64,
    result: i64,
    unused: i64,
}

pub struct Queue<'a> {
    context: libc::c_ulong,
    file: &'a File,
    direction: Direction,
    size: usize,
    /// One buffer for each request that may be in flight. Only the kernel touches it after `new`.
    memory: Vec<u8>,
    idle: Vec<u64>,
    events: Vec<Event>,
}

impl<'a> Queue<'a> {
    /// A queue of up to `depth` requests of `size` bytes. What it writes is random, so that it does not compress.
    pub fn new(file: &'a File, direction: Direction, size: usize, depth: usize) -> io::Result<Self> {
        let mut memory = vec![0; size * depth + ALIGNMENT];
        if direction == Direction::Write {
            rand::make_rng::<rand::rngs::SmallRng>().fill(memory.as_mut_slice());
        }
        let mut context: libc::c_ulong = 0;
        // SAFETY: the kernel writes one context to the pointer.
        check(unsafe { libc::syscall(libc::SYS_io_setup, depth, &raw mut context) })?;
        let (idle, events) = ((0..depth as u64).collect(), vec![Event::default(); depth]);
        Ok(Self { context, file, direction, size, memory, idle, events })
    }

    /// Fills the queue from `offsets`, waits for a completion, and returns how many there were. Zero means that the
    /// offsets have run out and nothing is in flight.
    pub fn turn(&mut self, offsets: &mut impl Iterator<Item = u64>) -> io::Result<u64> {
        while let Some(&slot) = self.idle.last()
            && let Some(offset) = offsets.next()
        {
            self.submit(slot, offset)?;
            self.idle.pop();
        }
        if self.idle.len() == self.events.len() {
            return Ok(0);
        }
        let count = loop {
            let (room, events, forever) = (self.events.len(), self.events.as_mut_ptr(), ptr::null::<libc::timespec>());
            // SAFETY: the kernel writes at most `room` events.
            match check(unsafe { libc::syscall(libc::SYS_io_getevents, self.context, 1_usize, room, events, forever) })
            {
                Ok(0) => {}
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        for event in &self.events[..count] {
            match usize::try_from(event.result) {
                Ok(size) if size == self.size => self.idle.push(event.data),
                Ok(size) => return Err(io::Error::other(format!("a request moved {size} of {} bytes", self.size))),
                Err(_) => return Err(io::Error::from_raw_os_error(i32::try_from(-event.result).unwrap_or(libc::EIO))),
            }
        }
        Ok(count as u64)
    }

    fn submit(&mut self, slot: u64, offset: u64) -> io::Result<()> {
        let first = self.memory.as_mut_ptr().expose_provenance().next_multiple_of(ALIGNMENT) as u64;
        let mut control = Control {
            data: slot,
            opcode: u16::from(self.direction == Direction::Write),
            descriptor: self.file.as_raw_fd(),
            buffer: first + slot * self.size as u64,
            length: self.size as u64,
            offset,
            ..Control::default()
        };
        let list = [&raw mut control];
        // SAFETY: the kernel copies the control block during the call. The buffer lies within `memory`, belongs to
        // this slot alone, and outlives the request because `drop` waits for it.
        check(unsafe { libc::syscall(libc::SYS_io_submit, self.context, list.len(), list.as_ptr()) }).map(drop)
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        // SAFETY: the context is this queue's own. The call returns once no request uses `memory`.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.context) };
    }
}

fn check(result: libc::c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
