//! Connects storage servers' gates to the governor.

use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use iorm_agent_api::v1::gate_server::{Gate, GateServer};
use iorm_agent_api::v1::{self, GateReport, GateTally, GateTerms};
use iorm_core::cost::Quanta;
use tokio::sync::OnceCell;
use tonic::{Request, Response, Status, Streaming};

use crate::governor::Handle;
use crate::governor::gate_link::{GateAllowance, GateLink, GateRates, GateUsage};

/// The longest name of a Kubernetes object.
const MAX_TENANT_NAME: usize = 253;
const MAX_REPORT_BYTES: usize = 4096;
const READY_POLL: Duration = Duration::from_millis(100);

pub fn service(handle: Handle) -> GateServer<Service> {
    GateServer::new(Service { handle, ready: OnceCell::new() }).max_decoding_message_size(MAX_REPORT_BYTES)
}

pub struct Service {
    handle: Handle,
    ready: OnceCell<()>,
}

#[tonic::async_trait]
impl Gate for Service {
    type AttachStream = BoxStream<'static, Result<v1::GateAllowance, Status>>;

    async fn attach(&self, request: Request<Streaming<GateReport>>) -> Result<Response<Self::AttachStream>, Status> {
        let mut reports = request.into_inner();
        let tenant = reports.message().await?.unwrap_or_default().tenant;
        if !(1..=MAX_TENANT_NAME).contains(&tenant.len()) {
            let message = format!("the first report must name a StorageTenant, in 1 to {MAX_TENANT_NAME} bytes");
            return Err(Status::invalid_argument(message));
        }
        // An agent without its policy knows no tenant. To say so would lift the limit that the gate has kept.
        self.ready.get_or_init(|| wait_until_ready(&self.handle)).await;
        let link =
            self.handle.attach_gate(&tenant).await.map_err(|stopped| Status::unavailable(stopped.to_string()))?;

        let allowances = stream::unfold((link, reports), |(mut link, mut reports)| async move {
            let allowance = next_allowance(&mut link, &mut reports).await?;
            Some((Ok(allowance), (link, reports)))
        });
        Ok(Response::new(allowances.boxed()))
    }
}

async fn wait_until_ready(handle: &Handle) {
    while !handle.status().await.ready {
        tokio::time::sleep(READY_POLL).await;
    }
}

/// Passes reports on until the governor speaks. `None` once the gate or the governor has gone.
async fn next_allowance(link: &mut GateLink, reports: &mut Streaming<GateReport>) -> Option<v1::GateAllowance> {
    loop {
        tokio::select! {
            changed = link.allowance.changed() => {
                changed.ok()?;
                return Some(v1::GateAllowance { terms: link.allowance.borrow_and_update().map(terms) });
            }
            report = reports.message() => {
                link.usage.send_replace(usage(&report.ok()??));
            }
        }
    }
}

fn usage(report: &GateReport) -> GateUsage {
    let split = |tally: Option<GateTally>| {
        let GateTally { small_read, small_write, large, bytes } = tally.unwrap_or_default();
        (Quanta { small_read, small_write, large }, bytes)
    };
    let ((quanta, bytes), (mirror_quanta, mirror_bytes)) = (split(report.charged), split(report.mirror));
    GateUsage { quanta, bytes, mirror_quanta, mirror_bytes, throttled: report.throttled }
}

fn terms(GateAllowance { rates, steady, model, pricing }: GateAllowance) -> GateTerms {
    let encode = |GateRates { iops, throughput }| Some(v1::GateRates { iops, throughput });
    let prices = model.prices(pricing);
    GateTerms {
        rates: encode(rates),
        steady: encode(steady),
        baseline_block: model.baseline_block.get(),
        large_threshold: model.large_threshold,
        reference_size: model.reference_size.get(),
        limit_granularity: model.limit_granularity.get(),
        small_read_price: prices.small_read,
        small_write_price: prices.small_write,
        large_price: prices.large,
    }
}
