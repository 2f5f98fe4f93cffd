//! What each node's agent has reported, and whether that can still be believed.

use std::collections::HashMap;

use iorm_crds::agent::{AgentReport, LEASE_SECONDS, field, lease_name};
use iorm_crds::{NodeTargetSpec, TargetTenant, TargetVolume, TenantReport, VolumeReport};
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::conditions::UNAPPLIED;
use crate::world::World;

/// How long an agent may leave a plan unanswered.
const ANSWER_TIMEOUT: SignedDuration = SignedDuration::from_secs(60);

/// The longest `burst` of release 0.1.0. Its agent takes a longer one, but loses the credit when it restarts.
const RELEASED_BURST_MILLIS: u32 = 10_000;

/// Why a volume is unenforced: a reason and a message.
pub type Cause<'a> = (&'a str, &'a str);

type IsSet = fn(&NodeTargetSpec, &TargetTenant) -> bool;

/// Each field that an older agent would pass over in silence, with whether a tenant's entry depends on it.
const NEW_FIELDS: [(&str, IsSet); 6] = [
    (field::LATENCY_TARGET, |_, entry| entry.latency_target_micros.is_some()),
    (field::VOLUME_LIMITS, |_, entry| !entry.volume_limits.is_empty()),
    (field::BURST, |_, entry| entry.policy.burst_millis > RELEASED_BURST_MILLIS),
    (field::BURST_LIMITS, |_, entry| !entry.burst_limits.is_empty()),
    (field::EPHEMERAL, |_, entry| entry.volumes.iter().any(|volume| TargetVolume::is_ephemeral(&volume.claim))),
    (field::DISKS, |spec, _| !spec.disks.is_empty()),
];

/// Why an agent's last report no longer counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Silence {
    Rebooted,
    LeaseExpired,
    PlanUnanswered,
}

impl Silence {
    fn of(world: &World, node: &str, now: Timestamp) -> Option<Self> {
        let (target, lease) = (world.targets.get(node)?, world.leases.get(&lease_name(node)));
        let heard_at = target.reported_at.max(lease.map(|lease| lease.renewed_at));
        let rebooted_at = world.nodes.get(node).and_then(|node| node.rebooted_at);
        // A report stands in for a renewal, because an agent's first one comes before its Lease.
        let duration = lease.map_or(SignedDuration::from_secs(LEASE_SECONDS.into()), |lease| lease.duration);
        let has_expired = lease.is_none_or(|lease| lease.has_expired(now))
            && target.reported_at.is_none_or(|time| now.duration_since(time) > duration);
        if rebooted_at > heard_at {
            Some(Self::Rebooted)
        } else if has_expired && target.status.current_agent().is_some() {
            Some(Self::LeaseExpired)
        } else {
            target
                .behind_since
                .filter(|since| now.duration_since(*since) > ANSWER_TIMEOUT)
                .map(|_| Self::PlanUnanswered)
        }
    }

    /// The reason and the message with which the node's volumes are reported as unenforced.
    pub fn explain(self) -> Cause<'static> {
        match self {
            Self::Rebooted => (
                "NodeRebooted",
                "the node has rebooted, which removes all limits, and its agent has not reported since; check that its \
                 pod runs",
            ),
            Self::LeaseExpired => (
                "AgentSilent",
                "the node's agent has stopped renewing its Lease, so its limits may be gone; check that its pod runs, \
                 and the NodeTarget's condition LeaseRenewed",
            ),
            Self::PlanUnanswered => {
                ("AgentSilent", "the node's agent does not answer its NodeTarget; check that its pod runs")
            }
        }
    }
}

/// One node's agent. A silent one has reported nothing.
#[derive(Default)]
pub struct Agent<'a> {
    pub silence: Option<Silence>,
    /// Absent for an agent of release 0.1.0.
    pub description: Option<&'a AgentReport>,
    pub usage: &'a [TenantReport],
    pub unbilled: &'a [TenantReport],
    observed_generation: Option<i64>,
    /// By tenant, pod UID and claim.
    volumes: HashMap<[&'a str; 3], &'a VolumeReport>,
}

impl<'a> Agent<'a> {
    pub fn of(world: &'a World, node: &str, now: Timestamp) -> Self {
        let silence = Silence::of(world, node, now);
        let Some(status) = world.targets.get(node).filter(|_| silence.is_none()).map(|target| &target.status) else {
            return Self { silence, ..Self::default() };
        };
        let is_ready = world.nodes.get(node).is_some_and(|node| node.ready);
        Self {
            silence,
            description: status.current_agent(),
            usage: if is_ready { &status.tenants } else { &[] },
            unbilled: if is_ready && status.current_agent().is_some() { &status.unbilled } else { &[] },
            observed_generation: status.observed_generation,
            volumes: status.volumes.iter().map(|it| ([&*it.tenant, &*it.pod_uid, &*it.claim], it)).collect(),
        }
    }

    pub fn has_applied(&self, entry: &TargetTenant) -> bool {
        self.observed_generation >= Some(entry.policy_since)
    }

    /// Whether a volume is enforced, or else the reason and the message. `None` if the agent has not said.
    pub fn verdict<'b>(&'b self, entry: &'b TargetTenant, volume: &'b TargetVolume) -> Option<Result<(), Cause<'b>>> {
        let key = [&*entry.name, &*volume.pod_uid, &*volume.claim];
        let volumes: &HashMap<[&'b str; 3], &'b VolumeReport> = &self.volumes;
        let report = volumes.get(&key).filter(|_| self.has_applied(entry))?;
        Some(match report.enforced {
            // An agent of release 0.1.0 knows nothing of a bypass.
            true => volume.bypass.map_or(Ok(()), |bypass| Err(bypass.explain())),
            false if TargetVolume::is_ephemeral(&volume.claim) && !self.applies(field::EPHEMERAL) => {
                Err((UNAPPLIED, "the node's agent is too old to limit ephemeral storage; upgrade it"))
            }
            false => {
                Err((report.reason.as_deref().unwrap_or("Unknown"), report.message.as_deref().unwrap_or_default()))
            }
        })
    }

    fn applies(&self, field: &str) -> bool {
        self.description.is_some_and(|agent| agent.fields.iter().any(|known| known == field))
    }

    /// The fields of a tenant's entry that this agent passes over.
    pub fn unapplied_fields(&self, spec: &NodeTargetSpec, entry: &TargetTenant) -> Vec<&'static str> {
        NEW_FIELDS
            .iter()
            .filter(|(name, is_set)| is_set(spec, entry) && !self.applies(name))
            .map(|(name, _)| *name)
            .collect()
    }
}
