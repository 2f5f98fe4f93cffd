//! The kinds of storage and of cgroup that other throttlers have got wrong.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use iorm_agent_api::status::{VolumeStatus, condition};
use iorm_kernel_tests::{Agent, Load, Recorder, Rig, guest, near, program, run, wait_for};
use iorm_linux::DeviceNumber;
use iorm_scratch::{Cgroup, LoopDevice};
use serde_json::json;

use crate::common::partition;

const LIMIT: f64 = 200.0;
/// The least that XFS accepts. Only what is written takes memory.
const FILESYSTEM_BYTES: u64 = 300 << 20;

fn rig() -> Result<(Rig, Agent)> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", &format!("limits: {{iops: {LIMIT}}}, burst: 0s"))?;
    let agent = rig.start_agents()?.remove(0);
    Ok((rig, agent))
}

/// Runs a script in the rig's folder, with these paths as `$1` and so on.
fn sh(rig: &Rig, script: &str, paths: &[&Path]) -> Result<String> {
    run(Command::new("sh").args(["-ec", script, "sh"]).args(paths).current_dir(rig.folder()))
}

fn mounted(rig: &Rig, kind: &str, disk: &LoopDevice) -> Result<PathBuf> {
    let load = if guest::inside() { format!("modprobe {kind} || true") } else { String::new() };
    sh(rig, &format!("{load}\nmkfs.{kind} -q $1; mkdir {kind}; mount -t {kind} $1 {kind}"), &[disk.path()])?;
    Ok(rig.folder().join(kind))
}

/// Waits until a binding is enforced on a disk, or unenforced for a reason.
fn expect(agent: &Agent, name: &str, outcome: impl ToString) -> Result<VolumeStatus> {
    let volume = || agent.tenant("acme")?.volumes.into_iter().find(|volume| volume.name == name).context("not listed");
    wait_for(&format!("{name} to be {}", outcome.to_string()), || {
        let volume = volume()?;
        let found = if volume.enforced { &volume.device } else { &volume.reason };
        ensure!(*found == Some(outcome.to_string()), "{volume:?}");
        Ok(true)
    })?;
    volume()
}

/// Waits until the kernel has limits for a cgroup on this disk and on no other.
fn expect_rules(cgroup: &Cgroup, disk: DeviceNumber) -> Result<()> {
    wait_for(&format!("{} to be limited on {disk} alone", cgroup.name()), || {
        let rules = cgroup.rules();
        ensure!(!rules.is_empty() && rules.iter().all(|rule| rule.contains(&format!(" {disk} "))), "{rules:?}");
        Ok(true)
    })
}

fn expect_the_limit(loads: Vec<Load>, disks: &[&LoopDevice]) -> Result<()> {
    let _loads: Vec<_> = loads.into_iter().map(Load::started).collect();
    let trace = Recorder::of_disks(disks.iter().map(|disk| disk.number()).collect())?.finish_at(3.5)?;
    near("quanta a second", trace.total().rate(1.0, 3.5), LIMIT, 0.2)
}

#[test]
fn a_folder_on_a_shared_filesystem_is_limited_unless_the_tenant_skips_it() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("db")?);
    let folder = mounted(&rig, "ext4", &disk)?.join("one-of-many");
    fs::create_dir(&folder)?;
    rig.bind("db", 0, "acme", &cgroup, &folder, "Bulk")?;
    expect(&agent, "db", disk.number())?;
    expect_rules(&cgroup, disk.number())?;

    rig.tenant("acme", "limits: {iops: 200}, sharedFilesystems: Skip")?;
    assert!(expect(&agent, "db", "SharedFilesystem")?.message.unwrap().contains("sharedFilesystems: Enforce"));
    wait_for("the limit to go", || Ok(cgroup.rules().is_empty()))
}

#[test]
fn two_partitions_of_one_disk_share_its_limit() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("db")?);
    partition(&disk, 2)?;
    let mut loads = Vec::new();
    for name in ["p1", "p2"] {
        let partition = PathBuf::from(format!("{}{name}", disk.path().display()));
        rig.bind(name, 0, "acme", &cgroup, &partition, "Bulk")?;
        expect(&agent, name, disk.number())?;
        loads.push(Load::fio(&cgroup, &partition, "")?);
    }
    expect_the_limit(loads, &[&disk])
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_stack_is_limited_and_counted_at_its_top_only() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("db")?);
    let stack = "modprobe dm_crypt
        dmsetup create volume --table \"0 16384 linear $1 0\"; dmsetup mknodes
        dmsetup create secret --table '0 16384 crypt cipher_null-ecb - 0 /dev/mapper/volume 0'; dmsetup mknodes
        dmsetup info -c --noheadings -o major,minor secret";
    let top: DeviceNumber = sh(&rig, stack, &[disk.path()])?.trim().parse()?;
    let outcome = (|| {
        for (name, path) in [("top", Path::new("/dev/mapper/secret")), ("bottom", disk.path())] {
            rig.bind(name, 0, "acme", &cgroup, path, "Bulk")?;
            expect(&agent, name, top)?;
        }
        expect_rules(&cgroup, top)?;
        expect_the_limit(vec![Load::fio(&cgroup, Path::new("/dev/mapper/secret"), "")?], &[&disk])
    })();
    sh(&rig, "dmsetup remove --deferred secret volume", &[])?;
    outcome
}

#[test]
fn alone_btrfs_is_governed_on_one_device_and_tmpfs_never() -> Result<()> {
    let (rig, agent) = rig()?;
    let cgroup = rig.cgroup("db")?;
    let disks = [(); 3].map(|()| LoopDevice::create(FILESYSTEM_BYTES).unwrap());
    // The first is mounted through a node with a name of its own, as some CSI drivers do.
    let script = format!(
        "{}
         mkdir one two memory; mount -t tmpfs tmpfs memory
         cp -a $1 memory/alias; mkfs.btrfs -q memory/alias; mount -t btrfs $PWD/memory/alias one
         mkfs.btrfs -q $2 $3; mount -t btrfs -o device=$3 $2 two",
        if guest::inside() { "modprobe btrfs" } else { "" }
    );
    sh(&rig, &script, &disks.each_ref().map(LoopDevice::path))?;
    for name in ["one", "two", "memory"] {
        rig.bind(name, 0, "acme", &cgroup, &rig.folder().join(name), "Bulk")?;
    }
    expect(&agent, "one", disks[0].number())?;
    expect(&agent, "two", "SeveralDevices")?;
    assert!(expect(&agent, "memory", "NoBlockDevice")?.message.unwrap().contains("tmpfs"));
    expect_rules(&cgroup, disks[0].number())
}

/// Any program that looks at this mount hangs, so it is not for the host.
#[test]
#[ignore = "needs the v2 guest"]
fn a_filesystem_whose_server_never_answers_does_not_hang_the_agent() -> Result<()> {
    let (rig, agent) = rig()?;
    sh(&rig, "modprobe fuse; mkdir remote; ln -s remote/deep/down link", &[])?;
    let server = File::options().read(true).write(true).open("/dev/fuse")?;
    let mount = ["-t", "fuse", "-o", "fd=0,rootmode=40000,user_id=0,group_id=0", "none"];
    run(Command::new("mount").args(mount).arg(rig.folder().join("remote")).stdin(server.try_clone()?))?;
    rig.bind("remote", 0, "acme", &rig.cgroup("remote")?, &rig.folder().join("link"), "Bulk")?;
    assert!(expect(&agent, "remote", "NoBlockDevice")?.message.unwrap().contains("fuse"));
    Ok(())
}

#[test]
fn a_raw_device_and_a_filesystem_draw_on_one_budget() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, cgroup) = (LoopDevice::create(FILESYSTEM_BYTES)?, rig.cgroup("files")?);
    let folder = mounted(&rig, "xfs", &disk)?;
    sh(&rig, "dd if=/dev/zero of=xfs/file bs=1M count=4 conv=fsync", &[])?;
    rig.bind("files", 0, "acme", &cgroup, &folder, "Bulk")?;
    let raw = rig.volume("acme", 0)?;
    expect(&agent, "files", disk.number())?;
    expect(&agent, &raw.name, raw.number())?;
    expect_the_limit(vec![Load::fio(&cgroup, &folder.join("file"), "size=4m")?, raw.fio("")?], &[&disk, &raw.disk])
}

/// The plan comes from the state folder, since this API server never answers.
#[test]
fn pods_are_found_in_every_layout_and_any_kubelet_folder() -> Result<()> {
    let rig = Rig::new(1)?;
    let disk = rig.disk()?;
    let pods = [
        ("a-1", "kubepods/poda-1"),
        ("5f1c0b7e9d3a4c62b8e07a1f3d5c9e24", "kubelet/kubepods/besteffort/pod5f1c0b7e9d3a4c62b8e07a1f3d5c9e24"),
        ("c-3", "kubepods.slice/kubepods-burstable.slice/kubepods-burstable-podc_3.slice"),
        ("d-4", "kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-podd_4.slice"),
    ];
    let volumes = pods.map(|(uid, _)| {
        json!({
            "namespace": "prod", "pod": uid, "podUid": uid, "claim": "data", "persistentVolume": "pv",
            "mode": "Block", "source": {"kind": "Csi"},
        })
    });
    let tenant = json!({"name": "acme", "policy": {"limits": {"iops": 200}}, "hosts": ["n0"], "volumes": volumes});
    let plan = json!({"version": 1, "content": {"formatVersion": 1, "tenants": [tenant]}});
    fs::write(rig.folder().join("node-target.json"), plan.to_string())?;
    let server = TcpListener::bind("127.0.0.1:0")?;
    // Without an authority, the client wants the machine's certificates.
    let cluster = json!({"server": format!("http://{}", server.local_addr()?), "certificate-authority": "/dev/null"});
    let kubeconfig = json!({
        "clusters": [{"name": "it", "cluster": cluster}],
        "contexts": [{"name": "it", "context": {"cluster": "it"}}], "current-context": "it",
    });
    fs::write(rig.folder().join("kubeconfig"), kubeconfig.to_string())?;
    sh(&rig, "mkdir elsewhere; ln -s elsewhere kubelet", &[])?;

    let mut agent = Command::new(program("iorm-agent"));
    agent.args([
        "run",
        "--kubernetes",
        "--node-name=n0",
        "--kubelet-dir=kubelet",
        "--state-dir=.",
        "--gossip-key-file=key",
    ]);
    agent.args(["--gossip-listen=127.0.0.1:0", "--http-listen=127.0.0.1:0"]);
    agent.env_clear().env("KUBECONFIG", "kubeconfig").current_dir(rig.folder()).stderr(Stdio::null());
    let _agent = rig.spawn(agent)?;

    for (uid, path) in pods {
        let publish = "mkdir -p $(dirname $2); touch $2; mount -o bind $1 $2";
        let target = format!("elsewhere/plugins/kubernetes.io/csi/volumeDevices/publish/pv/{uid}");
        sh(&rig, publish, &[disk.path(), Path::new(&target)])?;
        let mut levels: Vec<Cgroup> = Vec::new();
        for name in path.split('/') {
            levels.push(levels.last().map_or_else(|| rig.cgroup(name), |parent| Ok(parent.child(name)?))?);
        }
        // Only a pod that runs has a limit.
        let container = levels.last().unwrap().child("container")?;
        let mut sleep = Command::new("sleep");
        sleep.arg("60");
        let _process = container.spawn(sleep)?;
        expect_rules(if container.is_v2() { levels.last().unwrap() } else { &container }, disk.number())?;
    }
    Ok(())
}

#[test]
fn an_agent_without_the_cgroup_says_so_and_creates_nothing() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.tenant("acme", "limits: {iops: 200}")?;
    let volume = rig.volume("acme", 0)?;
    let (own_tree, empty) = (rig.cgroup("own")?, rig.folder().join("empty"));
    fs::create_dir(&empty)?;
    for (root, reason) in [(own_tree.path(), "CgroupNotFound"), (&empty, "NoIoController")] {
        let agent = rig.start_agents_with(|_, agent| agent.flag("cgroup-root", root))?.remove(0);
        expect(&agent, &volume.name, reason)?;
        assert!(agent.log().contains(&*root.to_string_lossy()), "{}", agent.log());
        assert!(fs::read_dir(root)?.all(|entry| entry.is_ok_and(|entry| !entry.path().is_dir())));
        if root == empty {
            let conditions = agent.status()?.conditions;
            assert!(conditions.iter().any(|it| it.type_ == condition::IO_CONTROLLER && !it.status), "{conditions:?}");
        }
    }
    assert_eq!(volume.cgroup.rules(), [""; 0]);
    Ok(())
}

#[test]
#[ignore = "needs the v2 guest"]
fn a_cgroup_without_io_max_is_limited_once_it_has_one() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, parent) = (rig.disk()?, rig.cgroup("parent")?);
    let (cgroup, controllers) = (parent.child("db")?, parent.path().join("cgroup.subtree_control"));
    fs::write(&controllers, "-io")?;
    rig.bind("db", 0, "acme", &cgroup, disk.path(), "Bulk")?;
    expect(&agent, "db", "NoIoController")?;
    assert!(!cgroup.path().join("io.max").exists());
    fs::write(&controllers, "+io")?;
    expect_rules(&cgroup, disk.number())
}

#[test]
fn a_device_and_a_cgroup_may_come_late_and_a_name_may_move() -> Result<()> {
    let (rig, agent) = rig()?;
    let (first, second, link) = (rig.disk()?, rig.disk()?, rig.folder().join("by-id"));
    rig.bind("db", 0, "acme", &rig.cgroup("db")?, &link, "Bulk")?;
    assert!(expect(&agent, "db", "DeviceNotFound")?.message.unwrap().contains("db.yaml: VolumeBinding db: spec.path"));
    symlink(first.path(), &link)?;
    assert!(expect(&agent, "db", "CgroupNotFound")?.message.unwrap().contains("spec.cgroup"));
    let cgroup = rig.cgroup("db")?;
    expect_rules(&cgroup, first.number())?;
    sh(&rig, "ln -sf $1 by-id", &[second.path()])?;
    expect_rules(&cgroup, second.number())
}

#[test]
#[ignore = "needs the v2 guest"]
fn alone_a_reused_number_is_limited_only_for_its_own_volume() -> Result<()> {
    let (rig, agent) = rig()?;
    let (disk, cgroup) = (rig.disk()?, rig.cgroup("db")?);
    let attach = |name: &str| {
        let script = "dmsetup create $2 --table \"0 16384 linear $1 0\"; dmsetup mknodes
            dmsetup info -c --noheadings -o major,minor $2";
        Ok::<DeviceNumber, anyhow::Error>(sh(&rig, script, &[disk.path(), Path::new(name)])?.trim().parse()?)
    };
    rig.bind("db", 0, "acme", &cgroup, Path::new("/dev/mapper/ours"), "Bulk")?;
    let number = attach("ours")?;
    expect_rules(&cgroup, number)?;

    sh(&rig, "dmsetup remove ours; dmsetup mknodes", &[])?;
    assert_eq!(attach("theirs")?, number);
    expect(&agent, "db", "DeviceNotFound")?;
    assert_eq!(cgroup.rules(), [""; 0]);

    sh(&rig, "dmsetup remove theirs", &[])?;
    assert_eq!(attach("ours")?, number);
    expect_rules(&cgroup, number)?;
    sh(&rig, "dmsetup remove ours", &[]).map(drop)
}
