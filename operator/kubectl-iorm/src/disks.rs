//! Physical disks and latency targets, in words.

use iorm_agent_api::status::{DiskStatus, LatencyStatus};

use crate::render::{milliseconds, percent, rates};

/// The tenants for whose `latencyTarget` others are slowed on this disk.
pub fn protected_tenants(disk: &DiskStatus) -> String {
    let is_protected =
        |latency: &LatencyStatus| matches!(latency.state.as_str(), "Protecting" | "Unreachable" | "OwnLoad");
    let protected = disk.tenants.iter().filter(|tenant| tenant.latency.as_ref().is_some_and(is_protected));
    let names: Vec<_> = protected.map(|tenant| tenant.name.as_str()).collect();
    if names.is_empty() { "another tenant".into() } else { names.join(", ") }
}

/// Why tenants are slowed on it, in a few words.
pub fn state(disk: &DiskStatus) -> String {
    match disk.contended_by.as_deref() {
        None => "ok".into(),
        Some("LatencyTarget") => format!("contended: LatencyTarget of {}", protected_tenants(disk)),
        Some(cause) => format!("contended: {cause}"),
    }
}

/// The load of no tenant, with its part of the datasheet.
pub fn unattributed(disk: &DiskStatus) -> String {
    let part = disk.unattributed_utilization.map(|part| format!(" ({})", percent(Some(part))));
    rates(disk.unattributed) + &part.unwrap_or_default()
}

/// Who uses the disk, as one sentence.
pub fn summary(disk: &DiskStatus) -> String {
    let used = disk.utilization.map(|part| format!("{} of its datasheet in use; ", percent(Some(part))));
    let busiest = disk.tenants.iter().max_by(|a, b| a.usage.iops.total_cmp(&b.usage.iops));
    let busiest = busiest.map(|it| format!("the busiest tenant is {}, with {}; ", it.name, rates(it.usage)));
    format!(
        "{}: {}{}unattributed load is {}",
        disk.name,
        used.unwrap_or_default(),
        busiest.unwrap_or_default(),
        unattributed(disk)
    )
}

/// How a target fares on a disk, and what to do if it is missed.
pub fn latency(disk: &str, latency: &LatencyStatus) -> String {
    let meaning = match latency.state.as_str() {
        "Protecting" => " Other tenants are slowed to hold it.",
        "Unreachable" => " The disk, or load that iorm cannot slow, breaks it. Raise spec.latencyTarget, or move load.",
        "OwnLoad" => " The tenant's own load breaks it. Lower its queue depth or its limits, or raise the target.",
        "Unmeasured" => " This node cannot measure latency, so nobody is slowed for it.",
        _ => "",
    };
    let (p99, target) = (milliseconds(latency.p99_seconds), milliseconds(Some(latency.target_seconds)));
    format!("{} on {disk}: p99 {p99}, target {target}.{meaning}", latency.state)
}

/// An agent that slows tenant `batch` on one of two disks, for the target of tenant `db`.
#[cfg(test)]
pub fn contended_agent() -> iorm_agent_api::status::AgentStatus {
    use serde_json::json;
    let volume = |pod: &str| {
        json!({
            "name": format!("prod/{pod}/data"), "namespace": "prod", "pod": pod, "claim": "data", "enforced": true,
            "device": "253:0", "disks": ["sda"],
        })
    };
    let mut slowed = volume("batch");
    for (key, value) in [("throttled", json!(true)), ("paced", json!(true))] {
        slowed[key] = value;
    }
    (slowed["throttledBy"], slowed["throttledOn"]) = (json!("LatencyTarget"), json!("sda"));
    let latency = json!({"targetSeconds": 0.01, "p99Seconds": 0.0085, "state": "Protecting"});
    let users =
        json!([{"name": "batch", "usage": {"iops": 200}}, {"name": "db", "usage": {"iops": 30}, "latency": latency}]);
    let status = json!({
        "tenants": [{"name": "batch", "volumes": [slowed]}, {"name": "db", "volumes": [volume("db")]}],
        "disks": [
            {
                "name": "sda", "utilization": 0.9, "contendedBy": "LatencyTarget", "tenants": users,
                "unattributed": {"iops": 120, "throughput": 983_040}, "unattributedUtilization": 0.3,
            },
            {"name": "sdb", "tenants": [{"name": "other"}]},
        ],
    });
    serde_json::from_value(status).unwrap()
}
