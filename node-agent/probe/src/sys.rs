//! The five `bpf(2)` commands that the probe uses, and the mapping of its counters.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr;
use std::sync::atomic::AtomicU64;

const MAP_CREATE: u32 = 0;
const MAP_UPDATE_ELEM: u32 = 2;
const MAP_DELETE_ELEM: u32 = 3;
const PROG_LOAD: u32 = 5;
const RAW_TRACEPOINT_OPEN: u32 = 17;

const MAP_TYPE_HASH: u32 = 1;
const MAP_TYPE_ARRAY: u32 = 2;
const F_MMAPABLE: u32 = 1 << 10;
const PROG_TYPE_TRACING: u32 = 26;
const TRACE_RAW_TP: u32 = 23;

/// `union bpf_attr`, filled in by byte offset. The kernel wants every unused byte to be zero.
struct Attributes([u8; 112]);

impl Attributes {
    fn new() -> Self {
        Self([0; 112])
    }

    fn bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
        self
    }

    fn number(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_ne_bytes())
    }

    fn length(self, offset: usize, value: usize) -> Self {
        self.number(offset, u32::try_from(value).unwrap_or(u32::MAX))
    }

    fn descriptor(self, offset: usize, fd: BorrowedFd<'_>) -> Self {
        self.bytes(offset, &fd.as_raw_fd().to_ne_bytes())
    }

    fn pointer<T>(self, offset: usize, pointer: *const T) -> Self {
        self.bytes(offset, &(pointer.expose_provenance() as u64).to_ne_bytes())
    }

    /// # Safety
    ///
    /// Every pointer must be valid for what `command` does with it.
    unsafe fn call(mut self, command: u32) -> io::Result<i32> {
        // SAFETY: the buffer has the length given, and the caller vouches for the pointers in it.
        let result = unsafe { libc::syscall(libc::SYS_bpf, command, self.0.as_mut_ptr(), self.0.len()) };
        i32::try_from(result).ok().filter(|result| *result >= 0).ok_or_else(io::Error::last_os_error)
    }

    /// # Safety
    ///
    /// As for `call`, and `command` must return a new descriptor.
    unsafe fn open(self, command: u32) -> io::Result<OwnedFd> {
        // SAFETY: the caller vouches for the call, and nothing else owns a new descriptor.
        unsafe { self.call(command).map(|fd| OwnedFd::from_raw_fd(fd)) }
    }
}

/// A map whose keys and values are `repr(C)` types without padding.
#[derive(Debug)]
pub struct Map<K, V> {
    fd: OwnedFd,
    entries: u32,
    types: PhantomData<(K, V)>,
}

impl<K, V> Map<K, V> {
    pub fn hash(name: &CStr, entries: u32) -> io::Result<Self> {
        Self::create(MAP_TYPE_HASH, name, entries, 0)
    }

    fn create(kind: u32, name: &CStr, entries: u32, flags: u32) -> io::Result<Self> {
        let attributes = Attributes::new()
            .number(0, kind)
            .length(4, size_of::<K>())
            .length(8, size_of::<V>())
            .number(12, entries)
            .number(16, flags)
            .bytes(28, name.to_bytes());
        // SAFETY: there are no pointers, and the command returns a descriptor.
        Ok(Self { fd: unsafe { attributes.open(MAP_CREATE) }?, entries, types: PhantomData })
    }

    pub fn insert(&self, key: &K, value: &V) -> io::Result<()> {
        let attributes = Attributes::new().descriptor(0, self.fd()).pointer(8, key).pointer(16, value);
        // SAFETY: the kernel reads one key and one value, of the sizes that the map was created with.
        unsafe { attributes.call(MAP_UPDATE_ELEM) }.map(drop)
    }

    pub fn remove(&self, key: &K) -> io::Result<()> {
        // SAFETY: the kernel reads one key, of the size that the map was created with.
        unsafe { Attributes::new().descriptor(0, self.fd()).pointer(8, key).call(MAP_DELETE_ELEM) }.map(drop)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl<V> Map<u32, V> {
    pub fn array(name: &CStr, entries: u32) -> io::Result<Self> {
        Self::create(MAP_TYPE_ARRAY, name, entries, F_MMAPABLE)
    }

    /// Maps the whole array into this process.
    pub fn share(&self) -> io::Result<Shared> {
        let bytes = self.entries as usize * size_of::<V>();
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, self.fd.as_raw_fd());
        // SAFETY: the kernel chooses the address, so no existing memory is affected.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, protection, libc::MAP_SHARED, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Shared { address: start.expose_provenance(), bytes })
    }
}

/// An array's memory, which the kernel changes only by atomic additions.
#[derive(Debug)]
pub struct Shared {
    address: usize,
    bytes: usize,
}

impl Shared {
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned to a page, has this length, and lasts until `self` is dropped.
        unsafe { std::slice::from_raw_parts(ptr::with_exposed_provenance(self.address), self.bytes / 8) }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `share` made, and nothing borrows it any more.
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.address), self.bytes) };
    }
}

/// Loads the program and attaches it to the tracepoint, until the returned descriptor is closed.
pub fn attach(code: &[u8], tracepoint: u32) -> io::Result<OwnedFd> {
    let load = |log: &mut [u8]| {
        let mut attributes = Attributes::new()
            .number(0, PROG_TYPE_TRACING)
            .length(4, code.len() / 8)
            .pointer(8, code.as_ptr())
            .pointer(16, c"GPL".as_ptr())
            .bytes(48, b"iorm_count")
            .number(68, TRACE_RAW_TP)
            .number(108, tracepoint);
        if !log.is_empty() {
            attributes = attributes.number(24, 1).length(28, log.len()).pointer(32, log.as_mut_ptr());
        }
        // SAFETY: the code and the log have the lengths given, the licence ends in NUL, and a descriptor results.
        unsafe { attributes.open(PROG_LOAD) }
    };
    let program = load(&mut []).or_else(|error| {
        let mut log = vec![0; 64 << 10];
        load(&mut log).map_err(|_| with_verdict(error, &log))
    })?;
    // SAFETY: there are no pointers, and the command returns a descriptor.
    unsafe { Attributes::new().descriptor(8, program.as_fd()).open(RAW_TRACEPOINT_OPEN) }
}

/// Replaces an error number by the verifier's complaint, if it made one.
fn with_verdict(error: io::Error, log: &[u8]) -> io::Error {
    let log = CStr::from_bytes_until_nul(log).unwrap_or_default().to_string_lossy();
    match log.lines().rfind(|line| !line.starts_with("processed ")) {
        Some(verdict) => io::Error::other(format!("the verifier says: {verdict}")),
        None => error,
    }
}
