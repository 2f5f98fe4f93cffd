//! The chart's values and security settings, and the image.

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, helm, text};
use iorm_cluster_tests::{Cluster, release, wait};
use serde_json::Value;

fn render(values: &str) -> Result<Vec<Value>> {
    let chart = command::repository().join("charts/iorm");
    let yaml = helm(&["template", "iorm", &chart.to_string_lossy(), "--namespace=default", "--set", values])?;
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
    ];
    for (value, name) in cases {
        let error = render(value).unwrap_err().to_string();
        assert!(error.lines().skip(1).any(|line| line.contains(name)), "{value}: {error}");
    }
}

#[test]
fn with_an_existing_secret_the_manifests_are_the_same_every_time() -> Result<()> {
    let objects = render("gossip.existingSecret=mine")?;
    assert_eq!(objects, render("gossip.existingSecret=mine")?);
    assert!(find(&objects, "Secret").is_err());
    assert!(find(&objects, "DaemonSet")?.to_string().contains(r#""secretName":"mine""#));
    Ok(())
}

#[test]
fn without_the_probe_the_agent_has_no_capability() -> Result<()> {
    let objects = render("agent.exactCost=false")?;
    let agent = &find(&objects, "DaemonSet")?["spec"]["template"]["spec"]["containers"][0];
    assert_eq!(agent["securityContext"]["capabilities"], serde_json::json!({"drop": ["ALL"]}));
    Ok(())
}

#[test]
fn the_optional_objects_are_valid() -> Result<()> {
    let objects = render(
        "monitoring.serviceMonitor.enabled=true,monitoring.prometheusRule.enabled=true,\
         monitoring.prometheusRule.labels.release=prometheus,monitoring.dashboard.enabled=true,\
         networkPolicy.enabled=true,networkPolicy.httpFrom[0].ipBlock.cidr=10.0.0.0/8,\
         agent.hostPathRoots={/srv/volumes},image.pullSecrets={pull}",
    )?;
    let rule = find(&objects, "PrometheusRule")?;
    assert_eq!(rule["metadata"]["labels"]["release"], "prometheus");
    text(rule, "/spec/groups/0/rules/0/expr")?;
    let dashboard: Value = serde_json::from_str(text(find(&objects, "ConfigMap")?, "/data/iorm.json")?)?;
    assert!(dashboard["panels"].is_array());
    assert_eq!(find(&objects, "ServiceMonitor")?["spec"]["endpoints"][0]["port"], "http");

    Cluster::get()?;
    for kind in ["NetworkPolicy", "DaemonSet", "ConfigMap"] {
        command::run("kubectl", &["create", "--dry-run=server", "--filename=-"], &find(&objects, kind)?.to_string())?;
    }
    Ok(())
}

#[test]
fn the_agents_come_up_unprivileged_and_find_each_other() -> Result<()> {
    release::ensure_installed()?;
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
