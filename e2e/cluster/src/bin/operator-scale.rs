//! Measures the operator on a real API server, at 1,000 tenants, 10,000 pods and 100 nodes, and at a tenth of that.
//!
//! `e2e/cluster/run --no-emulated -- target/debug/operator-scale`

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures::TryStreamExt;
use futures::future::{try_join_all, try_join3};
use iorm_cluster_tests::control_plane::objects::{self, items};
use iorm_cluster_tests::control_plane::{ControlPlane, Operator};
use iorm_cluster_tests::wait::{self, PATIENCE};
use kube::api::{
    ApiResource, DynamicObject, GroupVersionKind, ListParams, Patch, PatchParams, PostParams, WatchEvent, WatchParams,
};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, ResourceExt};
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio::time::timeout;

const PODS_PER_TENANT: usize = 10;
/// Longer than any pause that the operator makes between two writes of an object.
const REST: Duration = Duration::from_secs(21);

/// Measures the operator's time, memory and writes at rest, at a size and at a tenth of it.
#[derive(Parser)]
struct Args {
    /// The larger size, in tenants. There are ten times as many pods, and a tenth as many nodes
    #[arg(long, env = "IORM_TENANTS", default_value_t = 1000, value_parser = clap::value_parser!(u16).range(100..))]
    tenants: u16,
    /// Give the namespaces their budgets by one tenant with `budgetPer: Namespace`, and not by a tenant each
    #[arg(long, env = "IORM_PER_NAMESPACE")]
    per_namespace: bool,
    /// Give one namespace this many VolumePolicies with large selectors, at the larger size
    #[arg(long, env = "IORM_POLICIES", default_value_t = 0)]
    policies: usize,
    /// Measure instead the size of a NodeTarget when 100 tenants each span this many nodes
    #[arg(long, env = "IORM_SPANNING", value_name = "NODES")]
    spanning: Option<usize>,
}

struct Figures {
    seconds: f64,
    peak_mebibytes: f64,
    writes_at_rest: f64,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(nodes) = args.spanning {
        return measure_size(nodes);
    }
    let tenants = usize::from(args.tenants);
    let (tenth, full) =
        (measure(tenants / 10, args.per_namespace, 0)?, measure(tenants, args.per_namespace, args.policies)?);
    println!("\n{tenants} budgets, {} pods, {} nodes", tenants * PODS_PER_TENANT, tenants / 10);
    for (what, figure, target) in [
        ("seconds from start until all is planned and written", full.seconds, 30.0),
        ("peak memory, MiB", full.peak_mebibytes, 200.0),
        ("writes at rest", full.writes_at_rest + tenth.writes_at_rest, 0.0),
        ("time, as a multiple of that for a tenth", full.seconds / tenth.seconds, 10.0),
        ("memory, as a multiple of that for a tenth", full.peak_mebibytes / tenth.peak_mebibytes, 10.0),
    ] {
        println!("  {what:52}{figure:7.1}   at most {target:3}   {}", if figure <= target { "met" } else { "MISSED" });
    }
    Ok(())
}

fn start() -> Result<(ControlPlane, Runtime, Client)> {
    let plane = ControlPlane::start()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let client = runtime.block_on(async {
        let kubeconfig = Kubeconfig::read_from(plane.kubeconfig("admin"))?;
        anyhow::Ok(Client::try_from(Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await?)?)
    })?;
    Ok((plane, runtime, client))
}

fn measure_size(nodes: usize) -> Result<()> {
    const TENANTS: usize = 100;
    let name = |n: usize| format!("ip-10-100-{}-{}.eu-central-1.compute.internal", 100 + n / 100, 100 + n % 100);
    println!("creating {nodes} nodes with names of {} characters, and {TENANTS} tenants on all of them", name(0).len());
    let (plane, runtime, client) = start()?;
    runtime.block_on(create(&client, nodes, |n| [objects::node(&name(n))]))?;
    runtime.block_on(create(&client, TENANTS, |n| [objects::spanning_tenant(&format!("t{n}"))]))?;
    let operator = Operator::start(&plane)?;
    let stored = wait::until("the first NodeTarget is stored", || plane.get(&format!("nodetarget/{}", name(0))))?;
    let tenants = items(&stored["spec"]["tenants"]);
    ensure!(tenants.len() == TENANTS, "{} tenants are planned:\n{}", tenants.len(), operator.log());
    let mut as_lists = stored.clone();
    as_lists["spec"]["nodeNames"].take();
    for tenant in as_lists["spec"]["tenants"].as_array_mut().into_iter().flatten() {
        (tenant["hosts"], tenant["hostMask"]) = ((0..nodes).map(name).collect(), Value::Null);
    }
    let kibibytes = |object: &Value| object.to_string().len() / 1024;
    println!(
        "  a NodeTarget takes {} KiB; with lists of hosts it would take {}",
        kibibytes(&stored),
        kibibytes(&as_lists)
    );
    wait::until("every NodeTarget is stored", || {
        let written = operator.metric(r#"writes_total{part="spec",result="ok""#)?;
        ensure!(written >= nodes as f64, "{written} are; peak {:.0} MiB", operator.peak_mebibytes()?);
        Ok(())
    })?;
    println!("  the operator's peak memory is {:.0} MiB", operator.peak_mebibytes()?);
    Ok(())
}

fn measure(tenants: usize, per_namespace: bool, policies: usize) -> Result<Figures> {
    let (nodes, pods) = (tenants / 10, tenants * PODS_PER_TENANT);
    println!("creating {tenants} budgets, {nodes} nodes, and {pods} pods with a claim and a volume each");
    let (plane, runtime, client) = start()?;
    runtime.block_on(async {
        create(&client, 1, |_| [objects::generation("gen", 2_800_000)]).await?;
        create(&client, nodes, |n| [objects::node(&format!("n{n}"))]).await?;
        let tenant = |n| objects::tenant(&format!("t{n}"), 32_000);
        if per_namespace {
            create(&client, tenants, |n| [tenant(n)[0].take()]).await?;
            create(&client, 1, |_| [objects::default_tenant("teams", 32_000)]).await?;
        } else {
            create(&client, tenants, tenant).await?;
        }
        create(&client, policies, |n| [objects::policy("t0", &format!("p{n}"), 1000)]).await?;
        let workload =
            |n| objects::workload(&format!("t{}", n / PODS_PER_TENANT), &format!("db{n}"), &format!("n{}", n % nodes));
        create(&client, pods, workload).await
    })?;

    // The API server's own watches stop the clock. The objects are read afterwards, to prove them complete.
    let changes = runtime.block_on(try_join3(
        await_changes(&client, "NodeTarget", nodes),
        await_changes(&client, "StorageTenant", if per_namespace { 1 } else { tenants }),
        await_changes(&client, "StorageBudget", tenants),
    ))?;
    let start = Instant::now();
    let operator = Operator::start(&plane)?;
    let all_written = runtime.block_on(async { timeout(PATIENCE, try_join3(changes.0, changes.1, changes.2)).await });
    all_written.with_context(|| format!("the operator did not finish:\n{}", operator.log()))??;
    let seconds = start.elapsed().as_secs_f64();
    let targets = plane.get("nodetargets")?;
    let hosted = items(&targets["items"]).iter().flat_map(|target| items(&target["spec"]["tenants"]));
    let planned: usize = hosted.map(|tenant| items(&tenant["volumes"]).len()).sum();
    // Each pod has its claim and its containers' own files.
    let volumes = 2 * pods;
    ensure!(
        planned == volumes && count_volumes(&plane, "total")? == volumes,
        "{planned} of {volumes} volumes are planned"
    );

    // The agents' reports take memory too, so send them before reading the peak.
    for target in items(&targets["items"]) {
        let (api, object) = locate(&client, target.clone())?;
        let report = Patch::Merge(objects::report(target, None));
        runtime.block_on(api.patch_status(&object.name_any(), &PatchParams::default(), &report))?;
    }
    wait::until("every tenant's status has the reports", || {
        ensure!(operator.metric("tenant_volumes")? == volumes as f64 && count_volumes(&plane, "enforced")? == volumes);
        Ok(())
    })?;
    wait::until("every StorageBudget has them", || {
        let counts =
            plane.kubectl(&["get", "storagebudgets", "-A", "--output=jsonpath={.items[*].status.counts.pending}"])?;
        ensure!(counts.split(' ').all(|count| count == "0"));
        Ok(())
    })?;
    wait::until("every VolumePolicy has a status", || {
        let table = plane.kubectl(&["get", "volumepolicies", "--namespace=t0", "--no-headers"])?;
        ensure!(table.lines().all(|line| line.contains(" Applied ") || line.contains(" TooManyPolicies ")));
        Ok(())
    })?;
    let writes = || operator.metric("writes_total");
    let before = writes()?;
    sleep(REST);
    let generations = plane.kubectl(&["get", "nodetargets", "--output=jsonpath={.items[*].metadata.generation}"])?;
    let rewrites = generations.split(' ').filter(|generation| *generation != "1").count();
    let writes_at_rest = (writes()? - before).max(rewrites as f64);
    let peak_mebibytes = operator.peak_mebibytes()?;
    let plan_seconds =
        operator.metric("plan_duration_seconds_sum")? / operator.metric("plan_duration_seconds_count")?;
    println!("  written in {seconds:.2} s; peak {peak_mebibytes:.1} MiB; a plan takes {:.1} ms", plan_seconds * 1000.0);
    Ok(Figures { seconds, peak_mebibytes, writes_at_rest })
}

fn count_volumes(plane: &ControlPlane, state: &str) -> Result<usize> {
    let query = format!("--output=jsonpath={{.items[*].status.volumes.{state}}}");
    plane.kubectl(&["get", "storagetenants", &query])?.split_whitespace().map(|count| Ok(count.parse::<usize>()?)).sum()
}

/// Opens a watch, and gives a future that ends once `count` objects of one of iorm's kinds have been written.
async fn await_changes(client: &Client, kind: &str, count: usize) -> Result<impl Future<Output = Result<()>> + use<>> {
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("iorm.io", "v1alpha1", kind));
    let api = Api::<DynamicObject>::all_with(client.clone(), &resource);
    let version = api.list(&ListParams::default().limit(1)).await?.metadata.resource_version.unwrap_or_default();
    let mut events = Box::pin(api.watch(&WatchParams::default(), &version).await?);
    Ok(async move {
        let mut written = HashSet::new();
        while written.len() < count {
            let event = events.try_next().await?.context("the watch ended early")?;
            if let WatchEvent::Added(object) | WatchEvent::Modified(object) = event {
                written.insert((object.namespace(), object.name_any()));
            }
        }
        Ok(())
    })
}

/// Creates `make(0)` to `make(count - 1)`, several at a time.
async fn create<const N: usize>(client: &Client, count: usize, make: impl Fn(usize) -> [Value; N]) -> Result<()> {
    let next = AtomicUsize::new(0);
    let worker = async |_| {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|n| *n < count);
        for object in numbers.flat_map(&make) {
            let (api, object) = locate(client, object)?;
            api.create(&PostParams::default(), &object).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((0..16).map(worker)).await.map(drop)
}

fn locate(client: &Client, object: Value) -> Result<(Api<DynamicObject>, DynamicObject)> {
    let object: DynamicObject = serde_json::from_value(object)?;
    let resource = ApiResource::from_gvk(&GroupVersionKind::try_from(object.types.as_ref().context("no kind")?)?);
    let api = match object.namespace() {
        Some(namespace) => Api::namespaced_with(client.clone(), &namespace, &resource),
        None => Api::all_with(client.clone(), &resource),
    };
    Ok((api, object))
}
