//! Runs the program in `bpf/throttle.h`, which reads the kernel's state of one throttle.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use aya::maps::Map;
use aya::programs::RawTracePoint;
use aya::{Btf, Ebpf};
use aya_obj::btf::BtfKind;
use iorm_core::actuator::{Count, Look, Queue};
use iorm_linux::DeviceNumber;
use rustix::time::{ClockId, clock_getres};

use crate::error::flatten;
use crate::mapping::Mapping;
use crate::table::{disk_key, take_map};

/// The words of `struct look` before its queues, and those of each `struct queue`.
const HEAD: usize = 5;
const QUEUE: usize = 7;
/// What the program returns when it has read the throttle, and when there is none yet.
const FOUND: u32 = 1;
const NOT_SET_UP: u32 = 2;
/// The time slice of kernels that have no field for it.
const SLICE: Duration = Duration::from_millis(100);

/// The step of the kernel's clock.
pub fn jiffy() -> Duration {
    clock_getres(ClockId::MonotonicCoarse).try_into().unwrap_or_default()
}

/// Reads throttles.
#[derive(Debug)]
pub struct Throttles {
    program: OwnedFd,
    /// The one slot for a question and its answer.
    look: Mutex<Mapping>,
    jiffy: Duration,
    /// Whether this kernel sets a disk's throttle up at its first limit, and not when the disk appears.
    pub are_set_up_late: bool,
}

impl Throttles {
    pub(crate) fn load(ebpf: &mut Ebpf, btf: &Btf) -> io::Result<Self> {
        let program = ebpf.program_mut("iorm_look").ok_or_else(|| io::Error::other("there is no program iorm_look"))?;
        let program: &mut RawTracePoint = program.try_into().map_err(flatten)?;
        program.load().map_err(flatten)?;
        let program = program.fd().map_err(flatten)?.as_fd().try_clone_to_owned()?;
        let Map::Array(looks) = take_map(ebpf, "iorm_looks")? else {
            return Err(io::Error::other("iorm_looks is not an array"));
        };
        Ok(Self {
            program,
            look: Mutex::new(Mapping::new(looks.fd().as_fd(), HEAD + 2 * QUEUE)?),
            jiffy: jiffy(),
            are_set_up_late: btf.id_by_type_name_kind("blk_throtl_register", BtfKind::Func).is_err(),
        })
    }

    /// The throttle of the cgroup whose folder is open as `cgroup`, on a whole disk. One that has not been set up yet is
    /// empty. It is `None` if the cgroup is gone, or has used more than 256 disks.
    pub fn look(&self, cgroup: BorrowedFd<'_>, disk: DeviceNumber) -> Option<Look> {
        let (_, words) = self.run(cgroup, disk).filter(|(outcome, _)| [FOUND, NOT_SET_UP].contains(outcome))?;
        let word = |index: usize| words[index];
        let time = |index| self.jiffy.saturating_mul(word(index).cast_signed().max(0).try_into().unwrap_or(u32::MAX));
        let count = |index| Count { passed: word(index).cast_signed(), carried: word(index + 1).cast_signed() };
        let queue = |start| Queue {
            waiting: word(start).try_into().unwrap_or(u32::MAX),
            first_bytes: word(start + 1),
            age: time(start + 2),
            requests: count(start + 3),
            bytes: count(start + 5),
        };
        Some(Look {
            queues: [HEAD, HEAD + QUEUE].map(queue).into(),
            release_in: time(4),
            slice: if word(3) == 0 { SLICE } else { time(3) },
            carries: word(2) != 0,
        })
    }

    /// Whether `disk` has its throttle already. `root` is the open folder of the root cgroup.
    pub fn is_set_up(&self, root: BorrowedFd<'_>, disk: DeviceNumber) -> bool {
        matches!(self.run(root, disk), Some((FOUND, _)))
    }

    #[allow(unsafe_code)]
    fn run(&self, cgroup: BorrowedFd<'_>, disk: DeviceNumber) -> Option<(u32, [u64; HEAD + 2 * QUEUE])> {
        const BPF_PROG_TEST_RUN: libc::c_long = 10;
        let question =
            [cgroup.as_raw_fd().unsigned_abs().into(), disk_key(disk)].into_iter().chain(std::iter::repeat(0));
        let look = self.look.lock().unwrap_or_else(PoisonError::into_inner);
        look.words().iter().zip(question).for_each(|(word, value)| word.store(value, Relaxed));
        // The command's attributes begin with the program and its result. aya does not offer it.
        let mut attributes = [0_u32; 20];
        attributes[0] = self.program.as_raw_fd().unsigned_abs();
        // SAFETY: the attributes are as long as is said, and all the pointers among them are null.
        let status =
            unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_TEST_RUN, &raw mut attributes, size_of_val(&attributes)) };
        (status == 0).then(|| (attributes[1], std::array::from_fn(|index| look.words()[index].load(Relaxed))))
    }
}
