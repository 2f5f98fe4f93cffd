//! The gate: what a decision costs, and the latency at the limit.

use std::hint::black_box;
use std::num::NonZeroU32;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use governor::{Quota, RateLimiter};
use iorm_gate::{Client, Request, State};
use iorm_kernel_tests::nbd::Server;
use iorm_kernel_tests::{Load, QUANTUM_BYTES, pause, throttle};
use tokio::runtime::Runtime;

use crate::Options;
use crate::cluster::{TENANT, rig};
use crate::median::median;
use crate::report::{Report, note, percent};

pub fn admit(options: &Options, report: &mut Report) -> Result<()> {
    // Rounds are short, so that few of them are interrupted.
    const ROUNDS: usize = 5001;
    const CALLS: u32 = 10_000;
    const RATE: NonZeroU32 = NonZeroU32::new(1_000_000_000).expect("not zero");
    println!("\nadmit: one thread, with funds at hand; medians of {ROUNDS} rounds of {CALLS} calls");
    let (rig, runtime) = (rig(1, options)?, Runtime::new()?);
    rig.tenant(TENANT, &format!("limits: {{iops: {RATE}, throughput: 100Ti}}, storageNodeSelector: {{}}"))?;
    let agents = rig.start_agents()?;
    let _inside = runtime.enter();
    let gate = Client::new(agents[0].socket()).gate(TENANT);
    ensure!(runtime.block_on(gate.answered()) == State::Enforcing, "the gate is {:?}", gate.state());
    let limiter = RateLimiter::direct(Quota::per_second(RATE));

    let nanoseconds = |start: Instant| start.elapsed().as_secs_f64() * 1e9 / f64::from(CALLS);
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        ours.push(runtime.block_on(async {
            let start = Instant::now();
            for _ in 0..CALLS {
                black_box(&gate).admit(black_box(Request::write(8192))).await;
            }
            nanoseconds(start)
        }));
        let start = Instant::now();
        let refused = (0..CALLS).filter(|_| black_box(&limiter).check().is_err()).count();
        theirs.push(nanoseconds(start));
        ensure!(refused == 0, "governor ran out of tokens");
    }
    let (ours, theirs) = (median(ours), median(theirs));
    note("iorm-gate's admit", &format!("{ours:.1} ns"));
    note("governor's check", &format!("{theirs:.1} ns"));
    report.check_at_most("admit over check", ours / theirs, 1.0, "x");
    Ok(())
}

pub fn latency(options: &Options, report: &mut Report) -> Result<()> {
    // Long enough to spend every burst: nbdkit's is 2 s.
    const RAMP: f64 = 4.0;
    let (limit, seconds) = (options.whole_limit_or(4000), options.seconds_or(10));
    println!("\ngate-latency: fio's 8 KiB writes at depth 16, held to {limit} a second");
    let rig = rig(1, options)?;
    let job = format!("ramp_time={RAMP} lat_percentiles=1");
    let measure = |what: &str, load: Load| {
        let load = load.started();
        pause(RAMP + seconds);
        let writes = load.finish()?["write"].take();
        let millis = |key: &str| Some(writes["lat_ns"]["percentile"][key].as_f64()? / 1e6);
        let (p50, p99) = millis("50.000000").zip(millis("99.000000")).context("no percentiles in fio's report")?;
        let delivered = writes["iops"].as_f64().unwrap_or_default() / f64::from(limit);
        note(&format!("{what}: {} delivered, median {p50:.2} ms", percent(delivered)), &format!("p99 {p99:.2} ms"));
        anyhow::Ok((p99, delivered))
    };

    let (disk, cgroup) = (rig.disk()?, rig.cgroup("plain")?);
    throttle(&cgroup, disk.number(), "wiops", limit)?;
    let (kernel, _) = measure("kernel throttle", Load::fio(&cgroup, disk.path(), &job)?)?;
    let (nbdkit, _) =
        measure("nbdkit rate filter", Server::nbdkit(&rig, f64::from(limit) * QUANTUM_BYTES)?.fio(&job)?)?;

    rig.tenant(TENANT, &format!("storageNodeSelector: {{}}, {}", options.tenant_spec(limit.into())))?;
    let agents = rig.start_agents()?;
    let (gate, delivered) = measure("iorm-gate", Server::gated(&rig, &agents[0], TENANT)?.fio(&job)?)?;
    report.check_ratio("delivered through the gate", delivered, 0.05);
    report.check("the kernel's p99 over the gate's", &format!("{:.1}x", kernel / gate), ">= 5x", kernel >= 5.0 * gate);
    note("nbdkit's p99 over the gate's", &format!("{:.1}x", nbdkit / gate));
    Ok(())
}
