//! Writes the NodeTarget's status: at once when enforcement changes, and seldom for usage alone.

use std::collections::HashMap;
use std::time::Duration;

use iorm_agent_api::status::{AgentStatus, Condition as AgentCondition, TenantStatus};
use iorm_crds::{NodeTarget, NodeTargetStatus, TenantReport, VolumeReport};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::follow::Revision;
use crate::governor::Handle;

/// How often to ask the governor for changes that no assignment caused.
const LOOK: Duration = Duration::from_secs(2);
/// Between two writes, so that a burst of pods makes few.
const GAP: Duration = Duration::from_millis(200);
const USAGE_GAP: Duration = Duration::from_secs(15);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the source has put in force.
#[derive(Clone, Debug, PartialEq)]
pub struct Applied {
    pub revision: Revision,
    /// See `Survey::entries`.
    pub entries: Vec<(VolumeReport, Option<String>)>,
    /// Why a later revision is not in force.
    pub refusal: Option<String>,
    /// Changes with the assignment, which is then worth a new look at the governor.
    pub serial: u64,
}

/// Runs as long as the source does. `applied` is empty while there is no NodeTarget to write to.
pub async fn report(
    api: Api<NodeTarget>,
    node: String,
    handle: Handle,
    mut applied: watch::Receiver<Option<Applied>>,
    stored: watch::Sender<NodeTargetStatus>,
) {
    let (mut written, mut failing) = (Instant::now(), false);
    while !matches!(timeout(LOOK, applied.changed()).await, Ok(Err(_))) {
        let Some(current) = applied.borrow_and_update().clone() else { continue };
        let agent = handle.status().await;
        let old = stored.borrow().clone();
        let new = status(&current, &agent, &old, Timestamp::now());
        // If the assignment has moved on meanwhile, the two do not describe the same moment.
        let torn = applied.has_changed().unwrap_or(true);
        if torn || !agent.ready || !is_worth_writing(&old, &new, written.elapsed() >= USAGE_GAP) {
            continue;
        }
        // The UID keeps this generation's number off a successor of the object.
        let patch = Patch::Merge(json!({"metadata": {"uid": current.revision.uid}, "status": new}));
        let result = timeout(WRITE_TIMEOUT, api.patch_status(&node, &PatchParams::default(), &patch)).await;
        match result.map_err(anyhow::Error::from).and_then(|answer| Ok(answer?)) {
            Ok(_) => {
                stored.send_replace(new);
                (written, failing) = (Instant::now(), false);
            }
            Err(error) if !failing => {
                warn!(%error, "cannot write the NodeTarget's status; will try again");
                failing = true;
            }
            Err(_) => {}
        }
        sleep(GAP).await;
    }
}

pub(super) fn status(
    applied: &Applied,
    agent: &AgentStatus,
    old: &NodeTargetStatus,
    now: Timestamp,
) -> NodeTargetStatus {
    let volumes = agent.tenants.iter().flat_map(|tenant| &tenant.volumes);
    let volumes: HashMap<_, _> = volumes.map(|volume| (&volume.name, volume)).collect();
    let volume = |(blank, name): &(VolumeReport, Option<String>)| match name.as_ref().and_then(|name| volumes.get(name))
    {
        Some(&volume) => {
            let (reason, message, device) = (volume.reason.clone(), volume.message.clone(), volume.device.clone());
            VolumeReport { enforced: volume.enforced, reason, message, device, ..blank.clone() }
        }
        None => {
            let message = Some("the pod no longer uses the volume".to_owned());
            VolumeReport { reason: Some("PodEnded".to_owned()), message, ..blank.clone() }
        }
    };
    let accepted = AgentCondition {
        type_: "PlanAccepted".to_owned(),
        status: applied.refusal.is_none(),
        reason: if applied.refusal.is_none() { "Applied" } else { "Unreadable" }.to_owned(),
        message: applied.refusal.clone().unwrap_or_default(),
    };
    let observed_generation = applied.revision.generation;
    let condition = |condition: &AgentCondition| {
        let status = if condition.status { "True" } else { "False" }.to_owned();
        let same = old.conditions.iter().find(|old| old.type_ == condition.type_ && old.status == status);
        // The API server keeps whole seconds.
        let now = Time(Timestamp::from_second(now.as_second()).unwrap_or(now));
        let last_transition_time = same.map_or(now, |old| old.last_transition_time.clone());
        let AgentCondition { type_, reason, message, .. } = condition.clone();
        Condition { type_, status, reason, message, last_transition_time, observed_generation }
    };
    NodeTargetStatus {
        observed_generation,
        conditions: agent.conditions.iter().chain([&accepted]).map(condition).collect(),
        agent_version: Some(agent.agent_version.clone()),
        cgroup_version: agent.cgroup_version.clone(),
        volumes: applied.entries.iter().map(volume).collect(),
        tenants: agent.tenants.iter().map(usage).collect(),
    }
}

#[allow(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "rates are not negative, and it saturates")]
fn usage(tenant: &TenantStatus) -> TenantReport {
    let (iops, throughput) = (tenant.usage.iops.round() as u64, tenant.usage.throughput.round() as u64);
    TenantReport { name: tenant.name.clone(), iops, throughput, throttled: tenant.throttled }
}

pub(super) fn is_worth_writing(old: &NodeTargetStatus, new: &NodeTargetStatus, usage_is_due: bool) -> bool {
    // By more than a fifth, and by more than the noise of an idle volume.
    let moved = |old: u64, new: u64, noise: u64| old.abs_diff(new) > noise.max(old.max(new) / 5);
    let usage_moved = old.tenants.len() != new.tenants.len()
        || old.tenants.iter().zip(&new.tenants).any(|(old, new)| {
            (&old.name, old.throttled) != (&new.name, new.throttled)
                || moved(old.iops, new.iops, 5)
                || moved(old.throughput, new.throughput, 64 << 10)
        });
    (usage_is_due && usage_moved) || *old != NodeTargetStatus { tenants: old.tenants.clone(), ..new.clone() }
}
