//! What this host tells a tenant's other hosts, and when.

use std::time::Duration;

use super::ledger::Ledger;
use super::peers::{PeerSummary, Peers, Totals};
use crate::flow::Flow;
use crate::gossip::{Frame, Gossip, Grid};
use crate::ids::TenantId;
use crate::keyed::{PerClass, PerDimension};
use crate::policy::Rates;
use crate::report::{Account, Report};
use crate::usage::Usage;

/// Reports that may be sent between intervals in quick succession.
const EXTRA_BURST: f64 = 4.0;
/// Such reports a second in the long run: to one row, and to a grid of rows.
const EXTRA_RATE: [f64; 2] = [2.5, 0.75];

/// This host's side of one step.
pub(super) struct Own<'a, 'b> {
    pub used: Usage,
    pub busy: bool,
    pub throttled: PerClass<bool>,
    pub flows: &'a [&'b mut Flow],
    pub ledgers: &'a PerDimension<Ledger>,
    pub limits: Rates,
}

#[derive(Debug)]
pub(super) struct Reporter {
    tenant: TenantId,
    epoch: u32,
    pub began_at: Duration,
    /// In this epoch: here, and by the rest of this row.
    used: Rates,
    row_used: Rates,
    /// Something has changed that the peers should not wait an interval for.
    urgent: bool,
    extras: f64,
    counted_at: Duration,
}

impl Reporter {
    pub fn new(tenant: TenantId, epoch: u32) -> Self {
        Self {
            tenant,
            epoch,
            began_at: Duration::ZERO,
            used: Rates::default(),
            row_used: Rates::default(),
            urgent: false,
            extras: EXTRA_BURST,
            counted_at: Duration::ZERO,
        }
    }

    pub fn begin_epoch(&mut self, now: Duration) {
        *self = Self { began_at: now, urgent: true, ..Self::new(self.tenant, self.epoch.wrapping_add(1)) };
    }

    pub fn report_soon(&mut self) {
        self.urgent = true;
    }

    pub fn record(&mut self, own: &Own<'_, '_>, summary: &PeerSummary) {
        // What this host has paid for out of its reserve is no cost to the other hosts' balance.
        let net = |dimension| own.used.get(dimension) - own.ledgers[dimension].withdrawn;
        self.used = Rates::from_fn(|dimension| self.used.get(dimension) + net(dimension));
        self.row_used = Rates::from_fn(|dimension| self.row_used.get(dimension) + summary.row.used.get(dimension));
    }

    /// Whether to report now: each interval, and between them as often as the budget for extra reports allows.
    pub fn may_send(&mut self, now: Duration, regular: bool, grid: &Grid) -> bool {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted_at, now)).as_secs_f64();
        self.extras = (self.extras + elapsed * EXTRA_RATE[usize::from(grid.row_count() > 1)]).min(EXTRA_BURST);
        let extra = !regular && self.urgent && self.extras >= 1.0;
        self.extras -= f64::from(extra);
        self.urgent &= !(regular || extra);
        regular || extra
    }

    pub fn send(
        &self,
        now: Duration,
        young: bool,
        own: &Own<'_, '_>,
        summary: &PeerSummary,
        peers: &Peers,
        gossip: &mut Gossip,
    ) {
        let alone = Report {
            unheard: narrow(summary.row_unheard),
            ..self.report(young, own, &Totals::default(), Rates::default())
        };
        let frame = Frame::Report(alone).encode();
        for host in peers.grid.neighbours().chain(peers.newcomers()) {
            gossip.send(now, host, &frame);
        }
        if peers.grid.row_count() > 1 {
            let sum = self.report(young, own, &summary.row, self.row_used);
            let sum = Report { rows: narrow(peers.grid.row_count()), gone: narrow(summary.row_gone), ..sum };
            let frame = Frame::Report(sum).encode();
            for host in peers.grid.column(|host| peers.is_heard(now, host)) {
                gossip.send(now, host, &frame);
            }
        }
    }

    /// This host's load, added to that of `others`.
    #[expect(clippy::cast_possible_truncation, reason = "seven digits are enough for a rate")]
    fn report(&self, young: bool, own: &Own<'_, '_>, others: &Totals, others_used: Rates) -> Report {
        let expected: Usage = own.flows.iter().map(|flow| flow.expected()).sum();
        let unthrottled = PerClass::from_fn(|class| {
            let members = own.flows.iter().filter(|flow| flow.class == class && !own.throttled[class]);
            members.map(|flow| flow.expected()).sum::<Usage>()
        });
        let accounts = PerDimension::from_fn(|dimension| {
            own.limits.get(dimension).is_finite().then(|| Account {
                used: self.used.get(dimension) + others_used.get(dimension),
                unthrottled: PerClass::from_fn(|class| {
                    (unthrottled[class].get(dimension) + others.unthrottled[class].get(dimension)) as f32
                }),
                balance: own.ledgers[dimension].shared_balance().map(|balance| balance as f32),
            })
        });
        Report {
            tenant: self.tenant,
            epoch: self.epoch,
            young,
            busy: own.busy || others.busy,
            rows: 0,
            hosts: narrow(others.hosts + 1),
            gone: 0,
            unheard: 0,
            loaded: narrow(others.loaded + u32::from(!expected.is_zero())),
            throttled: PerClass::from_fn(|class| narrow(others.throttled[class] + u32::from(own.throttled[class]))),
            expected: PerDimension::from_fn(|dimension| {
                (expected.get(dimension) + others.expected.get(dimension)) as f32
            }),
            accounts,
        }
    }
}

fn narrow(count: impl TryInto<u16>) -> u16 {
    count.try_into().unwrap_or(u16::MAX)
}
