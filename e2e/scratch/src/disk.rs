//! Loop devices in memory, and the counters of any disk.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use iorm_linux::DeviceNumber;
use iorm_linux::disk::{Activity, DiskStats};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use super::{Error, failed_to};

// From linux/loop.h.
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LOOP_CTL_ADD: libc::Ioctl = 0x4C80;
const LOOP_CTL_REMOVE: libc::Ioctl = 0x4C81;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
const LO_FLAGS_PARTSCAN: u32 = 8;
const BACKING_NAME: &str = "iorm-scratch";
const ANY_INDEX: usize = usize::MAX;

/// `struct loop_config`, with the fields that stay zero lumped together.
#[repr(C, align(8))]
struct LoopConfig {
    fd: i32,
    before_flags: [u8; 56],
    flags: u32,
    after_flags: [u8; 240],
}
const _: () = assert!(size_of::<LoopConfig>() == 304);

/// A block device in memory, which may be partitioned. The kernel detaches it when its last user has gone.
#[derive(Debug)]
pub struct LoopDevice {
    path: PathBuf,
    number: DeviceNumber,
    // Closed before `_slot` is dropped, since an open device cannot be removed.
    _open: File,
    _slot: Slot,
}

impl LoopDevice {
    /// Attaches a device of `bytes` bytes. Only blocks that are written take memory.
    pub fn create(bytes: u64) -> Result<Self, Error> {
        let backing = memfd_create(BACKING_NAME, MemfdFlags::CLOEXEC).map_err(failed_to("create a memory file"))?;
        ftruncate(&backing, bytes).map_err(failed_to("size a memory file"))?;
        let config = LoopConfig {
            fd: backing.as_raw_fd(),
            before_flags: [0; _],
            flags: LO_FLAGS_AUTOCLEAR | LO_FLAGS_PARTSCAN,
            after_flags: [0; _],
        };
        let mut tries = 0;
        loop {
            let slot = Slot::take()?;
            let path = slot.path();
            let action = format!("attach {}", path.display());
            let open = File::options().read(true).write(true).open(&path).map_err(failed_to(&action))?;
            match configure(&open, &config) {
                Ok(()) => {
                    let number = DeviceNumber::from_raw(open.metadata().map_err(failed_to(action))?.rdev());
                    return Ok(Self { path, number, _open: open, _slot: slot });
                }
                // Another program attached it first.
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && tries < 20 => tries += 1,
                Err(error) => return Err(failed_to(action)(error)),
            }
        }
    }

    /// Whether a path is a device that [`Self::create`] made, in any process, and so holds nobody's data.
    pub fn is_scratch(path: &Path) -> bool {
        let Some(node) = fs::metadata(path).ok().filter(|node| node.file_type().is_block_device()) else {
            return false;
        };
        let backing = format!("/sys/dev/block/{}/loop/backing_file", DeviceNumber::from_raw(node.rdev()));
        fs::read_to_string(backing).is_ok_and(|name| name.starts_with(&format!("/memfd:{BACKING_NAME} ")))
    }

    /// Its node in `/dev`.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its number.
    pub fn number(&self) -> DeviceNumber {
        self.number
    }
}

/// The index of a loop device, which is given back if it was added for us.
#[derive(Debug)]
struct Slot {
    index: usize,
    added: bool,
}

impl Slot {
    fn take() -> Result<Self, Error> {
        let ask = |request| control(request, ANY_INDEX).map_err(failed_to("get a device from /dev/loop-control"));
        let fresh = Self { index: ask(LOOP_CTL_ADD)?, added: true };
        if fresh.path().exists() {
            return Ok(fresh);
        }
        // A container's /dev shows only the devices that existed when it started.
        drop(fresh);
        Ok(Self { index: ask(LOOP_CTL_GET_FREE)?, added: false })
    }

    fn path(&self) -> PathBuf {
        format!("/dev/loop{}", self.index).into()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // The last close of a killed process can come a moment after its exit.
        for _ in 0..20 {
            if !self.added || control(LOOP_CTL_REMOVE, self.index).is_ok() {
                return;
            }
            sleep(Duration::from_millis(10));
        }
    }
}

#[allow(unsafe_code)]
fn control(request: libc::Ioctl, index: usize) -> io::Result<usize> {
    let file = File::open("/dev/loop-control")?;
    // SAFETY: every request of /dev/loop-control takes an integer, and touches none of our memory.
    let answer = unsafe { libc::ioctl(file.as_raw_fd(), request, index) };
    usize::try_from(answer).map_err(|_| io::Error::last_os_error())
}

#[allow(unsafe_code)]
fn configure(device: &File, config: &LoopConfig) -> io::Result<()> {
    // SAFETY: the request only reads a `struct loop_config`, whose layout `LoopConfig` has.
    let answer = unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, std::ptr::from_ref(config)) };
    if answer == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// What a disk has completed, for all cgroups together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounters {
    /// Reads and writes, as they were before merging.
    pub requests: u64,
    /// Bytes read and written.
    pub bytes: u64,
}

impl DiskCounters {
    /// Reads the disk's `stat` file in sysfs.
    pub fn read(disk: DeviceNumber) -> Result<Self, Error> {
        let Activity { reads, writes, .. } = DiskStats::open(disk)
            .and_then(|stats| stats.read())
            .map_err(failed_to(format!("read /sys/dev/block/{disk}/stat")))?;
        Ok(Self { requests: reads.submitted() + writes.submitted(), bytes: reads.bytes + writes.bytes })
    }
}
