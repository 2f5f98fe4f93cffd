//! `volumeLimits`, long bursts and `burstLimits`.

use super::*;

impl Cluster {
    fn resize(&mut self, storage: &str) {
        self.put::<Volume>(merged(volume("pv-a", "a", "fast"), json!({"spec": {"capacity": {"storage": storage}}})));
    }
}

#[test]
fn capacity_follows_the_persistent_volume_and_never_the_claim() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    for (storage, bytes) in [("5Gi", 5 << 30), ("1181116006400m", 1_181_116_007), ("10G", 10_000_000_000)] {
        cluster.resize(storage);
        assert_eq!(cluster.volumes_on_n1()[0].capacity, Some(bytes));
    }
    let more = json!({"storage": "1Ti"});
    let wish = json!({"spec": {"resources": {"requests": more}}, "status": {"capacity": more}});
    cluster.put::<Claim>(merged(claim("a", "pv-a"), wish));
    assert_eq!(cluster.volumes_on_n1()[0].capacity, Some(10_000_000_000));
    cluster.delete::<Volume>(volume("pv-a", "a", "fast"));
    assert_eq!(cluster.volumes_on_n1()[0].capacity, Some(10_000_000_000));
}

#[test]
fn the_fields_reach_the_node_and_outlast_a_bad_edit() {
    let mut cluster = Cluster::new();
    cluster.workload("a", "n1", "fast");
    cluster.tenant("acme", json!({"burst": "1h"}));
    cluster.settle();
    cluster.report("n1", None);
    cluster.tenant("acme", json!({"burst": "1h", "burstLimits": {"iops": 900_000}, "volumeLimits": [{"iops": 7}]}));
    assert_eq!(cluster.condition("acme", "Ready"), "False WaitingForAgents");
    cluster.report("n1", None);
    let good = cluster.settle();
    let (spec, entry) = (&good.targets["n1"], &good.targets["n1"].tenants[0]);
    assert_eq!((spec.format_version, entry.policy.burst_limits.iops), (1, Some(900_000)));
    assert_eq!(entry.policy.volume_limits[0].fixed.iops, Some(7));

    cluster.tenant("acme", json!({"burstLimits": {"iops": 1}}));
    assert_eq!(cluster.settle().targets, good.targets);
}
