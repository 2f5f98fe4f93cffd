//! Which of a pod's entries gets a disk that only its I/O shows.

use iorm_crds::VolumeClass;

use super::*;

const MIB: u64 = 1 << 20;

fn folder() -> TargetVolume {
    let source = VolumeSource { kind: SourceKind::HostPath, driver: None, path: Some("/opt/link/pvc".into()) };
    TargetVolume { source, ..volume("u1") }
}

fn containers(kind: SourceKind) -> TargetVolume {
    let (claim, persistent_volume) = (TargetVolume::CONTAINERS.to_owned(), TargetVolume::CONTAINERS.to_owned());
    TargetVolume { claim, persistent_volume, source: VolumeSource { kind, ..VolumeSource::default() }, ..volume("u1") }
}

/// Each volume as `NAME DEVICE`, once the pod has read a few MiB from each of `used`.
fn placed(volumes: Vec<TargetVolume>, mounts: &[&str], used: &[&str]) -> Vec<String> {
    let mut node = Node::new();
    node.volumes = volumes;
    let rows: Vec<_> = used.iter().map(|disk| format!("{disk} rbytes={} wbytes=0\n", 4 * MIB)).collect();
    node.write("cgroup/kubepods/podu1/io.stat", &rows.concat());
    let volumes = node.scan(mounts).assignment.tenants.remove("acme").unwrap().volumes;
    volumes
        .into_iter()
        .map(|it| format!("{} {}", it.name.replace("prod/db-0/", ""), it.placement.unwrap().device))
        .collect()
}

#[test]
fn an_inline_volumes_disk_is_limited_and_a_swap_device_never() {
    let found = placed(vec![folder(), containers(SourceKind::HostPath)], &[], &["8:32", "252:0"]);
    assert_eq!(found, ["data 8:0", "(containers) 8:0", "(containers)@sdc 8:32"]);
}

#[test]
fn a_claim_follows_a_link_and_leaves_the_wrong_disk_unless_the_pod_uses_that_too() {
    assert_eq!(placed(vec![folder()], &[], &[]), ["data 8:0"]);
    assert_eq!(placed(vec![folder()], &[], &["8:32"]), ["data@sdc 8:32"]);
    assert_eq!(placed(vec![folder()], &[], &["8:0", "8:32"]), ["data 8:0", "data@sdc 8:32"]);
}

#[test]
fn a_claim_that_no_tenant_selects_is_not_taken_for_ephemeral_storage() {
    let unselected = CSI_MOUNT.replace("8:16", "8:32");
    assert_eq!(placed(vec![containers(SourceKind::Other)], &[&unselected], &["8:32"]), ["(containers) 8:0"]);
}

#[test]
fn ephemeral_storage_on_a_claims_disk_changes_neither_its_class_nor_its_ceiling() {
    let mut node = Node::new();
    node.tenant.policy.volume_limits = serde_json::from_value(json!([{"fixed": {"iops": 8000}}])).unwrap();
    for (class, expected) in [(VolumeClass::Latency, VolumeClass::Latency), (VolumeClass::Mirror, VolumeClass::Bulk)] {
        node.volumes = vec![containers(SourceKind::Other), TargetVolume { class, ..folder() }];
        let joined = node.scan(&[]).assignment.tenants["acme"].volumes[1].clone();
        assert_eq!((&*joined.volume, joined.class, joined.ceiling.unwrap().iops), ("pv", expected, Some(8000)));
    }
}

#[test]
fn without_counters_a_pod_with_inline_volumes_is_not_called_enforced() {
    for (kind, expected) in [(SourceKind::HostPath, Some("DisksUnknown")), (SourceKind::Other, None)] {
        let mut node = Node::new();
        node.scanner = Scanner::new("n1".into(), "/k".into(), Counters::Missing("mend it".into()));
        node.volumes = vec![containers(kind)];
        let placement = node.scan(&[]).assignment.tenants["acme"].volumes[0].placement.clone().unwrap();
        assert_eq!(placement.leak.map(|why| why.reason), expected);
        assert_eq!(placement.caveat.unwrap().ends_with("mend it"), expected.is_none());
    }
}
