//! The chart's values and security settings, and the image.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, helm, text};
use iorm_cluster_tests::{Cluster, release, wait};
use serde_json::{Value, json};

fn render(values: &str) -> Result<Vec<Value>> {
    render_with(&["--set", values])
}

fn render_with(flags: &[&str]) -> Result<Vec<Value>> {
    let chart = command::repository().join("charts/iorm");
    let yaml = helm(&[&["template", "iorm", &chart.to_string_lossy(), "--namespace=default"], flags].concat())?;
    serde_yaml::Deserializer::from_str(&yaml).map(|document| Ok(serde::Deserialize::deserialize(document)?)).collect()
}

fn find<'a>(objects: &'a [Value], kind: &str) -> Result<&'a Value> {
    objects.iter().find(|object| object["kind"] == kind).with_context(|| format!("the chart made no {kind}"))
}

#[test]
fn a_wrong_value_is_refused_by_name() {
    let cases = [
        ("agent.exactcost=false", "exactcost"),
        ("agent.kubeletDir=var/lib/kubelet", "kubeletDir"),
        ("settings.quantum=200", "quantum"),
        ("gossip.port=70000", "port"),
        ("uninstall.timeout=soon", "timeout"),
        ("openshift.enabled=yes", "enabled"),
    ];
    for (value, name) in cases {
        let error = render(value).unwrap_err().to_string();
        assert!(error.lines().skip(1).any(|line| line.contains(name)), "{value}: {error}");
    }
}

fn names(objects: &[Value], kind: &str) -> Vec<Value> {
    objects.iter().filter(|object| object["kind"] == kind).map(|object| object["metadata"]["name"].clone()).collect()
}

#[test]
fn the_manifests_hold_no_key_and_are_the_same_every_time() -> Result<()> {
    let objects = render_with(&[])?;
    assert_eq!(objects, render_with(&[])?);
    assert!(find(&objects, "Secret").is_err());
    Ok(())
}

#[test]
fn nothing_may_touch_an_existing_secret() -> Result<()> {
    let objects = render("gossip.existingSecret=mine")?;
    assert!(find(&objects, "DaemonSet")?.to_string().contains(r#""secretName":"mine""#));
    assert!(!objects.iter().any(|object| object["rules"].to_string().contains("secrets")));
    assert!(!find(&objects, "Deployment")?.to_string().contains("GOSSIP_SECRET"));
    Ok(())
}

#[test]
fn with_crd_upgrades_off_the_operator_applies_only_missing_ones() -> Result<()> {
    let objects = render("crds.upgrade=false")?;
    assert!(find(&objects, "Deployment")?.to_string().contains(r#"{"name":"IORM_APPLY_CRDS","value":"missing"}"#));
    Ok(())
}

/// A hook that ran earlier could take limits away from a release that then stays, as often as it is tried.
#[test]
fn no_hook_runs_before_the_release_is_deleted() -> Result<()> {
    let objects = render_with(&[])?;
    let events: BTreeSet<_> =
        objects.iter().filter_map(|it| it["metadata"]["annotations"]["helm.sh/hook"].as_str()).collect();
    assert_eq!(events, ["post-delete"].into());
    Ok(())
}

/// `helm upgrade --reuse-values` renders the new templates with the old chart's values.
#[test]
fn the_values_of_earlier_releases_are_taken() -> Result<()> {
    let earlier = render(
        "uninstall=null,resourceQuota=null,openshift=null,monitoring.volumeMetrics=null,agent.hostMountinfo=null,\
         agent.jobMemoryHigh=true,agent.hostPathRoots={/srv/volumes}",
    )?;
    assert_eq!(earlier, render_with(&[])?);
    Ok(())
}

#[test]
fn as_a_subchart_it_takes_enabled_and_global() -> Result<()> {
    let parent = tempfile::tempdir()?;
    let folder = parent.path().to_string_lossy();
    let dependency = json!({"name": "iorm", "version": env!("CARGO_PKG_VERSION"), "condition": "iorm.enabled"});
    let chart = json!({"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]});
    std::fs::write(parent.path().join("Chart.yaml"), chart.to_string())?;
    let source = command::repository().join("charts/iorm");
    helm(&["package", &source.to_string_lossy(), &format!("--destination={folder}/charts")])?;
    let has_agents =
        |values| helm(&["template", &folder, "--set", values]).map(|yaml| yaml.contains("kind: DaemonSet"));
    assert!(has_agents("iorm.enabled=true,global.region=north")? && !has_agents("iorm.enabled=false")?);
    Ok(())
}

#[test]
fn the_chart_and_the_patches_name_this_release() -> Result<()> {
    let image = concat!("localhost/iorm:", env!("CARGO_PKG_VERSION"));
    assert!(find(&render_with(&[])?, "DaemonSet")?.to_string().contains(image));
    for patch in std::fs::read_dir(command::repository().join("node-agent/csi-sidecar/patches"))? {
        let path = patch?.path();
        assert!(std::fs::read_to_string(&path)?.contains(image), "{}", path.display());
    }
    Ok(())
}

#[test]
fn volume_metrics_can_be_switched_off() -> Result<()> {
    let objects = render("monitoring.volumeMetrics=false")?;
    assert!(find(&objects, "DaemonSet")?.to_string().contains(r#"{"name":"IORM_VOLUME_METRICS","value":"false"}"#));
    Ok(())
}

#[test]
fn the_nodes_mount_table_can_be_withheld() -> Result<()> {
    let has_table = |objects: &[Value]| find(objects, "DaemonSet").map(|it| it.to_string().contains("mountinfo"));
    assert!(has_table(&render_with(&[])?)? && !has_table(&render("agent.hostMountinfo=false")?)?);
    Ok(())
}

/// The test cluster's API server refuses such pods as GKE's does, so every install tests that the quota works.
#[test]
fn the_quota_covers_every_critical_pod_and_no_hook_needs_it() -> Result<()> {
    let objects = render_with(&[])?;
    let classes = &find(&objects, "ResourceQuota")?["spec"]["scopeSelector"]["matchExpressions"][0]["values"];
    assert_eq!(*classes, json!(["system-node-critical", "system-cluster-critical"]));
    assert!(!objects.iter().any(|it| it["kind"] == "Job" && it.to_string().contains("priorityClassName")));
    assert!(find(&render("agent.priorityClassName=high,operator.priorityClassName=")?, "ResourceQuota").is_err());
    Ok(())
}

#[test]
fn on_openshift_only_the_agent_names_its_user_and_it_gets_an_scc() -> Result<()> {
    let detected = "--api-versions=security.openshift.io/v1";
    let objects = render_with(&[detected])?;
    let fixed_users: Vec<_> =
        objects.iter().filter(|it| it.to_string().contains("runAsUser")).map(|it| &it["kind"]).collect();
    assert_eq!(fixed_users, ["DaemonSet"]);
    assert!(names(&objects, "RoleBinding").contains(&"iorm-agent-scc".into()));
    assert_eq!(objects, render("openshift.enabled=true")?);
    assert_eq!(render_with(&[detected, "--set=openshift.enabled=false"])?, render_with(&[])?);
    Ok(())
}

#[test]
fn without_the_probe_the_agent_has_no_capability() -> Result<()> {
    let objects = render("agent.exactCost=false")?;
    let agent = &find(&objects, "DaemonSet")?["spec"]["template"]["spec"]["containers"][0];
    assert_eq!(agent["securityContext"]["capabilities"], json!({"drop": ["ALL"]}));
    Ok(())
}

#[test]
fn the_optional_objects_are_valid() -> Result<()> {
    let objects = render(
        "monitoring.serviceMonitor.enabled=true,monitoring.prometheusRule.enabled=true,\
         monitoring.prometheusRule.labels.release=prometheus,monitoring.dashboard.enabled=true,\
         networkPolicy.enabled=true,networkPolicy.httpFrom[0].ipBlock.cidr=10.0.0.0/8,\
         image.pullSecrets={pull}",
    )?;
    let rule = find(&objects, "PrometheusRule")?;
    assert_eq!(rule["metadata"]["labels"]["release"], "prometheus");
    text(rule, "/spec/groups/0/rules/0/alert")?;
    text(rule, "/spec/groups/1/rules/0/record")?;
    let dashboard: Value = serde_json::from_str(text(find(&objects, "ConfigMap")?, "/data/iorm.json")?)?;
    assert!(dashboard["panels"].is_array());
    let endpoint = &find(&objects, "ServiceMonitor")?["spec"]["endpoints"][0];
    assert!(endpoint["port"] == "https" && endpoint["honorLabels"] == true, "{endpoint}");

    Cluster::get()?;
    for kind in ["NetworkPolicy", "DaemonSet", "ConfigMap"] {
        command::run("kubectl", &["create", "--dry-run=server", "--filename=-"], &find(&objects, kind)?.to_string())?;
    }
    Ok(())
}

#[test]
fn the_agents_come_up_unprivileged_and_find_each_other() -> Result<()> {
    let _agents = release::keep_agents_up()?;
    let nodes = Cluster::get()?.nodes();
    for node in nodes {
        let pod = release::agent_pod(node)?;
        let container = text(&pod, "/status/containerStatuses/0/containerID")?.rsplit('/').next().unwrap();
        let status = node.sh(&format!(
            "for pid in $(pgrep --exact iorm-agent); do ! grep -qs {container} /proc/$pid/cgroup || cat /proc/$pid/status; done"
        ))?;
        // Capabilities 38 and 39 are PERFMON and BPF.
        for line in ["CapBnd:\t000000c000000000", "NoNewPrivs:\t1", "Seccomp:\t2"] {
            ensure!(status.contains(line), "the agent on {} lacks {line:?}:\n{status}", node.name);
        }
        let bounds = node.sh("findmnt --noheadings --output OPTIONS --target /sys/devices/virtual/bdi")?;
        ensure!(bounds.starts_with("rw"), "no bound on dirty data can be written on {}: {bounds}", node.name);
        wait::until("the agent hears the others", || {
            let peers = release::agent_status(node)?["gossip"]["peers"].take();
            let heard =
                |name: &String| *name == node.name || peers.as_array().is_some_and(|it| it.iter().any(|p| p == name));
            ensure!(nodes.iter().map(|it| &it.name).all(heard), "{} hears {peers}", node.name);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn the_image_has_every_program_on_its_path() -> Result<()> {
    release::ensure_installed()?;
    for program in ["iorm-agent", "iorm-operator", "iorm-csi-sidecar", "kubectl-iorm"] {
        let help = release::kubectl_here(&["exec", "deployment/iorm-operator", "--", program, "--help"])?;
        assert!(help.contains("Usage:"), "{program}: {help}");
    }
    Ok(())
}
