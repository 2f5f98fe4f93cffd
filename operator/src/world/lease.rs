//! What is kept of an agent's Lease. Its age is timed on this process's own clock, so clocks need not agree.

use std::collections::BTreeMap;

use iorm_crds::agent::{LEASE_SECONDS, lease_name};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;

use super::{Cached, Urgency, World};

#[derive(Clone, Debug, PartialEq)]
pub struct AgentLease {
    /// The time that the agent wrote. Only a change of it counts.
    renew_time: Timestamp,
    /// When this process saw that change.
    pub renewed_at: Timestamp,
    pub duration: SignedDuration,
    /// The last time that the watch failed while the Lease was still good.
    excused_at: Option<Timestamp>,
}

impl AgentLease {
    pub fn has_expired(&self, now: Timestamp) -> bool {
        now.duration_since(self.excused_at.unwrap_or(self.renewed_at)) > self.duration
    }
}

impl Cached for AgentLease {
    type Object = Lease;
    const SETS_LIMITS: bool = false;

    fn table(world: &mut World) -> &mut BTreeMap<String, Self> {
        &mut world.leases
    }

    fn keep(object: Lease, old: Option<&Self>, now: Timestamp) -> Option<Self> {
        let spec = object.spec.as_ref()?;
        if lease_name(spec.holder_identity.as_ref()?) != object.name_any() {
            return None;
        }
        let renew_time = spec.renew_time.as_ref()?.0;
        let seconds = spec.lease_duration_seconds.unwrap_or(LEASE_SECONDS).min(LEASE_SECONDS);
        let duration = SignedDuration::from_secs(seconds.into());
        let renewed_at = match old {
            Some(old) if old.renew_time == renew_time => return Some(Self { duration, ..old.clone() }),
            Some(_) => now,
            // A restart must not revive a dead agent, so the first sight has to go by other clocks. The API server's
            // covers for a node whose own is slow.
            None => {
                let written = object.managed_fields().iter().filter_map(|entry| Some(entry.time.as_ref()?.0));
                written.fold(renew_time, Ord::max).min(now)
            }
        };
        Some(Self { renew_time, renewed_at, duration, excused_at: None })
    }

    /// The agent makes a new one at its next renewal.
    fn remains(_: Lease, old: Option<&Self>, _: Timestamp) -> Option<Self> {
        old.cloned()
    }

    /// While the API server is away, no agent can be heard, and that says nothing about any of them.
    fn watch_failed(&mut self, now: Timestamp) {
        if !self.has_expired(now) {
            self.excused_at = Some(now);
        }
    }

    fn urgency(&self, old: &Self) -> Urgency {
        if old.has_expired(self.renewed_at) { Urgency::Report } else { Urgency::Periodic }
    }
}
