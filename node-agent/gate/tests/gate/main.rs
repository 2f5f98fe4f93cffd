//! The gate through its public API and a real socket.

mod agent;
mod allocation;

use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use agent::{Agent, iops};
use iorm_agent_api::v1::{GateRates, GateReport, GateTally, GateTerms};
use iorm_gate::{Client, Gate, Request, State};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

const SMALL: Request = Request::write(8 << 10);
/// 131,072 quanta: an overdraft of hours under the limits used here.
const HUGE: Request = Request::read(1 << 30);

async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(20), future).await.expect("timed out")
}

async fn reaches(gate: &Gate, state: State) {
    soon(async {
        while gate.state() != state {
            sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

fn socket() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().expect("a folder");
    let socket = folder.path().join("agent.sock");
    (folder, socket)
}

async fn attached(terms: GateTerms) -> (TempDir, Agent, Gate) {
    let (folder, socket) = socket();
    let agent = Agent::start(&socket, Some(terms));
    let gate = Client::new(socket).gate("acme");
    soon(gate.answered()).await;
    (folder, agent, gate)
}

fn is_done(future: Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

/// Whether the request goes at once. If not, it is cancelled.
fn passes(gate: &Gate, request: Request) -> bool {
    is_done(std::pin::pin!(gate.admit(request)))
}

fn is_unlimited(gate: &Gate) -> bool {
    passes(gate, HUGE) && passes(gate, HUGE)
}

fn charged(report: &GateReport) -> GateTally {
    report.charged.unwrap_or_default()
}

#[tokio::test]
async fn admits_everything_until_an_agent_answers_and_bills_none_of_it() {
    let (_folder, socket) = socket();
    let gate = Client::new(&socket).gate("acme");
    sleep(Duration::from_millis(50)).await;
    assert_eq!(gate.state(), State::Connecting);
    assert!(is_unlimited(&gate));

    let mut agent = Agent::start(&socket, Some(iops(10.0)));
    assert_eq!(soon(gate.answered()).await, State::Enforcing);
    assert!(passes(&gate, SMALL));
    assert_eq!(charged(&agent.report(|report| charged(report).bytes >= 8 << 10).await).bytes, 8 << 10);
    assert!(!is_unlimited(&gate));
}

#[tokio::test]
async fn does_not_allocate_while_it_has_funds() {
    let (_folder, _agent, gate) = attached(iops(1e9)).await;
    let before = allocation::on_this_thread();
    for _ in 0..1000 {
        for request in [SMALL, SMALL.latency(true), SMALL.mirror(true), Request::read(1 << 20)] {
            assert!(passes(&gate, request));
        }
    }
    assert_eq!(allocation::on_this_thread(), before);

    assert!(passes(&gate, Request::read(1 << 50)) && !passes(&gate, SMALL));
    assert!(allocation::on_this_thread() > before, "waiting allocates, so the counter must move");
}

#[tokio::test]
async fn reports_each_request_by_the_agents_cost_model() {
    let (_folder, mut agent, gate) = attached(GateTerms { reference_size: 2 << 20, ..iops(1e6) }).await;
    for request in [Request::read(4096), Request::read(20 << 10), Request::write(0), Request::write(64 << 10)] {
        gate.admit(request).await;
    }
    gate.admit(Request::write(16 << 10).mirror(true)).await;
    // The last report goes out as the gate closes.
    drop(gate);
    let report = agent.report(|report| report.mirror.is_some_and(|mirror| mirror.bytes > 0)).await;
    assert_eq!(charged(&report), GateTally { small_read: 3, small_write: 1, large: 16, bytes: 88 << 10 });
    assert_eq!(report.mirror, Some(GateTally { small_write: 2, bytes: 16 << 10, ..GateTally::default() }));
}

#[tokio::test]
async fn paces_waiters_at_the_rate_and_not_in_lumps() {
    let (_folder, _agent, gate) = attached(iops(100.0)).await;
    let start = Instant::now();
    let mut times = Vec::new();
    for _ in 0..100 {
        soon(gate.admit(SMALL)).await;
        times.push(start.elapsed().as_secs_f64());
    }
    assert!(times[99] > 0.85, "100 requests at 100 a second took {} s", times[99]);
    // Released in lumps, most would follow another at once.
    let mut gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_by(f64::total_cmp);
    assert!((0.002..0.02).contains(&gaps[50]), "the median gap is {} s", gaps[50]);
}

#[tokio::test]
async fn prices_and_throughput_bind() {
    let (_folder, _agent, gate) = attached(GateTerms { small_write_price: 1e6, ..iops(1000.0) }).await;
    assert!((0..10).all(|_| passes(&gate, Request::read(8 << 10))));
    assert!(passes(&gate, SMALL) && !passes(&gate, SMALL));

    let rates = Some(GateRates { iops: None, throughput: Some(8192.0) });
    let (_folder, _agent, gate) = attached(GateTerms { rates, steady: rates, ..iops(0.0) }).await;
    assert!((0..10).all(|_| passes(&gate, Request::write(0))));
    assert!(!is_unlimited(&gate));
}

#[tokio::test]
async fn latency_requests_and_mirror_copies_pass_queued_bulk() {
    let (_folder, mut agent, gate) = attached(iops(10.0)).await;
    assert!(passes(&gate, HUGE), "a request of any size goes when there is no overdraft");
    let mut bulk = Box::pin(gate.admit(SMALL));
    assert!(!is_done(bulk.as_mut()));

    for _ in 0..3 {
        soon(gate.admit(SMALL.latency(true))).await;
    }
    assert!((0..100).all(|_| passes(&gate, SMALL.mirror(true))));
    assert!(!passes(&gate, Request::read(512).mirror(true)), "a read is never a copy");
    assert!(!is_done(bulk.as_mut()));
    agent.report(|report| report.throttled).await;
}

#[tokio::test]
async fn bulk_moves_beside_endless_latency_requests() {
    let (_folder, _agent, gate) = attached(iops(500.0)).await;
    for gate in vec![gate.clone(); 8] {
        tokio::spawn(async move {
            loop {
                gate.admit(SMALL.latency(true)).await;
            }
        });
    }
    let start = Instant::now();
    for _ in 0..80 {
        soon(gate.admit(SMALL)).await;
    }
    assert!(start.elapsed() > Duration::from_millis(400), "bulk got more than its tenth");
}

#[tokio::test]
async fn a_cancelled_request_is_not_charged_and_holds_nobody_up() {
    let (_folder, mut agent, gate) = attached(iops(100.0)).await;
    assert!(passes(&gate, Request::read(256 << 10)));
    let [mut queued, mut granted, mut last] = [HUGE, HUGE, SMALL].map(|request| Box::pin(gate.admit(request)));
    assert!(!is_done(queued.as_mut()) && !is_done(granted.as_mut()) && !is_done(last.as_mut()));

    drop(queued);
    // By now the second has been let through, though it has not been polled since.
    sleep(Duration::from_millis(500)).await;
    assert!(!is_done(last.as_mut()));
    drop(granted);
    soon(last).await;

    let report = agent.report(|report| charged(report).small_write == 1).await;
    assert_eq!(charged(&report).large, 32);
}

#[tokio::test]
async fn waiters_go_as_soon_as_the_limit_is_raised_or_lifted() {
    let observe = GateTerms { rates: Some(GateRates::default()), steady: Some(GateRates::default()), ..iops(0.0) };
    for (terms, state) in
        [(Some(iops(1e9)), State::Enforcing), (Some(observe), State::Observing), (None, State::Ungoverned)]
    {
        let (_folder, agent, gate) = attached(iops(10.0)).await;
        assert!(!is_unlimited(&gate));
        let mut waiter = Box::pin(gate.admit(SMALL));
        assert!(!is_done(waiter.as_mut()));
        agent.allow(terms);
        soon(waiter).await;
        assert_eq!(gate.state(), state);
    }
}

#[tokio::test]
async fn keeps_the_steady_rate_without_an_agent_and_follows_a_new_one() {
    let (folder, mut agent, gate) = attached(GateTerms { steady: iops(10.0).steady, ..iops(1e9) }).await;
    assert!(is_unlimited(&gate));
    agent.report(|report| charged(report).large > 0).await;
    drop(agent);
    reaches(&gate, State::Detached).await;
    for _ in 0..3 {
        soon(gate.admit(SMALL)).await;
    }
    assert!(!is_unlimited(&gate));

    let mut agent = Agent::start(&folder.path().join("agent.sock"), Some(iops(1e9)));
    soon(gate.admit(SMALL)).await;
    let report = agent.report(|report| charged(report).bytes > 0).await;
    assert_eq!(charged(&report).bytes, 8 << 10, "the new agent is not billed for the past");
}

#[tokio::test]
async fn a_burst_does_not_outlast_a_silent_agent() {
    let (_folder, agent, gate) = attached(GateTerms { steady: iops(10.0).steady, ..iops(1e9) }).await;
    reaches(&gate, State::Detached).await;
    assert!(!is_unlimited(&gate));
    agent.allow(Some(iops(1e9)));
    reaches(&gate, State::Enforcing).await;
}

#[tokio::test]
async fn senseless_terms_neither_stop_nor_free_the_tenant() {
    for rate in [0.0, -1.0, f64::NAN] {
        let (_folder, _agent, gate) = attached(iops(rate)).await;
        assert!(passes(&gate, SMALL) && !is_unlimited(&gate), "under a rate of {rate}");
    }
    let (_folder, agent, gate) = attached(iops(10.0)).await;
    agent.allow(Some(GateTerms { baseline_block: 0, ..iops(1e9) }));
    reaches(&gate, State::Detached).await;
    assert!(passes(&gate, SMALL) && !is_unlimited(&gate));
}

#[test]
fn waiters_go_when_the_runtime_shuts_down() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (_folder, _agent, gate) = runtime.block_on(attached(iops(10.0)));
    assert!(!is_unlimited(&gate));
    let mut waiter = Box::pin(gate.admit(SMALL));
    assert!(!is_done(waiter.as_mut()));
    drop(runtime);
    assert!(is_done(waiter.as_mut()));
    assert_eq!(gate.state(), State::Ungoverned);
}

#[tokio::test]
async fn racing_threads_are_counted_exactly_and_stay_within_the_rate() {
    const RATE: f64 = 100_000.0;
    let (_folder, mut agent, gate) = attached(iops(RATE)).await;
    let start = Instant::now();
    let threads = [SMALL, SMALL, Request::read(16 << 10).latency(true), Request::write(64 << 10)].map(|request| {
        let gate = gate.clone();
        let admit_all = async move {
            for _ in 0..5000 {
                gate.admit(request).await;
            }
        };
        tokio::task::spawn_blocking(|| tokio::runtime::Handle::current().block_on(admit_all))
    });
    for thread in threads {
        soon(thread).await.unwrap();
    }
    assert!(60_000.0 <= RATE * (start.elapsed().as_secs_f64() + 0.2));
    let expected = GateTally { small_read: 10_000, small_write: 10_000, large: 40_000, bytes: 5000 * (96 << 10) };
    agent.report(|report| charged(report) == expected).await;
}

#[tokio::test]
async fn a_huge_request_is_reported_as_it_is_paid_for_or_when_the_gate_closes() {
    let (_folder, mut agent, gate) = attached(iops(100.0)).await;
    let start = Instant::now();
    assert!(passes(&gate, HUGE));
    let paid = charged(&agent.report(|report| charged(report).large > 30).await).large;
    assert!(paid as f64 <= 100.0 * start.elapsed().as_secs_f64() + 6.0, "{paid} quanta");
    drop(gate);
    agent
        .report(|report| charged(report) == GateTally { large: 131_072, bytes: 1 << 30, ..GateTally::default() })
        .await;
}
