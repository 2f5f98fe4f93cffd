//! An eBPF array in this process's memory, so that reading it takes no system call. aya does not offer that.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::AtomicU64;
use std::{io, ptr};

/// The memory of an array, which the kernel changes only a whole word at a time.
#[derive(Debug)]
pub struct Mapping {
    address: usize,
    words: usize,
}

impl Mapping {
    /// Maps the first `words` of an array with the flag `BPF_F_MMAPABLE`. The kernel refuses more than there are.
    pub fn new(array: BorrowedFd<'_>, words: usize) -> io::Result<Self> {
        let (bytes, protection) = (words * size_of::<u64>(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, libc::MAP_SHARED, array.as_raw_fd(), 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { address: start.expose_provenance(), words })
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, has this length, and lasts until `self` is dropped.
        unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.words) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows it any more.
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.address), self.words * size_of::<u64>()) };
    }
}
