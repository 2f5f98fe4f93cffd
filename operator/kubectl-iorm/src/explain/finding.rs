//! The verdict on one pod's use of one volume.

use iorm_agent_api::status::{AgentStatus, Limits, Rates, TenantStatus, VolumeStatus};
use iorm_crds::{Mode, NodeTarget};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use serde::Serialize;

use crate::render::{self, plain};

/// What could be read about the pod's node.
pub struct NodeFacts {
    pub target: Option<NodeTarget>,
    pub agent: Option<AgentStatus>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub enum Verdict {
    Throttled,
    WithinBudget,
    /// The limit is in force, but live figures are out of reach.
    Enforced,
    Observed,
    Unenforced,
    NotGoverned,
    NotInUse,
    #[default]
    Unknown,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Finding {
    namespace: String,
    pod: Option<String>,
    node: Option<String>,
    /// The claim's name or, without a claim, the name in the pod's spec.
    volume: String,
    pub claim: Option<String>,
    verdict: Verdict,
    reason: Option<String>,
    message: String,
    /// What escapes the limit of an enforced volume.
    caveat: Option<String>,
    tenant: Option<String>,
    tenant_limit: Option<Limits>,
    tenant_usage: Option<Rates>,
    class: Option<String>,
    device: Option<String>,
    cgroup: Option<String>,
    /// What the volume may use now.
    share: Option<Limits>,
    usage: Option<Rates>,
}

const OBSERVED: &str = "The tenant's mode is Observe, so its I/O is measured and never throttled.";

impl Finding {
    pub fn new(namespace: &str, pod: Option<&Pod>, claim: &str) -> Self {
        Self {
            namespace: namespace.to_owned(),
            pod: pod.map(ResourceExt::name_any),
            node: pod.and_then(|pod| pod.spec.as_ref()?.node_name.clone()),
            volume: claim.to_owned(),
            claim: Some(claim.to_owned()),
            ..Self::default()
        }
    }

    pub fn conclude(self, verdict: Verdict, message: &str) -> Self {
        Self { verdict, message: message.to_owned(), ..self }
    }

    /// Prefers the agent's live word, then the NodeTarget's.
    pub fn judge(mut self, pod: &Pod, claim: Option<&PersistentVolumeClaim>, facts: &NodeFacts) -> Self {
        let tenants = facts.agent.iter().flat_map(|agent| &agent.tenants);
        let live = tenants
            .flat_map(|tenant| tenant.volumes.iter().map(move |volume| (tenant, volume)))
            .filter(|(_, it)| {
                it.namespace.as_ref() == Some(&self.namespace) && it.pod == self.pod && it.claim == self.claim
            })
            // A departed pod of the same name has a suffix.
            .min_by_key(|(_, volume)| volume.name.len());
        if let Some((tenant, volume)) = live {
            return self.judge_live(tenant, volume);
        }
        let is_this = |uid: &str, claim: &str| pod.metadata.uid.as_deref() == Some(uid) && claim == self.volume;
        let tenants = facts.target.iter().flat_map(|target| &target.spec.tenants);
        let mut planned = tenants.flat_map(|tenant| tenant.volumes.iter().map(move |volume| (tenant, volume)));
        let Some((tenant, volume)) = planned.find(|(_, it)| is_this(&it.pod_uid, &it.claim)) else {
            return self.judge_unlisted(claim, facts);
        };
        let reports = facts.target.iter().flat_map(|target| &target.status).flat_map(|status| &status.volumes);
        let report = reports.into_iter().find(|it| is_this(&it.pod_uid, &it.claim));
        self.tenant = Some(tenant.name.clone());
        self.tenant_limit = Some(render::ceilings(tenant.policy.limits));
        self.class = Some(format!("{:?}", volume.class));
        self.device = report.and_then(|report| report.device.clone());
        match report {
            None => self.conclude(
                Verdict::Unenforced,
                "The agent has not taken it up. If this lasts, run `kubectl iorm doctor`.",
            ),
            Some(_) if tenant.policy.mode == Mode::Observe => self.conclude(Verdict::Observed, OBSERVED),
            Some(report) if report.enforced => {
                self.caveat.clone_from(&report.message);
                self.conclude(
                    Verdict::Enforced,
                    "The agent last reported the limit in force. Live figures are out of reach.",
                )
            }
            Some(report) => {
                self.reason.clone_from(&report.reason);
                self.conclude(Verdict::Unenforced, report.message.as_deref().unwrap_or_default())
            }
        }
    }

    fn judge_unlisted(self, claim: Option<&PersistentVolumeClaim>, facts: &NodeFacts) -> Self {
        let spec = claim.and_then(|claim| claim.spec.as_ref());
        if spec.is_some_and(|spec| spec.volume_name.is_none()) {
            return self.conclude(Verdict::NotInUse, "The claim is not bound to a volume yet.");
        }
        if facts.target.is_none() && facts.agent.is_none() {
            return self.conclude(Verdict::Unknown, "Neither the node's NodeTarget nor its agent could be read.");
        }
        let class = spec.and_then(|spec| spec.storage_class_name.as_deref()).filter(|class| !class.is_empty());
        let message = format!(
            "It is in no tenant's plan. Check that a StorageTenant selects namespace {}{}, that a container mounts the \
             volume, and that `kubectl iorm doctor` passes.",
            self.namespace,
            class.map(|class| format!(" with storage class {class}")).unwrap_or_default(),
        );
        self.conclude(Verdict::NotGoverned, &message)
    }

    fn judge_live(self, tenant: &TenantStatus, volume: &VolumeStatus) -> Self {
        let (verdict, reason, message) = if tenant.mode == "Observe" && volume.device.is_some() {
            (Verdict::Observed, None, OBSERVED.to_owned())
        } else if !volume.enforced {
            (Verdict::Unenforced, volume.reason.clone(), volume.message.clone().unwrap_or_default())
        } else if volume.throttled {
            (Verdict::Throttled, volume.throttled_by.clone(), why_throttled(tenant, volume))
        } else {
            (Verdict::WithinBudget, None, "iorm is not delaying this volume's I/O now.".to_owned())
        };
        Self {
            verdict,
            reason,
            message,
            caveat: volume.message.clone().filter(|_| volume.enforced),
            tenant: Some(tenant.name.clone()),
            tenant_limit: Some(tenant.limit),
            tenant_usage: Some(tenant.cluster_usage),
            class: Some(volume.class.clone()),
            device: volume.device.clone(),
            cgroup: volume.cgroup.clone(),
            share: volume.enforced.then_some(volume.share),
            usage: volume.device.as_ref().map(|_| volume.usage),
            ..self
        }
    }

    pub fn text(&self) -> String {
        let reason = self.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        let heading = format!("{}/{}: {:?}{reason}", self.namespace, self.volume, self.verdict);
        let details = [
            ("Why", Some(self.message.clone())),
            ("Caveat", self.caveat.clone()),
            ("Pod", self.pod.clone()),
            ("Node", self.node.clone()),
            ("Device", self.device.clone()),
            ("Cgroup", self.cgroup.clone()),
            ("Class", self.class.clone()),
            ("Uses", self.usage.map(render::rates)),
            ("Limit now", self.share.map(render::limits)),
            ("Tenant", self.tenant.clone()),
            ("Tenant uses", self.tenant_usage.map(render::rates)),
            ("Tenant limit", self.tenant_limit.map(render::limits)),
        ];
        let lines = details.into_iter().filter_map(|(label, value)| Some(format!("  {label:14}{}\n", plain(&value?))));
        format!("{}\n{}", plain(&heading), lines.collect::<String>())
    }
}

fn why_throttled(tenant: &TenantStatus, volume: &VolumeStatus) -> String {
    match volume.throttled_by.as_deref() {
        Some("PerVolume") => "It has reached the ceiling for one volume. Raise spec.perVolume of the tenant.".into(),
        Some("NodeCapacity") => {
            "Tenants together ask for more than the node can do. Raise the tenant's reservation or weight, or move load."
                .into()
        }
        _ if tenant.lost_hosts > 0 => format!(
            "This node cannot hear {} of the tenant's {} hosts, so it may get only a part of the budget. Run `kubectl iorm \
             doctor`.",
            tenant.lost_hosts, tenant.expected_hosts
        ),
        _ => format!(
            "It has used its share of the tenant's budget. `kubectl iorm top {}` shows who has the rest; spec.limits \
             raises it.",
            tenant.name
        ),
    }
}
