//! A tenant that writes files through the page cache, and a loop of its Jobs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use iorm_linux::bdi::{self, Bdi};
use iorm_linux::cgroup::parse::keyed;
use iorm_scratch::Cgroup;

use crate::{Agent, Disk, Rig, run, wait_for};

/// In bytes.
pub const MIB: f64 = 1_048_576.0;
/// What each Job of [`Files::loop_jobs`] writes.
pub const JOB_MIB: u32 = 20;

/// A cgroup with a folder on a filesystem that no other test uses.
#[derive(Debug)]
pub struct Files {
    /// The cgroup.
    pub cgroup: Cgroup,
    /// The whole filesystem.
    pub mount: PathBuf,
    /// The tenant's part of it.
    pub folder: PathBuf,
    /// What it lies on.
    pub disk: Disk,
    tenant: String,
}

/// A filesystem, and whether the tenant has it to itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The whole of an ext4.
    OwnExt4,
    /// A folder on an ext4 with the default options and a journal of 4 MiB. Its disk has a write cache.
    SharedExt4,
    /// A folder on an ext4 with `nodioread_nolock`, where each journal commit waits for all new data.
    SharedOrderedExt4,
    /// A folder on XFS.
    SharedXfs,
}

impl Files {
    /// Makes a tenant of this name, with such `limits` as `iops: 40`. Only [`Kind::SharedExt4`] needs no guest.
    pub fn new(rig: &Rig, name: &str, kind: Kind, limits: &str) -> Result<Self> {
        let disk = match kind {
            Kind::SharedExt4 => Disk::memory(512)?,
            _ => Disk::null_blk(&[("memory_backed", 1), ("irqmode", 0)])?,
        };
        let mount = rig.folder().join(name);
        let script = match kind {
            Kind::OwnExt4 => "mkfs.ext4 -q -b4096 -J size=8 -N 1024 $1; mount -t ext4 $1 $2",
            Kind::SharedExt4 => "mkfs.ext4 -q -b4096 -J size=4 -N 32768 -E lazy_itable_init=0 $1; mount -t ext4 $1 $2",
            Kind::SharedOrderedExt4 => {
                "mkfs.ext4 -q -b4096 -J size=8 -N 1024 $1; mount -t ext4 -o nodioread_nolock $1 $2"
            }
            Kind::SharedXfs => "modprobe xfs; mkfs.xfs -q $1; mount -t xfs $1 $2",
        };
        fs::create_dir(&mount)?;
        run(Command::new("sh").args(["-ec", script, "sh"]).arg(disk.path()).arg(&mount))?;
        let folder = if kind == Kind::OwnExt4 { mount.clone() } else { mount.join("claim") };
        fs::create_dir_all(&folder)?;
        let cgroup = rig.cgroup(name)?;
        rig.tenant(name, &format!("limits: {{{limits}}}"))?;
        rig.bind(&format!("{name}-data"), 0, name, &cgroup, &folder, "Bulk")?;
        Ok(Self { cgroup, mount, folder, disk, tenant: name.to_owned() })
    }

    /// A command that writes a file of so many MiB.
    pub fn dd(&self, file: &str, mib: u32) -> String {
        format!("dd if=/dev/zero of={}/{file} bs=256k count={} 2>/dev/null", self.folder.display(), mib * 4)
    }

    /// The MiB that are dirty, and those whose writes have been submitted.
    pub fn backlog(&self) -> Result<[f64; 2]> {
        let text = fs::read_to_string(self.cgroup.path().join("memory.stat"))?;
        Ok(["file_dirty", "file_writeback"].map(|key| keyed(&text, key).unwrap_or(0) as f64 / MIB))
    }

    /// Syncs the filesystem from outside the tenant, as the node's `sync` does, and the unmount of an overlay on it.
    pub fn sync(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(File::open(&self.mount)?)?)
    }

    /// The disk's limits on dirty data.
    pub fn bdi(&self) -> Bdi {
        Bdi::of(Path::new(bdi::ROOT), self.disk.number())
    }

    /// One of the files of those.
    pub fn bdi_file(&self, name: &str) -> PathBuf {
        Path::new(bdi::ROOT).join(self.disk.number().to_string()).join(name)
    }

    /// Whether the volume and the kernel allow a bound on dirty data.
    pub fn can_be_bounded(&self) -> bool {
        self.folder == self.mount && self.bdi_file("strict_limit").exists()
    }

    /// Waits for that bound, if there can be one.
    pub fn wait_until_bounded(&self) -> Result<()> {
        wait_for("a bound on dirty data", || Ok(!self.can_be_bounded() || self.bdi().limits()?.strict))
    }

    /// Runs one Job after another for `seconds`, and returns the MiB that they wrote. Each has a cgroup of its own,
    /// fills the page cache and exits, and an outsider then syncs. The agent is killed and started again after the second.
    pub fn loop_jobs(&self, rig: &Rig, agent: &mut Agent, seconds: f64) -> Result<f64> {
        let (start, file, mut written) = (Instant::now(), self.folder.join("job"), 0.0);
        let is_over = || start.elapsed().as_secs_f64() >= seconds;
        for number in (1..).take_while(|_| !is_over()) {
            let cgroup = rig.cgroup(&format!("job-{number}"))?;
            rig.bind(&format!("{}-data", self.tenant), 0, &self.tenant, &cgroup, &self.folder, "Bulk")?;
            wait_for("the Job's limit", || Ok(!cgroup.rules().is_empty()))?;
            let mut command = Command::new("sh");
            command.args(["-ec", &format!("exec {}", self.dd("job", JOB_MIB))]);
            let mut job = cgroup.spawn(command)?;
            while job.try_wait()?.is_none() && !is_over() {
                crate::pause(0.05);
            }
            ensure!(job.try_wait()?.is_none_or(|status| status.success()), "Job {number} failed");
            written += fs::metadata(&file).map_or(0, |file| file.len()) as f64 / MIB;
            drop(job);
            self.sync()?;
            let _ = fs::remove_file(&file);
            println!("after Job {number}, at {:.1?}: {written:.0} MiB", start.elapsed());
            if number == 2 {
                agent.kill();
                agent.start()?;
            }
        }
        Ok(written)
    }
}

impl Drop for Files {
    /// The rig would unmount it only after its disk has gone.
    fn drop(&mut self) {
        self.cgroup.lift();
        let _ = run(Command::new("umount").arg("-l").arg(&self.mount));
    }
}
