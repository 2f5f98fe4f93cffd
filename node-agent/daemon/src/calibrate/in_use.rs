//! Finds users of a block device that an exclusive open does not reveal.
//!
//! `O_EXCL` fails for a device that is mounted, is swap, or lies beneath dm or md. It does not fail for a database or
//! a virtual machine that simply has the device open, nor for the loop device that kubelet holds over a raw volume.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Context;
use iorm_linux::DeviceNumber;
use rustix::fs::{AtFlags, CWD, FileType, StatxFlags};

/// How long the device must be still. This catches busy users in other PID namespaces, which `/proc` does not show.
const STILLNESS: Duration = Duration::from_secs(1);

/// Says what uses the device, if anything is seen to.
pub fn find_user(device: DeviceNumber) -> anyhow::Result<Option<String>> {
    let folder = PathBuf::from(format!("/sys/dev/block/{device}"));
    let overlapping = overlapping(device, &folder);
    let overlaps = |path: &Path| block_device_at(path).is_some_and(|found| overlapping.contains(&found));

    for (name, disk) in entries(Path::new("/sys/block")) {
        if fs::read_to_string(disk.join("loop/backing_file")).is_ok_and(|file| overlaps(Path::new(file.trim_end()))) {
            return Ok(Some(format!("{name} is attached to it")));
        }
    }
    for (name, process) in entries(Path::new("/proc")) {
        if name.parse().is_ok_and(|pid: u32| pid != std::process::id())
            && entries(&process.join("fd")).any(|(_, file)| overlaps(&file))
        {
            return Ok(Some(format!("process {name} has it open")));
        }
    }

    let stat = folder.join("stat");
    let activity = || fs::read_to_string(&stat).with_context(|| format!("cannot read {}", stat.display()));
    let before = activity()?;
    sleep(STILLNESS);
    Ok((activity()? != before).then(|| "something reads or writes it".to_owned()))
}

/// The device, with its partitions if it is a disk, or with its disk if it is a partition.
fn overlapping(device: DeviceNumber, folder: &Path) -> Vec<DeviceNumber> {
    let is_partition = |folder: &Path| folder.join("partition").exists();
    let others = if is_partition(folder) {
        vec![folder.join("..")]
    } else {
        entries(folder).map(|(_, child)| child).filter(|child| is_partition(child)).collect()
    };
    let number = |folder: &PathBuf| fs::read_to_string(folder.join("dev")).ok()?.trim().parse().ok();
    others.iter().filter_map(number).chain([device]).collect()
}

fn block_device_at(path: &Path) -> Option<DeviceNumber> {
    // Without DONT_SYNC, another process's file on a dead network mount would hang the search.
    let status = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE).ok()?;
    (FileType::from_raw_mode(status.stx_mode.into()) == FileType::BlockDevice)
        .then_some(DeviceNumber { major: status.stx_rdev_major, minor: status.stx_rdev_minor })
}

fn entries(folder: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let found = fs::read_dir(folder).into_iter().flatten().flatten();
    found.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
}
