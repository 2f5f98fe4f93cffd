//! What a tenant's other hosts have reported, and what their silence means.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::gossip::{Gossip, Grid, Origin, Verdict};
use crate::ids::NodeId;
use crate::keyed::{CLASSES, DIMENSIONS, Dimension, PerClass, PerDimension};
use crate::policy::Rates;
use crate::report::Report;
use crate::timing::Timing;

/// Witnesses are asked about hosts of other rows only when more than this part of all hosts is missing. Otherwise
/// one dead node would have a whole large cluster asking.
const FAR_LOSS: f64 = 0.02;

#[derive(Clone, Debug)]
struct Source {
    sender: NodeId,
    sequence: u64,
    at: Duration,
    report: Report,
    /// The value of its counters up to which it has been billed.
    counted: Rates,
    /// Its view of the balance has not been compared with ours yet.
    unread: bool,
    /// It misses hosts that this one hears, so it has fallen back to a budget of its own.
    isolated: bool,
}

impl Source {
    /// Its counter now, if it has kept its rate.
    fn estimate(&self, now: Duration, dimension: Dimension, lease: Duration) -> Option<f64> {
        let age = now.saturating_sub(self.at).min(lease).as_secs_f64();
        Some(self.report.accounts[dimension]?.used + f64::from(self.report.expected[dimension]) * age)
    }

    /// What those of its hosts use a second that would not use more.
    fn unthrottled(&self, dimension: Dimension) -> f64 {
        self.report.accounts[dimension].map_or(0.0, |account| account.unthrottled.iter().sum::<f32>().into())
    }

    /// What it has used since the last call. It is negative when an earlier estimate was too high.
    fn bill(&mut self, now: Duration, lease: Duration) -> Rates {
        let counted = self.counted;
        self.counted =
            Rates::from_fn(|dimension| self.estimate(now, dimension, lease).unwrap_or(counted.get(dimension)));
        Rates::from_fn(|dimension| self.counted.get(dimension) - counted.get(dimension))
    }
}

/// How a report differs from its source's last.
#[derive(Clone, Copy, Debug)]
pub(super) struct Change {
    /// In who is heard or throttled.
    pub standing: bool,
    /// In the usage of hosts that are not throttled.
    pub growth: Rates,
}

/// A peer's view of the tenant's balance.
pub(super) struct BalanceView {
    pub age: Duration,
    /// In seconds of the limit; absent where the peer shares no balance.
    pub balance: PerDimension<Option<f32>>,
}

/// The sum of some reports.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub hosts: u32,
    pub loaded: u32,
    pub throttled: PerClass<u32>,
    pub busy: bool,
    pub expected: Rates,
    /// The usage of the hosts that are not throttled.
    pub unthrottled: PerClass<Rates>,
    /// Used since the last summary.
    pub used: Rates,
}

impl Totals {
    fn count(&mut self, report: &Report) {
        self.hosts += u32::from(report.hosts);
        self.loaded += u32::from(report.loaded);
        self.busy |= report.busy;
        for class in CLASSES {
            self.throttled[class] += u32::from(report.throttled[class]);
            for dimension in DIMENSIONS {
                let unthrottled = report.accounts[dimension].map_or(0.0, |account| account.unthrottled[class]);
                *self.unthrottled[class].get_mut(dimension) += f64::from(unthrottled);
            }
        }
        DIMENSIONS
            .into_iter()
            .for_each(|dimension| *self.expected.get_mut(dimension) += f64::from(report.expected[dimension]));
    }

    fn spend(&mut self, used: Rates) {
        self.used = Rates::from_fn(|dimension| self.used.get(dimension) + used.get(dimension));
    }
}

/// The other hosts at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeerSummary {
    /// Those that are heard.
    pub all: Totals,
    /// Of them, this host's row.
    pub row: Totals,
    /// All hosts, with this one.
    pub total: u32,
    /// Heard hosts that have not reported since the given moment.
    pub unconfirmed: u32,
    /// The last report of some heard host has been lost.
    pub report_lost: bool,
    /// Not heard, and not expected to be yet: the tenant is idle, or has only just woken.
    pub awaited: u32,
    /// Not heard for a lease.
    pub lost: u32,
    /// Of the lost, those whose share this side may take; in all, and in this row.
    pub gone: u32,
    pub row_gone: u32,
    /// Of the lost, those of this row from which nothing arrives.
    pub row_unheard: u32,
    /// A lost host is heard by others, so it may be borrowing the same budget.
    pub link_failed: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Peers {
    pub grid: Grid,
    /// Hosts that exist and whose names are not known.
    pub unnamed: u32,
    timing: Timing,
    sources: BTreeMap<Origin, Source>,
    /// Usage of sources that have been replaced: in all, and in this row.
    carried: Totals,
    carried_in_row: Totals,
    /// Since when reports are expected; `None` while the tenant is idle everywhere.
    pub listening_since: Option<Duration>,
}

impl Peers {
    pub fn new(grid: Grid, timing: Timing) -> Self {
        Self {
            grid,
            unnamed: 0,
            timing,
            sources: BTreeMap::new(),
            carried: Totals::default(),
            carried_in_row: Totals::default(),
            listening_since: None,
        }
    }

    pub fn set_grid(&mut self, now: Duration, grid: Grid) {
        if grid.hosts().any(|host| !self.grid.contains(host)) {
            self.listening_since = self.listening_since.map(|_| now);
        }
        if grid.row_count() != self.grid.row_count() {
            self.sources.clear();
        }
        self.grid = grid;
    }

    /// Takes a report, unless it is stale or from outside this host's row and column.
    pub fn receive(&mut self, now: Duration, sender: NodeId, sequence: u64, report: Report) -> Option<Change> {
        let origin = self.grid.origin(sender, report.rows)?;
        let lease = self.timing.lease;
        let counters = Rates::from_fn(|dimension| report.accounts[dimension].map_or(0.0, |account| account.used));
        let mut source = Source { sender, sequence, at: now, report, counted: counters, unread: true, isolated: false };
        let Some(old) = self.sources.get_mut(&origin).filter(|old| now <= old.at + lease) else {
            // What a host used while it was cut off came out of its own side's budget.
            if report.young {
                source.counted = Rates::default();
            }
            self.sources.insert(origin, source);
            return Some(Change { standing: true, growth: Rates::default() });
        };
        let same_sender = old.sender == sender;
        let same_epoch = same_sender && old.report.epoch == report.epoch;
        if (same_epoch && sequence < old.sequence) || (!same_sender && now < old.at + self.timing.overdue) {
            return None;
        }
        if same_epoch {
            source.counted = old.counted;
        } else {
            let used = old.bill(now, lease);
            self.carried.spend(used);
            if report.rows == 0 {
                self.carried_in_row.spend(used);
            }
            if same_sender && report.young {
                source.counted = Rates::default();
            }
        }
        let standing = old.report.throttled != report.throttled || old.report.hosts < report.hosts || !same_epoch;
        let growth = Rates::from_fn(|dimension| source.unthrottled(dimension) - old.unthrottled(dimension));
        *old = source;
        Some(Change { standing, growth })
    }

    /// Bills every source up to now, drops those whose lease has ended, and counts the rest.
    ///
    /// `take_over` says whether the policy lets a majority take the share of hosts that are gone.
    pub fn summarize(
        &mut self,
        now: Duration,
        answered_from: Option<Duration>,
        take_over: bool,
        gossip: &Gossip,
    ) -> PeerSummary {
        let lease = self.timing.lease;
        let (all, row) = (std::mem::take(&mut self.carried), std::mem::take(&mut self.carried_in_row));
        let mut summary = PeerSummary { all, row, ..PeerSummary::default() };
        let mut far_gone = 0;
        let fresh = |host: &NodeId| {
            self.sources.get(&Origin::Host(*host)).is_some_and(|source| now <= source.at + self.timing.overdue)
        };
        let overdue = self.grid.neighbours().filter(|host| !fresh(host)).count();
        self.sources.retain(|origin, source| {
            let used = source.bill(now, lease);
            let live = now <= source.at + lease;
            source.isolated = usize::from(source.report.unheard) > overdue;
            if source.isolated {
                // It hears this host again only if this host goes on reporting.
                summary.all.busy |= live && source.report.busy;
                source.unread = false;
                return live;
            }
            let in_row = matches!(origin, Origin::Host(_));
            for totals in std::iter::once(&mut summary.all).chain(in_row.then_some(&mut summary.row)) {
                totals.spend(used);
                if live {
                    totals.count(&source.report);
                }
            }
            if live {
                far_gone += u32::from(source.report.gone);
                summary.report_lost |= now > source.at + self.timing.missed;
                if answered_from.is_some_and(|from| source.at <= from) {
                    summary.unconfirmed += u32::from(source.report.hosts)
                        - u32::from(source.report.throttled.bulk.min(source.report.hosts));
                }
            }
            live
        });

        let silent = || {
            self.grid
                .neighbours()
                .filter(|host| self.sources.get(&Origin::Host(*host)).is_none_or(|source| source.isolated))
        };
        let far = self.far_missing(now, lease);
        let missing = count(silent().count()) + far + self.unnamed;
        summary.total = 1 + summary.all.hosts + missing;
        if self.listening_since.is_none_or(|since| now < since + lease) {
            summary.awaited = missing;
            return summary;
        }
        summary.lost = missing;
        summary.row_unheard = count(silent().filter(|host| !self.sources.contains_key(&Origin::Host(*host))).count());
        let take_over = take_over && gossip.has_majority();
        for verdict in silent().map(|host| gossip.verdict(now, host)) {
            summary.link_failed |= verdict == Verdict::HeardByOthers;
            summary.row_gone += u32::from(take_over && verdict == Verdict::Gone);
        }
        summary.gone = summary.row_gone + if take_over { far + self.unnamed } else { far_gone.min(far) };
        summary
    }

    /// Hosts of other rows that no sum newer than `age` covers.
    fn far_missing(&self, now: Duration, age: Duration) -> u32 {
        let heard = |row| self.sources.get(&Origin::Row(row)).filter(|source| now <= source.at + age);
        let missing = |(row, hosts): (usize, &[NodeId])| {
            count(hosts.len()).saturating_sub(heard(row).map_or(0, |source| source.report.hosts.into()))
        };
        self.grid.other_rows().map(missing).sum()
    }

    /// Whether a neighbour has reported so recently that nobody need stand in for it.
    pub fn is_heard(&self, now: Duration, host: NodeId) -> bool {
        let at = self.sources.get(&Origin::Host(host)).map(|source| source.at).max(self.listening_since);
        at.is_none_or(|at| now <= at + self.timing.overdue)
    }

    /// Adds the neighbours that are overdue to `missed`, and says whether witnesses should be asked.
    pub fn collect_missed(&self, now: Duration, missed: &mut BTreeSet<NodeId>) -> bool {
        if self.listening_since.is_none_or(|since| now <= since + self.timing.overdue) {
            return false;
        }
        let mut any = self.unnamed > 0;
        for host in self.grid.neighbours().filter(|host| !self.is_heard(now, *host)) {
            missed.insert(host);
            any = true;
        }
        any || f64::from(self.far_missing(now, self.timing.overdue * 2)) > FAR_LOSS * self.grid.size() as f64
    }

    /// Neighbours that report the tenant though this host's policy does not list them yet, or any more.
    pub fn newcomers(&self) -> impl Iterator<Item = NodeId> {
        self.sources.keys().filter_map(|origin| match origin {
            Origin::Host(host) if !self.grid.contains(*host) => Some(*host),
            _ => None,
        })
    }

    /// Each view of the balance that has arrived since the last call.
    pub fn take_balances(&mut self, now: Duration) -> Vec<BalanceView> {
        let unread =
            self.sources.values_mut().filter_map(|source| std::mem::take(&mut source.unread).then_some(source));
        let view = |source: &mut Source| BalanceView {
            age: now.saturating_sub(source.at),
            balance: source.report.accounts.map(|account| account?.balance),
        };
        unread.map(view).collect()
    }
}

fn count(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;
    use crate::gossip::Keys;
    use crate::ids::TenantId;
    use crate::report::Account;

    /// The host `own` of a tenant that is also on `a` and `b`, and has been busy since time zero.
    struct Host {
        peers: Peers,
        gossip: Gossip,
    }

    impl Host {
        fn new() -> Self {
            let timing = Timing::new(Duration::from_millis(200));
            let (address, keys) = (([127, 0, 0, 1], 1).into(), Keys::new(&[7; 32]).unwrap());
            let gossip =
                Gossip::new("own", address, keys, timing, &Default::default(), &mut SmallRng::seed_from_u64(1));
            let mut peers = Peers::new(Grid::new(gossip.id, ["a", "b"].into_iter().map(NodeId::of)), timing);
            peers.listening_since = Some(Duration::ZERO);
            Self { peers, gossip }
        }

        /// `a` reports that it has `used` so much, and expects 1,000 a second. Returns whether that was taken.
        fn hear(&mut self, millis: u64, sequence: u64, used: f64) -> bool {
            let report = Report {
                tenant: TenantId::of("acme"),
                epoch: 1,
                young: true,
                busy: true,
                rows: 0,
                hosts: 1,
                gone: 0,
                unheard: 0,
                loaded: 1,
                throttled: [1, 0].into(),
                expected: [1000.0, 0.0].into(),
                accounts: [Some(Account { used, ..Account::default() }), None].into(),
            };
            self.peers.receive(Duration::from_millis(millis), NodeId::of("a"), sequence, report).is_some()
        }

        fn summary(&mut self, millis: u64) -> PeerSummary {
            self.peers.summarize(Duration::from_millis(millis), None, true, &self.gossip)
        }
    }

    #[test]
    fn a_peer_is_billed_at_its_expected_rate_until_its_next_report_corrects_that() {
        let mut host = Host::new();
        host.hear(0, 1, 50.0);
        assert_eq!(host.summary(500).all.used.iops, 550.0);
        host.hear(500, 4, 300.0);
        assert_eq!(host.summary(500).all.used.iops, -250.0);
    }

    #[test]
    fn a_report_that_was_overtaken_is_dropped() {
        let mut host = Host::new();
        assert_eq!([host.hear(0, 2, 200.0), host.hear(1, 1, 100.0)], [true, false]);
    }

    #[test]
    fn a_silent_host_is_awaited_for_a_lease_and_then_lost_but_not_taken_over_without_a_majority() {
        let mut host = Host::new();
        host.hear(1000, 1, 0.0);
        let counts = [1400, 1600, 2600].map(|millis| {
            let PeerSummary { all, awaited, lost, gone, total, .. } = host.summary(millis);
            (all.hosts, awaited, lost, gone, total)
        });
        assert_eq!(counts, [(1, 1, 0, 0, 3), (1, 0, 1, 0, 3), (0, 0, 2, 0, 3)]);
    }
}
