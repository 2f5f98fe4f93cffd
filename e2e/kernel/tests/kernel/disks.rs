//! The physical disks beneath real stacks of devices, and their counters.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::Result;
use iorm_kernel_tests::{Rig, run};
use iorm_linux::DeviceNumber;
use iorm_linux::disk::{DiskStats, physical_disks};
use iorm_scratch::LoopDevice;

use crate::common::partition;

/// Runs a script with these disks as `$1` and so on.
fn sh(script: &str, disks: &[&LoopDevice]) -> Result<String> {
    run(Command::new("sh").args(["-ec", script, "sh"]).args(disks.iter().map(|disk| disk.path())))
}

fn beneath(node: &str) -> Result<Vec<DeviceNumber>> {
    let top = DeviceNumber::from_raw(fs::metadata(node)?.rdev());
    Ok(physical_disks(top).into_iter().map(|disk| disk.device).collect())
}

#[test]
#[ignore = "needs the v2 guest"]
fn encryption_over_a_linear_volume_over_md_over_a_partition_leads_to_every_disk() -> Result<()> {
    let rig = Rig::new(1)?;
    let disks = [rig.disk()?, rig.disk()?, rig.disk()?];
    partition(&disks[0], 1)?;
    let stack = r#"modprobe raid0; modprobe dm_crypt
        echo md_stack >/sys/module/md_mod/parameters/new_array; cd /sys/block/md_stack/md
        echo none >metadata_version; echo raid0 >level; echo 2 >raid_disks; echo 65536 >chunk_size
        slot=0
        for member in ${1#/dev/}p1 ${2#/dev/}; do
            cat /sys/class/block/$member/dev >new_dev; echo 6144 >dev-$member/size; echo $slot >dev-$member/slot
            slot=1
        done
        echo active >array_state
        printf '0 8192 linear /dev/md_stack 0\n8192 8192 linear %s 0\n' $3 | dmsetup create stack-linear; dmsetup mknodes
        dmsetup create stack-secret --table '0 16384 crypt cipher_null-ecb - 0 /dev/mapper/stack-linear 0'
        dmsetup mknodes"#;
    let found = sh(stack, &[&disks[0], &disks[1], &disks[2]])
        .and_then(|_| Ok([beneath("/dev/md_stack")?, beneath("/dev/mapper/stack-secret")?]));
    let removed = sh("dmsetup remove stack-secret stack-linear; echo clear >/sys/block/md_stack/md/array_state", &[]);

    let [mut in_array, mut all] = [2, 3].map(|count| Vec::from_iter(disks[..count].iter().map(|disk| disk.number())));
    in_array.sort();
    all.sort();
    assert_eq!(found?, [in_array, all]);
    removed.map(drop)
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_multipath_device_is_one_disk() -> Result<()> {
    let rig = Rig::new(1)?;
    let (first, second) = (rig.disk()?, rig.disk()?);
    let create = "modprobe dm_multipath; modprobe dm_round_robin
        dmsetup create two-paths --table \"0 16384 multipath 0 0 1 1 round-robin 0 2 1 $1 1 $2 1\"; dmsetup mknodes
        dmsetup info -c --noheadings -o major,minor two-paths";
    let device: DeviceNumber = sh(create, &[&first, &second])?.trim().parse()?;
    let found = beneath("/dev/mapper/two-paths");
    sh("dmsetup remove two-paths", &[])?;
    assert_eq!(found?, [device]);
    Ok(())
}

#[test]
fn held_counters_follow_a_loop_device_which_is_its_own_disk() -> Result<()> {
    let disk = LoopDevice::create(16 << 20)?;
    let [physical] = physical_disks(disk.number()).try_into().unwrap();
    assert_eq!((physical.device, physical.model), (disk.number(), None));
    assert_eq!(format!("/dev/{}", physical.name), disk.path().to_string_lossy());

    let stats = DiskStats::open(disk.number())?;
    let before = stats.read()?;
    sh("dd if=/dev/zero of=$1 oflag=direct bs=8k count=5; dd if=$1 of=/dev/null iflag=direct bs=4k count=3", &[&disk])?;
    let done = stats.read()?.since(&before);
    assert_eq!((done.writes.submitted(), done.writes.bytes), (5, 40 << 10));
    // udev may read a new device too.
    assert!(done.reads.submitted() >= 3 && done.reads.bytes >= 12 << 10, "{done:?}");
    Ok(())
}
