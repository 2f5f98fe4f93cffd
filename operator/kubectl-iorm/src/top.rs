//! `kubectl iorm top`.

use std::collections::BTreeMap;
use std::io::{IsTerminal, stdout};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use iorm_agent_api::status::{Limits, Rates, TenantStatus, VolumeStatus};
use iorm_crds::StorageTenant;
use kube::ResourceExt;
use serde::Serialize;

use crate::agents::{Answers, Install};
use crate::connect::{self, Session};
use crate::render::{self, Format, against, plain, table};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Show only this tenant
    tenant: Option<String>,
    /// Print one view and exit. This is the default for JSON, and when the output is not a terminal
    #[arg(long, env = "IORM_ONCE", conflicts_with = "watch")]
    once: bool,
    /// Keep printing. With -o json, each view is one line
    #[arg(short, long, env = "IORM_WATCH")]
    watch: bool,
    /// The time between views
    #[arg(long, env = "IORM_INTERVAL", default_value = "2s", value_parser = connect::duration)]
    interval: Duration,
    /// The most rows in a text table, busiest first; 0 shows all
    #[arg(long, env = "IORM_ROWS", default_value_t = 15)]
    rows: usize,
}

#[derive(Serialize)]
struct View {
    tenants: Vec<Tenant>,
    /// What the view lacks.
    warnings: Vec<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Tenant {
    name: String,
    mode: String,
    limit: Limits,
    /// The sum over the nodes that answered.
    usage: Rates,
    /// The mean of the nodes' views; absent without any.
    credit_seconds: Option<f64>,
    throttled: bool,
    nodes: Vec<Host>,
}

#[derive(Serialize)]
struct Host {
    node: String,
    #[serde(flatten)]
    status: TenantStatus,
}

pub async fn run(session: &Session, args: &Args, format: Format) -> Result<()> {
    let install = Install::find(session).await?;
    let on_screen = format == Format::Text && stdout().is_terminal();
    let live = args.watch || (on_screen && !args.once);
    let mut view = look(session, &install, args).await?;
    loop {
        render::print(&match (format, live) {
            (Format::Json, true) => format!("{}\n", render::document(&view)),
            (Format::Json, false) => format!("{:#}\n", render::document(&view)),
            (Format::Text, true) if on_screen => format!("\x1b[H\x1b[2J{}", view.text(args.rows)),
            (Format::Text, true) => view.text(args.rows) + "\n",
            (Format::Text, false) => view.text(args.rows),
        })?;
        if !live {
            return Ok(());
        }
        tokio::time::sleep(args.interval.max(Duration::from_millis(200))).await;
        let failed = |error| View { tenants: Vec::new(), warnings: vec![format!("{error:#}")] };
        view = look(session, &install, args).await.unwrap_or_else(failed);
    }
}

async fn look(session: &Session, install: &Install<'_>, args: &Args) -> Result<View> {
    let (answers, declared) = tokio::join!(install.ask_agents(None), session.list::<StorageTenant>());
    let mut view = View::new(answers?, declared)?;
    if let Some(name) = &args.tenant {
        view.tenants.retain(|tenant| tenant.name == *name);
        let is_absent = view.tenants.is_empty() && view.warnings.is_empty();
        ensure!(!is_absent, "there is no tenant {name}; `kubectl get storagetenants` lists them");
    }
    if session.namespace.is_some() {
        view.tenants.retain(|tenant| tenant.volumes().any(|(_, volume)| volume.namespace == session.namespace));
    }
    Ok(view)
}

impl View {
    fn new(answers: Answers, declared: Result<Vec<StorageTenant>>) -> Result<Self> {
        if answers.values().all(Result::is_err)
            && let Some(Err(error)) = answers.values().next()
        {
            bail!("no agent answers: {error:#}");
        }
        let mut warnings = Vec::new();
        let mut tenants = BTreeMap::<String, Tenant>::new();
        let declared =
            declared.inspect_err(|error| warnings.push(format!("tenants with no host are missing: {error:#}")));
        for object in declared.unwrap_or_default() {
            let limit = object.spec.policy().map(|policy| render::ceilings(policy.limits)).unwrap_or_default();
            let tenant =
                Tenant { name: object.name_any(), mode: format!("{:?}", object.spec.mode), limit, ..Tenant::default() };
            tenants.insert(object.name_any(), tenant);
        }
        for (node, answer) in answers {
            let answer =
                answer.inspect_err(|error| warnings.push(format!("the usage on {node} is missing: {error:#}")));
            for status in answer.map(|agent| agent.tenants).unwrap_or_default() {
                tenants.entry(status.name.clone()).or_default().add(Host { node: node.clone(), status });
            }
        }
        let mut tenants: Vec<_> = tenants.into_values().collect();
        tenants.sort_by(|a, b| b.usage.iops.total_cmp(&a.usage.iops));
        Ok(Self { tenants, warnings })
    }

    fn text(&self, rows: usize) -> String {
        let hosts = self.tenants.iter().flat_map(|tenant| &tenant.nodes);
        let volumes = self.tenants.iter().flat_map(Tenant::volumes);
        let tables = [
            busiest(
                ["TENANT", "MODE", "IOPS", "THROUGHPUT", "CREDIT", "THROTTLED", "NODES", "ENFORCED"],
                self.tenants.iter().map(|tenant| (tenant.usage, tenant.row())),
                rows,
            ),
            busiest(
                ["NODE", "TENANT", "IOPS", "THROUGHPUT", "OF-NODE", "STATE"],
                hosts.map(|host| (host.status.usage, host.row())),
                rows,
            ),
            busiest(
                ["VOLUME", "NODE", "TENANT", "CLASS", "DEVICE", "IOPS", "THROUGHPUT", "STATE"],
                volumes.map(|(host, volume)| (volume.usage, host.volume_row(volume))),
                rows,
            ),
        ];
        let tables = tables.into_iter().flatten().reduce(|above, below| format!("{above}\n{below}"));
        let warnings = self.warnings.iter().map(|warning| format!("warning: {}\n", plain(warning)));
        tables.unwrap_or("No tenants.\n".into()) + &warnings.collect::<String>()
    }
}

fn busiest<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = (Rates, [String; N])>,
    most: usize,
) -> Option<String> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by(|(a, _), (b, _)| b.iops.total_cmp(&a.iops));
    let hidden = if most == 0 { 0 } else { rows.len().saturating_sub(most) };
    rows.truncate(rows.len() - hidden);
    let note = if hidden > 0 { format!("and {hidden} more; --rows 0 shows all\n") } else { String::new() };
    (!rows.is_empty()).then(|| table(header, rows.into_iter().map(|(_, row)| row)) + &note)
}

impl Tenant {
    /// What the agents enforce outranks what the StorageTenant says.
    fn add(&mut self, host: Host) {
        let status = &host.status;
        (self.name, self.mode, self.limit) = (status.name.clone(), status.mode.clone(), status.limit);
        self.usage.iops += status.usage.iops;
        self.usage.throughput += status.usage.throughput;
        self.throttled |= status.throttled;
        let mean = self.credit_seconds.get_or_insert(0.0);
        *mean += (status.credit_seconds - *mean) / (self.nodes.len() + 1) as f64;
        self.nodes.push(host);
    }

    fn volumes(&self) -> impl Iterator<Item = (&Host, &VolumeStatus)> {
        self.nodes.iter().flat_map(|host| host.status.volumes.iter().map(move |volume| (host, volume)))
    }

    fn row(&self) -> [String; 8] {
        let [iops, throughput] = against(self.usage, self.limit);
        let enforced = self.volumes().filter(|(_, volume)| volume.enforced).count();
        [
            self.name.clone(),
            self.mode.clone(),
            iops,
            throughput,
            self.credit_seconds.map_or("-".into(), |seconds| format!("{seconds:.2}s")),
            if self.throttled { "yes" } else { "no" }.into(),
            self.nodes.len().to_string(),
            format!("{enforced}/{}", self.volumes().count()),
        ]
    }
}

impl Host {
    fn row(&self) -> [String; 6] {
        let status = &self.status;
        let [iops, throughput] = against(status.usage, status.share);
        let notes = [
            status.throttled.then(|| "throttled".to_owned()),
            status.contended.then(|| "node contended".to_owned()),
            (status.lost_hosts > 0).then(|| format!("{} of {} hosts lost", status.lost_hosts, status.expected_hosts)),
        ];
        let state = notes.into_iter().flatten().reduce(|a, b| format!("{a}, {b}")).unwrap_or("ok".into());
        let of_node = status.utilization.map_or("-".into(), |part| format!("{:.1}%", part * 100.0));
        [self.node.clone(), status.name.clone(), iops, throughput, of_node, state]
    }

    fn volume_row(&self, volume: &VolumeStatus) -> [String; 8] {
        let [iops, throughput] = against(volume.usage, volume.share);
        let state = match (volume.enforced, volume.throttled) {
            (false, _) => format!("unenforced: {}", volume.reason.as_deref().unwrap_or("Unknown")),
            (true, true) => format!("throttled: {}", volume.throttled_by.as_deref().unwrap_or("TenantLimit")),
            (true, false) => "ok".into(),
        };
        let device = volume.device.clone().unwrap_or("-".into());
        [
            volume.name.clone(),
            self.node.clone(),
            self.status.name.clone(),
            volume.class.clone(),
            device,
            iops,
            throughput,
            state,
        ]
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn nodes_add_up_and_a_silent_one_is_named() {
        let agent = |iops: f64, credit: f64| {
            let tenant =
                json!({"name": "acme", "limit": {"iops": 500}, "usage": {"iops": iops}, "creditSeconds": credit});
            Ok(from_value(json!({"tenants": [tenant]})).unwrap())
        };
        let answers = [("n1", agent(100.0, 0.5)), ("n2", agent(300.0, 1.0)), ("n3", Err(anyhow!("timed out")))];
        let view = View::new(answers.map(|(node, answer)| (node.to_owned(), answer)).into(), Ok(Vec::new())).unwrap();
        let text = view.text(1);
        for expected in ["400 / 500", "0.75s", "\nn2 ", "and 1 more", "warning: the usage on n3 is missing: timed out"]
        {
            assert!(text.contains(expected), "{expected:?} is not in:\n{text}");
        }
        assert!(!text.contains("n1"));
    }
}
