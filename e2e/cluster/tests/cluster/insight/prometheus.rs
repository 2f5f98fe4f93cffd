//! A real Prometheus, which scrapes the release's pods as the chart's ServiceMonitor says. It reaches them by port-forwards.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};
use iorm_cluster_tests::command::{self, repository, text};
use iorm_cluster_tests::control_plane::objects::items;
use iorm_cluster_tests::control_plane::{Daemon, free_ports};
use iorm_cluster_tests::{Forward, Scenario, release, wait};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::LIMIT;

pub struct Prometheus {
    _server: Daemon,
    _forwards: Vec<Forward>,
    /// The manifests of the account that it scrapes as.
    reader: String,
    _folder: TempDir,
    url: String,
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = command::run("kubectl", &["delete", "--ignore-not-found", "--filename=-"], &self.reader);
    }
}

impl Prometheus {
    pub fn start() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let render = |file: &str| {
            release::render(&[
                "--set=monitoring.serviceMonitor.enabled=true",
                &format!("--show-only=templates/monitoring/{file}"),
            ])
        };
        let monitor: Value = serde_yaml::from_str(&render("service-monitor.yaml")?)?;
        let endpoint = &monitor["spec"]["endpoints"][0];
        // The release has the ClusterRole already.
        let reader = render("reader.yaml")?
            .split("---\n")
            .filter(|it| !it.contains("nonResourceURLs"))
            .collect::<Vec<_>>()
            .join("---\n");
        command::apply(&reader)?;
        let credentials = &endpoint["authorization"]["credentials"];
        let token = wait::until("the Secret has a token", || {
            let secret = command::get(&["secret", text(credentials, "/name")?, "--namespace", release::NAMESPACE])?;
            command::run("base64", &["--decode"], text(&secret["data"], &format!("/{}", text(credentials, "/key")?))?)
        })?;

        let (mut forwards, mut targets) = (Vec::new(), Vec::new());
        for (job, selector) in [("iorm-agent", release::AGENTS), ("iorm-operator", release::OPERATORS)] {
            let service = command::list(&["services", "--namespace", release::NAMESPACE, selector])?.swap_remove(0);
            let port = items(&service["spec"]["ports"]).iter().find(|port| port["name"] == endpoint["port"]);
            let port = port.and_then(|port| port["targetPort"].as_u64()).context("the Service lacks the port")?;
            for pod in command::list(&["pods", "--namespace", release::NAMESPACE, selector])? {
                let name = text(&pod, "/metadata/name")?;
                let forward = Forward::open(name, port.try_into()?)?;
                let labels = json!({"job": job, "node": pod["spec"]["nodeName"], "instance": name});
                targets.push(json!({"targets": [forward.address], "labels": labels}));
                forwards.push(forward);
            }
        }
        let config = json!({
            "global": {"scrape_interval": "1s"},
            "rule_files": [repository().join("charts/iorm/files/*.yaml")],
            "scrape_configs": [{
                "job_name": "iorm", "static_configs": targets, "scheme": endpoint["scheme"],
                "tls_config": {"insecure_skip_verify": endpoint["tlsConfig"]["insecureSkipVerify"]},
                "authorization": {"credentials": token},
            }],
        });
        fs::write(folder.path().join("config.json"), config.to_string())?;
        let [port] = free_ports()?;
        let listen = format!("--web.listen-address=127.0.0.1:{port}");
        let server = ["prometheus", "--config.file=config.json", "--storage.tsdb.path=data", &listen];
        let server = Daemon::start(folder.path(), "log", &server)?;
        Ok(Self {
            _server: server,
            _forwards: forwards,
            reader,
            _folder: folder,
            url: format!("http://127.0.0.1:{port}"),
        })
    }

    fn query(&self, query: &str) -> Result<Vec<Value>> {
        let answer = command::run("promtool", &["query", "--format=json", "instant", &self.url, query], "")?;
        Ok(serde_json::from_str(&answer)?)
    }

    /// The query's values, at least one of which is a number. An idle node has no quantiles.
    fn values(&self, query: &str) -> Result<Vec<f64>> {
        let samples = self.query(query)?;
        let values = samples.iter().map(|it| Ok(text(it, "/value/1")?.parse()?)).collect::<Result<Vec<f64>>>()?;
        ensure!(values.iter().any(|value| value.is_finite()), "{query} gives {values:?}");
        Ok(values)
    }

    pub fn check(&self, scenario: &Scenario) -> Result<()> {
        let read = |file: &str| fs::read_to_string(repository().join(file));
        let dashboard: Value = serde_json::from_str(&read("charts/iorm/files/dashboard.json")?)?;
        let variables =
            [("$tenant", &*scenario.name), ("$__rate_interval", "8s"), ("$__range", "5m"), ("$limit", "100")];
        let queries: Vec<_> = (items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"])))
            .map(|it| {
                Ok(variables
                    .iter()
                    .fold(text(it, "/expr")?.to_owned(), |query, (name, value)| query.replace(name, value)))
            })
            .collect::<Result<_>>()?;
        let history = format!(r#"iorm_tenant_quanta_total{{tenant="{}"}} offset 9s"#, scenario.name);
        wait::until("Prometheus has a whole window of the load", || self.values(&history))?;
        let (used, limit) = (self.values(&queries[0])?[0], self.values(&queries[1])?[0]);
        ensure!(
            limit == f64::from(LIMIT) && (0.8..1.2).contains(&(used / limit)),
            "the first panel has {used} of {limit}"
        );
        wait::until("every query has data", || queries.iter().try_for_each(|query| self.values(query).map(drop)))?;
        println!("{} dashboard queries have data", queries.len());

        let samples = self.query(r#"count by (__name__) ({__name__=~"iorm_.*"})"#)?;
        let served: BTreeSet<_> = samples.iter().map(|it| text(it, "/metric/__name__")).collect::<Result<_>>()?;
        let (alerts, page) = (read("charts/iorm/files/alerts.yaml")?, read("docs/monitoring.md")?);
        let used = format!("{alerts} {}", dashboard["templating"]);
        for name in used.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("iorm_")) {
            ensure!(served.contains(name), "nothing serves {name}");
        }
        for name in served {
            let family = ["_bucket", "_sum", "_count"].iter().find_map(|part| name.strip_suffix(part)).unwrap_or(name);
            ensure!(page.contains(&format!("`{family}`")), "docs/monitoring.md lacks {family}");
        }

        command::kubectl(&["delete", "storagetenant", &scenario.name])?;
        wait::until("the tenant's series vanish", || {
            let left = self.query(&format!(r#"{{__name__=~"iorm_.*", tenant="{}"}}"#, scenario.name))?;
            ensure!(left.is_empty(), "{left:?}");
            Ok(())
        })
    }
}
