//! What a tenant's other hosts have reported, and what their silence means.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::grid::Grid;
use crate::gossip::{Gossip, NodeId, Report, Verdict};
use crate::policy::{LANES, Lane, Rates};
use crate::timing::Timing;

/// Witnesses are asked about hosts of other rows only when more than this part of all hosts is missing. Otherwise
/// one dead node would have a whole large cluster asking.
const FAR_LOSS: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Host(NodeId),
    Row(usize),
}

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
    apart: bool,
}

impl Source {
    /// Its counter now, if it has kept its pace.
    fn estimate(&self, now: Duration, lane: Lane, lease: Duration) -> Option<f64> {
        let age = now.saturating_sub(self.at).min(lease).as_secs_f64();
        Some(self.report.accounts[lane as usize]?.used + f64::from(self.report.pace[lane as usize]) * age)
    }

    /// What those of its hosts use a second that would not use more.
    fn content(&self, lane: Lane) -> f64 {
        self.report.accounts[lane as usize].map_or(0.0, |account| account.content.iter().sum::<f32>().into())
    }

    /// What it has used since the last call. It is negative when an earlier estimate was too high.
    fn bill(&mut self, now: Duration, lease: Duration) -> Rates {
        let counted = self.counted;
        self.counted = Rates::from_fn(|lane| self.estimate(now, lane, lease).unwrap_or(counted.get(lane)));
        Rates::from_fn(|lane| self.counted.get(lane) - counted.get(lane))
    }
}

/// How a report differs from its source's last.
#[derive(Clone, Copy, Debug)]
pub(super) struct Change {
    /// In who is heard or hungry.
    pub standing: bool,
    /// In the usage of hosts that are not hungry.
    pub growth: Rates,
}

/// The sum of some reports.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub hosts: u32,
    pub loaded: u32,
    pub hungry: [u32; 2],
    pub busy: bool,
    pub pace: Rates,
    /// By class.
    pub content: [Rates; 2],
    /// Used since the last survey.
    pub used: Rates,
}

impl Tally {
    fn count(&mut self, report: &Report) {
        self.hosts += u32::from(report.hosts);
        self.loaded += u32::from(report.loaded);
        self.busy |= report.busy;
        for class in 0..2 {
            self.hungry[class] += u32::from(report.hungry[class]);
            for lane in LANES {
                let content = report.accounts[lane as usize].map_or(0.0, |account| account.content[class]);
                *self.content[class].get_mut(lane) += f64::from(content);
            }
        }
        LANES.into_iter().for_each(|lane| *self.pace.get_mut(lane) += f64::from(report.pace[lane as usize]));
    }

    fn spend(&mut self, used: Rates) {
        self.used = Rates::from_fn(|lane| self.used.get(lane) + used.get(lane));
    }
}

/// The other hosts at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Survey {
    /// Those that are heard.
    pub all: Tally,
    /// Of them, this host's row.
    pub row: Tally,
    /// All hosts, with this one.
    pub total: u32,
    /// Heard hosts that have not reported since the given moment.
    pub unsure: u32,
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
    pub tangled: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Peers {
    pub grid: Grid,
    /// Hosts that exist and whose names are not known.
    pub unnamed: u32,
    timing: Timing,
    sources: BTreeMap<Origin, Source>,
    /// Usage of sources that have been replaced: in all, and in this row.
    carried: [Tally; 2],
    /// Since when reports are expected; `None` while the tenant is idle everywhere.
    pub listening_since: Option<Duration>,
}

impl Peers {
    pub fn new(grid: Grid, timing: Timing) -> Self {
        Self { grid, unnamed: 0, timing, sources: BTreeMap::new(), carried: Default::default(), listening_since: None }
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
        let origin = match (usize::from(report.rows), self.grid.is_neighbour(sender)) {
            (0, true) => Origin::Host(sender),
            (rows, false) if rows == self.grid.row_count() => Origin::Row(self.grid.row_of(sender)),
            _ => return None,
        };
        let lease = self.timing.lease;
        let counters = Rates::from_fn(|lane| report.accounts[lane as usize].map_or(0.0, |account| account.used));
        let mut source = Source { sender, sequence, at: now, report, counted: counters, unread: true, apart: false };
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
        if (same_epoch && sequence < old.sequence) || (!same_sender && now < old.at + self.timing.doubt) {
            return None;
        }
        if same_epoch {
            source.counted = old.counted;
        } else {
            let used = old.bill(now, lease);
            self.carried[0].spend(used);
            if report.rows == 0 {
                self.carried[1].spend(used);
            }
            if same_sender && report.young {
                source.counted = Rates::default();
            }
        }
        let standing = old.report.hungry != report.hungry || old.report.hosts < report.hosts || !same_epoch;
        let growth = Rates::from_fn(|lane| source.content(lane) - old.content(lane));
        *old = source;
        Some(Change { standing, growth })
    }

    /// Bills every source up to now, drops those whose lease has ended, and counts the rest.
    ///
    /// `take_over` says whether the policy lets a majority take the share of hosts that are gone.
    pub fn survey(
        &mut self,
        now: Duration,
        answered_from: Option<Duration>,
        take_over: bool,
        gossip: &Gossip,
    ) -> Survey {
        let lease = self.timing.lease;
        let [all, row] = std::mem::take(&mut self.carried);
        let mut survey = Survey { all, row, ..Survey::default() };
        let mut far_gone = 0;
        let fresh = |host: &NodeId| {
            self.sources.get(&Origin::Host(*host)).is_some_and(|source| now <= source.at + self.timing.doubt)
        };
        let overdue = self.grid.neighbours().filter(|host| !fresh(host)).count();
        self.sources.retain(|origin, source| {
            let used = source.bill(now, lease);
            let live = now <= source.at + lease;
            source.apart = usize::from(source.report.unheard) > overdue;
            if source.apart {
                // It hears this host again only if this host goes on reporting.
                survey.all.busy |= live && source.report.busy;
                source.unread = false;
                return live;
            }
            let in_row = matches!(origin, Origin::Host(_));
            for tally in std::iter::once(&mut survey.all).chain(in_row.then_some(&mut survey.row)) {
                tally.spend(used);
                if live {
                    tally.count(&source.report);
                }
            }
            if live {
                far_gone += u32::from(source.report.gone);
                if answered_from.is_some_and(|from| source.at <= from) {
                    survey.unsure +=
                        u32::from(source.report.hosts) - u32::from(source.report.hungry[0].min(source.report.hosts));
                }
            }
            live
        });

        let silent = || {
            self.grid
                .neighbours()
                .filter(|host| self.sources.get(&Origin::Host(*host)).is_none_or(|source| source.apart))
        };
        let far = self.far_missing(now, lease);
        let missing = count(silent().count()) + far + self.unnamed;
        survey.total = 1 + survey.all.hosts + missing;
        if self.listening_since.is_none_or(|since| now < since + lease) {
            survey.awaited = missing;
            return survey;
        }
        survey.lost = missing;
        survey.row_unheard = count(silent().filter(|host| !self.sources.contains_key(&Origin::Host(*host))).count());
        let take_over = take_over && gossip.has_majority();
        for verdict in silent().map(|host| gossip.verdict(now, host)) {
            survey.tangled |= verdict == Verdict::Tangled;
            survey.row_gone += u32::from(take_over && verdict == Verdict::Gone);
        }
        survey.gone = survey.row_gone + if take_over { far + self.unnamed } else { far_gone.min(far) };
        survey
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
        at.is_none_or(|at| now <= at + self.timing.doubt)
    }

    /// Adds the neighbours that are overdue to `missed`, and says whether witnesses should be asked.
    pub fn collect_missed(&self, now: Duration, missed: &mut BTreeSet<NodeId>) -> bool {
        if self.listening_since.is_none_or(|since| now <= since + self.timing.doubt) {
            return false;
        }
        let mut any = self.unnamed > 0;
        for host in self.grid.neighbours().filter(|host| !self.is_heard(now, *host)) {
            missed.insert(host);
            any = true;
        }
        any || f64::from(self.far_missing(now, self.timing.doubt * 2)) > FAR_LOSS * self.grid.size() as f64
    }

    /// Neighbours that report the tenant though this host's policy does not list them yet, or any more.
    pub fn newcomers(&self) -> impl Iterator<Item = NodeId> {
        self.sources.keys().filter_map(|origin| match origin {
            Origin::Host(host) if !self.grid.contains(*host) => Some(*host),
            _ => None,
        })
    }

    /// Each view of the balance that has arrived since the last call: its age, and its credit in seconds by lane.
    pub fn take_credits(&mut self, now: Duration) -> Vec<(f64, [Option<f32>; 2])> {
        let unread =
            self.sources.values_mut().filter_map(|source| std::mem::take(&mut source.unread).then_some(source));
        let view = |source: &mut Source| {
            (now.saturating_sub(source.at).as_secs_f64(), source.report.accounts.map(|account| account?.credit))
        };
        unread.map(view).collect()
    }
}

fn count(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}
