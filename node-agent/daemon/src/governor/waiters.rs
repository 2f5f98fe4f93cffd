//! Who waits for a cgroup's writes: the node's `sync`, a snapshot's freeze, the unmount of another container, or a journal
//! that every `fsync` on a shared filesystem needs.

use iorm_core::lift::Waits;
use iorm_linux::DeviceNumber;
use iorm_probe::WaitWatch;

use super::kernel::Kernel;

/// Who waits for one cgroup's writeback to one device.
pub struct Waiters {
    pub cgroup_id: u64,
    watch: WaitWatch,
}

impl Waiters {
    /// `None` without the probe.
    pub fn open(cgroup_id: u64, device: DeviceNumber, tenant: u64, kernel: &mut Kernel) -> Option<Self> {
        Some(Self { cgroup_id, watch: kernel.watch_waits(cgroup_id, device, tenant)? })
    }

    pub fn close(self, kernel: &mut Kernel) {
        if let Ok(probe) = &mut kernel.probe {
            probe.unwatch_waits(self.watch);
        }
    }

    pub fn read(&self, kernel: &Kernel) -> Waits {
        kernel.probe.as_ref().map(|probe| probe.read_waits(&self.watch)).unwrap_or_default()
    }
}
