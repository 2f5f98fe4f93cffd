//! Policy from this node's NodeTarget.

mod assign;
mod follow;
mod kubelet;
mod lease;
mod report;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use iorm_crds::{NodeTargetSpec, NodeTargetStatus};
use k8s_openapi::jiff::Timestamp;
use kube::{Api, Client};
use tokio::sync::{oneshot, watch};
use tracing::warn;

use self::assign::{Outcome, Surveyor};
use self::follow::{News, Revision};
use self::kubelet::Usage;
use self::report::Applied;
use super::machine::Machine;
use super::mailbox::{Mailbox, Sender, mailbox};
use super::outlet::Outlet;
use super::saved::Saved;
use super::{Context, Look};

/// Between two surveys when nothing is heard. Only the end of a pod's cgroup is left to this.
const REST: Duration = Duration::from_secs(3);
/// Between two surveys while mounts keep changing, and between the first searches for a pod's cgroup.
const BUSY: Duration = Duration::from_millis(25);
/// The operator and kubelet hear of a new pod together, and kubelet may be the quicker. Until a pod is this old, a
/// publish waits for the NodeTarget to list it. After that, a pod that is not listed is taken to be no tenant's.
const LISTING_PATIENCE: Duration = Duration::from_secs(1);
/// How long a publish waits for the pod's cgroup, which kubelet makes independently.
const CGROUP_PATIENCE: Duration = Duration::from_secs(1);

pub(super) async fn start(kubelet_dir: &Path, context: Context) -> anyhow::Result<Sender<Look>> {
    let client = Client::try_default().await.context("cannot find the API server; run in a pod, or set KUBECONFIG")?;
    // The mount table has no links in its paths.
    let kubelet_dir = kubelet_dir.canonicalize().unwrap_or_else(|error| {
        warn!(?kubelet_dir, %error, "no volume will be found; set --kubelet-dir to kubelet's root folder");
        kubelet_dir.to_owned()
    });
    let ((look_sender, looks), (news_sender, news)) = (mailbox()?, mailbox()?);
    let (applied, applied_receiver) = watch::channel(None);
    let saved = Saved::new(context.state_dir.join("node-target.json"));
    let source = Source {
        spec: saved.load(),
        saved,
        revision: None,
        refusal: None,
        outage: None,
        machine: Machine::new(context.hierarchy, &kubelet_dir)?,
        surveyor: Surveyor::new(kubelet_dir),
        awaiting_cgroup: HashMap::new(),
        publishes: Vec::new(),
        outlet: Outlet::new(context.handle.clone()),
        applied,
    };
    super::spawn(move || source.run(&news, &looks))?;

    let (node, stored) = (context.node_name, watch::Sender::new(NodeTargetStatus::default()));
    tokio::spawn(follow::follow(Api::all(client.clone()), node.clone(), news_sender, stored.clone()));
    tokio::spawn(report::report(client, node, context.settings, context.handle, applied_receiver, stored));
    Ok(look_sender)
}

/// A sidecar that waits for its answer.
struct Publish {
    usage: Option<Usage>,
    listing_deadline: Instant,
    cgroup_deadline: Instant,
    answer: oneshot::Sender<bool>,
}

struct Source {
    /// The last good plan. With none, the governor keeps what limits it has adopted.
    spec: Option<NodeTargetSpec>,
    saved: Saved<NodeTargetSpec>,
    /// The object that `spec` came from, unless it came from the state folder or the object has gone.
    revision: Option<Revision>,
    refusal: Option<String>,
    outage: Option<String>,
    machine: Machine,
    surveyor: Surveyor,
    /// Since when.
    awaiting_cgroup: HashMap<Usage, Instant>,
    publishes: Vec<Publish>,
    outlet: Outlet,
    applied: watch::Sender<Option<Applied>>,
}

impl Source {
    fn run(mut self, news: &Mailbox<News>, looks: &Mailbox<Look>) {
        loop {
            let changed = news.take().into_iter().fold(false, |changed, news| self.hear(news) | changed);
            looks.take().into_iter().for_each(|look| self.queue(look));
            let deadline = self.survey();
            match &self.spec {
                Some(spec) if changed => self.saved.store(spec),
                _ => self.saved.retry(),
            }
            let earliest = Instant::now() + BUSY;
            if self.machine.wait([news.fd(), looks.fd()], deadline) {
                while self.machine.wait([news.fd(), looks.fd()], earliest) && Instant::now() < earliest {}
            }
        }
    }

    /// Returns whether the plan has changed.
    fn hear(&mut self, news: News) -> bool {
        let (revision, spec) = match news {
            News::Plan(revision, spec) => (Some(revision), spec),
            News::Absent => (None, NodeTargetSpec::default()),
            News::Unreadable(why) => {
                self.outage = None;
                note(&mut self.refusal, why, self.spec.is_none());
                return false;
            }
            News::Unreachable(why) => {
                note(&mut self.outage, why, self.spec.is_none());
                return false;
            }
        };
        (self.revision, self.refusal, self.outage) = (revision, None, None);
        self.spec.replace(spec) != self.spec
    }

    fn queue(&mut self, look: Look) {
        let (usage, now) = (Usage::of_target(&look.target_path), Instant::now());
        let age = usage.as_ref().and_then(|usage| kubelet::pod_age(&self.surveyor.kubelet_dir, &usage.pod_uid));
        let listing_deadline = now + LISTING_PATIENCE.saturating_sub(age.unwrap_or(Duration::MAX));
        self.publishes.push(Publish {
            usage,
            listing_deadline,
            cgroup_deadline: now + CGROUP_PATIENCE,
            answer: look.answer,
        });
    }

    /// Returns when to look again at the latest.
    fn survey(&mut self) -> Instant {
        let Some(spec) = &self.spec else {
            self.publishes.clear();
            return Instant::now() + REST;
        };
        self.machine.refresh();
        let mut survey = self.surveyor.survey(spec, &self.machine, Timestamp::now());
        let faults = self.refusal.iter().chain(&self.outage);
        survey.assignment.problems = faults.map(|why| format!("{why}; the last good plan stays in force")).collect();
        let serial = self.outlet.send(survey.assignment);

        let revision = self.revision.clone().filter(|_| self.outage.is_none());
        let applied = revision.map(|revision| Applied {
            revision,
            lease_namespace: spec.lease_namespace.clone(),
            entries: survey.entries,
            refusal: self.refusal.clone(),
            serial,
        });
        self.applied.send_if_modified(|old| std::mem::replace(old, applied) != *old);

        let now = Instant::now();
        let soonest =
            [Some(REST), survey.next_kill, self.next_search(&survey.outcomes, now)].into_iter().flatten().min();
        let deadline = now + soonest.unwrap_or(REST);
        self.answer(&survey.outcomes, now).map_or(deadline, |waiting| waiting.min(deadline))
    }

    /// A cgroup is searched for less and less often, since on some nodes it never comes.
    fn next_search(&mut self, outcomes: &HashMap<Usage, Outcome>, now: Instant) -> Option<Duration> {
        let awaiting = outcomes.iter().filter(|&(_, &outcome)| outcome == Outcome::AwaitingCgroup);
        let since = |usage| self.awaiting_cgroup.get(usage).copied().unwrap_or(now);
        self.awaiting_cgroup = awaiting.map(|(usage, _)| (usage.clone(), since(usage))).collect();
        self.awaiting_cgroup.values().max().map(|&latest| BUSY.max((now - latest) / 20))
    }

    /// Answers the publishes that have nothing more to wait for, and returns the first deadline of the others.
    fn answer(&mut self, outcomes: &HashMap<Usage, Outcome>, now: Instant) -> Option<Instant> {
        let mut deadlines = Vec::new();
        for publish in std::mem::take(&mut self.publishes) {
            let outcome = publish.usage.as_ref().and_then(|usage| outcomes.get(usage));
            let deadline = match outcome {
                None if self.outage.is_none() => publish.listing_deadline,
                Some(Outcome::AwaitingCgroup) => publish.cgroup_deadline,
                _ => now,
            };
            if deadline > now {
                deadlines.push(deadline);
                self.publishes.push(publish);
            } else {
                // The sidecar may have stopped waiting.
                let _ = publish.answer.send(outcome == Some(&Outcome::Placed));
            }
        }
        deadlines.into_iter().min()
    }
}

/// Keeps a fault. It reaches the log with the next assignment, unless there can be none.
fn note(fault: &mut Option<String>, why: String, log: bool) {
    if log && fault.as_ref() != Some(&why) {
        warn!("{why}");
    }
    *fault = Some(why);
}
