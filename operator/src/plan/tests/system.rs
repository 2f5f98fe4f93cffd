//! The namespaces that a selector by label passes over, and the pods that are never limited.

use super::*;

impl Cluster {
    /// A pod with these volumes, the first of them mounted as `propagation` says.
    fn pod_in(&mut self, namespace: &str, name: &str, folders: &[&str], propagation: &str, patch: Value) {
        let volumes: Vec<_> = folders.iter().map(|path| json!({"name": path, "hostPath": {"path": path}})).collect();
        let mounts: Vec<_> =
            folders.iter().take(1).map(|it| json!({"name": it, "mountPropagation": propagation})).collect();
        let spec = json!({"containers": [{"volumeMounts": mounts}], "volumes": volumes});
        self.put::<Namespace>(json!({"metadata": {"name": namespace}}));
        self.put::<Pod>(merged(pod(name, "n1", json!({"metadata": {"namespace": namespace}, "spec": spec})), patch));
    }

    fn limited_pods(&mut self, named: &[&str]) -> Vec<String> {
        let selector =
            json!({"namespaces": named, "namespaceSelector": {"matchExpressions": []}, "storageClassNames": []});
        self.tenant("acme", json!({"selector": selector}));
        self.volumes_on_n1().into_iter().map(|volume| volume.pod).collect()
    }
}

const PLUGIN: [&str; 2] = ["/var/lib/kubelet/pods", "/var/lib/kubelet/plugins_registry/"];

#[test]
fn the_systems_namespaces_are_passed_over_unless_named() {
    let mut cluster = Cluster::new();
    cluster.pod_in("kube-system", "dns", &[], "", json!({}));
    cluster.pod_in(
        "iorm-system",
        "agent",
        &[],
        "",
        json!({"metadata": {"labels": {"app.kubernetes.io/name": "iorm"}}}),
    );
    cluster.pod_in("iorm-system", "guest", &[], "", json!({}));
    cluster.pod_in("rook-ceph", "plugin", &PLUGIN, "Bidirectional", json!({}));
    cluster.pod_in("rook-ceph", "osd", &[], "", json!({}));
    cluster.pod_in("prod", "web", &[], "", json!({}));
    assert_eq!(cluster.limited_pods(&[]), ["web"]);
    let conditions = json!(cluster.settle().tenants["acme"].conditions).to_string();
    assert!(conditions.contains("spec.selector.namespaces: iorm-system, kube-system, rook-ceph."), "{conditions}");
    assert_eq!(cluster.limited_pods(&["kube-system", "iorm-system", "rook-ceph"]), ["guest", "dns", "web", "osd"]);
}

#[test]
fn nothing_short_of_a_privileged_plugin_makes_a_namespace_the_systems() {
    let mut cluster = Cluster::new();
    let labels = json!({"app.kubernetes.io/name": "iorm", "app": "csi-rbdplugin"});
    let posing = json!({"metadata": {"labels": labels}, "spec": {"priorityClassName": "system-node-critical"}});
    cluster.pod_in("prod", "unprivileged", &PLUGIN, "HostToContainer", posing);
    cluster.pod_in("prod", "fuse-sidecar", &["/mnt/fuse"], "Bidirectional", json!({}));
    cluster.pod_in("prod", "nowhere", &PLUGIN, "Bidirectional", json!({"spec": {"nodeName": "no-such-node"}}));
    assert_eq!(cluster.limited_pods(&[]), ["unprivileged"]);
}
