//! Scratch disks: loop devices, as a rule over memory.

use anyhow::{Context, Result, ensure};

use crate::{Node, wait};

/// A blank 128 MiB disk on one node. [`Scenario::disk`](crate::Scenario::disk) makes and removes it.
#[derive(Clone, Debug)]
pub struct Disk {
    /// The node that has it.
    pub node: Node,
    /// The kernel's name for it, such as `loop3`.
    pub name: String,
    /// Its device number, as `MAJOR:MINOR`.
    pub number: String,
    file: String,
}

impl Disk {
    pub(crate) fn attach(node: &Node, file: String) -> Result<Self> {
        // On a disk, each request then reaches that too.
        let direct = if file.starts_with("/run/") { "off" } else { "on" };
        let answer = node.sh(&format!(
            "truncate --size=128M {file}
             device=$(losetup --find --show --direct-io={direct} {file})
             echo ${{device##*/}} $(</sys/block/${{device##*/}}/dev)"
        ))?;
        let (name, number) = answer.trim().split_once(' ').with_context(|| format!("losetup answered {answer:?}"))?;
        Ok(Self { node: node.clone(), name: name.to_owned(), number: number.to_owned(), file })
    }

    /// The kernel finishes the job later if the disk is still open.
    pub(crate) fn detach(&self) -> Result<()> {
        self.node.sh(&format!("losetup --detach {}; rm {}", self.path(), self.file)).map(drop)
    }

    /// Runs `work` while the agent can put no bound on this disk's dirty data, because someone else has set one.
    pub fn without_dirty_bound<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // Where the file is read-only, it is so for the agent too.
        let file = format!("/sys/devices/virtual/bdi/{}/max_ratio", self.number);
        let set = |percent: u32| self.node.sh(&format!("[[ ! -w {file} ]] || echo {percent} >{file}"));
        set(99)?;
        let outcome = work();
        set(100).and(outcome)
    }

    /// The device's path on its node.
    pub fn path(&self) -> String {
        format!("/dev/{}", self.name)
    }

    /// Makes an ext4 filesystem that does no initialising I/O of its own once it is mounted.
    pub fn format(&self) -> Result<()> {
        let options = "lazy_itable_init=0,lazy_journal_init=0";
        self.node.sh(&format!("mkfs.ext4 -q -F -b 4096 -N 256 -E {options} {}", self.path())).map(drop)
    }

    /// The bytes read and written so far, as the device counts them. Loop devices are reused, so take differences.
    pub fn bytes(&self) -> Result<u64> {
        bytes_in(&self.node.sh(&format!("cat /sys/block/{}/stat", self.name))?)
    }

    /// Waits until the last unmount of the disk's ext4 filesystem is done, its flush included.
    pub fn await_unmounted(&self) -> Result<()> {
        // A mount leaves mountinfo before its flush begins. This folder stays until the flush is over.
        let (name, patience) = (&self.name, wait::PATIENCE.as_secs());
        self.node
            .sh(&format!("while [[ -e /sys/fs/ext4/{name} ]]; do ((SECONDS < {patience})); sleep 0.5; done"))
            .map(drop)
    }

    /// Sends a signal, such as `STOP`, to the fio that has this raw disk open. It needs no API server.
    pub fn signal_fio(&self, signal: &str) -> Result<()> {
        let script = format!(
            "for pid in $(pgrep --exact fio); do
                 [[ $(stat --format=%Hr:%Lr /proc/$pid/root/dev/data 2>/dev/null) == {} ]] && kill -{signal} $pid && exit
             done
             exit 1",
            self.number
        );
        self.node.sh(&script).map(drop)
    }

    /// Every kernel limit that a pod has on this disk, as `FILE:LINE`.
    pub fn limits(&self) -> Result<Vec<String>> {
        // Cgroups come and go during the search, and grep fails when nothing matches.
        let find = self.node.find_limit_files();
        let found = self.node.sh(&format!("{find} -exec grep -sH '^{} ' {{}} + 2>/dev/null || true", self.number))?;
        Ok(found.lines().map(str::to_owned).collect())
    }

    /// Waits until the kernel has a limit on this disk.
    pub fn await_limit(&self) -> Result<()> {
        wait::until("the disk has a limit", || {
            ensure!(!self.limits()?.is_empty(), "{} on {} has none", self.name, self.node.name);
            Ok(())
        })
    }

    /// Fails if the kernel has any limit on this disk.
    pub fn expect_no_limit(&self) -> Result<()> {
        let limits = self.limits()?;
        ensure!(limits.is_empty(), "{} on {} is limited: {limits:#?}", self.name, self.node.name);
        Ok(())
    }
}

/// The bytes read and written in one line of `/sys/block/*/stat`.
pub(crate) fn bytes_in(stat: &str) -> Result<u64> {
    let sectors = |field| stat.split_whitespace().nth(field)?.parse::<u64>().ok();
    let (read, written) = sectors(2).zip(sectors(6)).with_context(|| format!("not a device's statistics: {stat:?}"))?;
    Ok((read + written) * 512)
}
