//! What this host tells a tenant's other hosts, and when.

use std::time::Duration;

use super::TenantId;
use super::grid::Grid;
use super::ledger::Ledger;
use super::peers::{Peers, Survey, Tally};
use crate::gossip::{Account, Frame, Gossip, Report};
use crate::outlet::{CLASSES, Outlet, Usage};
use crate::policy::{LANES, Rates};

/// Reports that may be sent between quanta in quick succession.
const EXTRA_BURST: f64 = 4.0;
/// Such reports a second in the long run: to one row, and to a grid of rows.
const EXTRA_RATE: [f64; 2] = [2.5, 0.75];

/// This host's side of one step.
pub(super) struct Own<'a, 'b> {
    pub used: Usage,
    pub busy: bool,
    pub hungry: [bool; 2],
    pub outlets: &'a [&'b mut Outlet],
    pub ledgers: &'a [Ledger; 2],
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
    /// Something has changed that the peers should not wait a quantum for.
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

    pub fn owe_answer(&mut self) {
        self.urgent = true;
    }

    pub fn record(&mut self, own: &Own<'_, '_>, survey: &Survey) {
        self.used = Rates::from_fn(|lane| self.used.get(lane) + own.used.get(lane));
        self.row_used = Rates::from_fn(|lane| self.row_used.get(lane) + survey.row.used.get(lane));
    }

    /// Whether to report now: each quantum, and between them as often as the budget for extra reports allows.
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
        survey: &Survey,
        peers: &Peers,
        gossip: &mut Gossip,
    ) {
        let alone = Report {
            unheard: narrow(survey.row_unheard),
            ..self.report(young, own, &Tally::default(), Rates::default())
        };
        let frame = Frame::Report(alone).encode();
        for host in peers.grid.neighbours().chain(peers.newcomers()) {
            gossip.send(now, host, &frame);
        }
        if peers.grid.row_count() > 1 {
            let sum = self.report(young, own, &survey.row, self.row_used);
            let sum = Report { rows: narrow(peers.grid.row_count()), gone: narrow(survey.row_gone), ..sum };
            let frame = Frame::Report(sum).encode();
            for host in peers.grid.column(|host| peers.is_heard(now, host)) {
                gossip.send(now, host, &frame);
            }
        }
    }

    /// This host's load, added to that of `others`.
    #[expect(clippy::cast_possible_truncation, reason = "seven digits are enough for a rate")]
    fn report(&self, young: bool, own: &Own<'_, '_>, others: &Tally, others_used: Rates) -> Report {
        let pace: Usage = own.outlets.iter().map(|outlet| outlet.pace()).sum();
        let content = CLASSES.map(|class| {
            let members = own.outlets.iter().filter(|outlet| outlet.class == class && !own.hungry[class as usize]);
            members.map(|outlet| outlet.pace()).sum::<Usage>()
        });
        let accounts = LANES.map(|lane| {
            own.limits.get(lane).is_finite().then(|| Account {
                used: self.used.get(lane) + others_used.get(lane),
                content: [0, 1].map(|class| (content[class].get(lane) + others.content[class].get(lane)) as f32),
                credit: own.ledgers[lane as usize].shared_credit().map(|credit| credit as f32),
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
            loaded: narrow(others.loaded + u32::from(!pace.is_zero())),
            hungry: [0, 1].map(|class| narrow(others.hungry[class] + u32::from(own.hungry[class]))),
            pace: LANES.map(|lane| (pace.get(lane) + others.pace.get(lane)) as f32),
            accounts,
        }
    }
}

fn narrow(count: impl TryInto<u16>) -> u16 {
    count.try_into().unwrap_or(u16::MAX)
}
