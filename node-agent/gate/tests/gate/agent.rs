//! A stand-in for the agent, which says exactly what a test tells it to. The kernel tests use the real one.

use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use iorm_agent_api::v1::gate_server::{self, GateServer};
use iorm_agent_api::v1::{GateAllowance, GateRates, GateReport, GateTerms};
use tokio::net::UnixListener;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_stream::wrappers::{UnixListenerStream, WatchStream};
use tokio_stream::{Stream, StreamExt};
use tonic::transport::Server;
use tonic::{Request, Response, Status, Streaming};

/// Serves on a runtime of its own, so that dropping it cuts every connection, as the end of a process would.
pub struct Agent {
    runtime: Option<Runtime>,
    allowance: watch::Sender<GateAllowance>,
    reports: watch::Receiver<GateReport>,
}

struct Service {
    allowance: watch::Receiver<GateAllowance>,
    reports: Arc<watch::Sender<GateReport>>,
}

/// The default cost model, with this many quanta a second both now and as the steady rate.
pub fn iops(rate: f64) -> GateTerms {
    let rates = Some(GateRates { iops: Some(rate), throughput: None });
    GateTerms {
        rates,
        steady: rates,
        baseline_block: 8 << 10,
        large_threshold: 64 << 10,
        reference_size: 1 << 20,
        limit_granularity: 1 << 20,
        small_read_price: 1.0,
        small_write_price: 1.0,
        large_price: 1.0,
    }
}

impl Agent {
    pub fn start(socket: &Path, terms: Option<GateTerms>) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.expect("a runtime");
        let (allowance, allowances) = watch::channel(GateAllowance { terms });
        let (report, reports) = watch::channel(GateReport::default());
        let service = GateServer::new(Service { allowance: allowances, reports: Arc::new(report) });
        let _ = std::fs::remove_file(socket);
        let inside = runtime.enter();
        let connections = UnixListenerStream::new(UnixListener::bind(socket).expect("a socket"));
        runtime.spawn(Server::builder().serve_with_incoming(service, connections));
        drop(inside);
        Self { runtime: Some(runtime), allowance, reports }
    }

    /// Sends one allowance. Unlike the real agent, this one then falls silent.
    pub fn allow(&self, terms: Option<GateTerms>) {
        self.allowance.send_replace(GateAllowance { terms });
    }

    /// The latest report, once it passes the check.
    pub async fn report(&mut self, check: impl FnMut(&GateReport) -> bool) -> GateReport {
        crate::soon(self.reports.wait_for(check)).await.expect("a running agent").clone()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

#[tonic::async_trait]
impl gate_server::Gate for Service {
    type AttachStream = Pin<Box<dyn Stream<Item = Result<GateAllowance, Status>> + Send>>;

    async fn attach(&self, request: Request<Streaming<GateReport>>) -> Result<Response<Self::AttachStream>, Status> {
        let (mut incoming, reports) = (request.into_inner(), Arc::clone(&self.reports));
        tokio::spawn(async move {
            while let Ok(Some(report)) = incoming.message().await {
                reports.send_replace(report);
            }
        });
        Ok(Response::new(Box::pin(WatchStream::new(self.allowance.clone()).map(Ok))))
    }
}
