//! A tenant's `volumeLimits`. The doc comments of its fields are what `kubectl explain` prints.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::policy::Ceilings;
use crate::rules::{Checker, IOPS, IOPS_PER_GI, cel, listed_bytes_cel};
use crate::target::{TargetTenant, TargetVolume};
use crate::units::{QUANTITY_PATTERN, Quantity};

const SOME_CEILING: &str = "set at least one of iops, throughput, iopsPerGi and throughputPerGi";
const MIN_IOPS: &str = "needs iopsPerGi, and must not exceed iops; add iopsPerGi, lower it or remove it";

/// The ceiling on each volume of some storage classes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    cel("has(self.iops) || has(self.throughput) || has(self.iopsPerGi) || has(self.throughputPerGi)", SOME_CEILING),
    {
        "rule": "!has(self.minIops) || (has(self.iopsPerGi) && (!has(self.iops) || self.minIops <= self.iops))",
        "message": MIN_IOPS,
        "fieldPath": ".minIops"
    }
]))]
#[non_exhaustive]
pub struct VolumeLimit {
    /// The storage classes that this entry matches, as the PersistentVolume states them. Absent or empty means all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub storage_class_names: Vec<String>,
    /// Quanta a second. Beside iopsPerGi, it is the most that any size gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [IOPS.cel()]))]
    pub iops: Option<i64>,
    /// Bytes a second, such as 250Mi. Beside throughputPerGi, it is the most that any size gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("pattern" = QUANTITY_PATTERN, "x-kubernetes-validations" = [listed_bytes_cel()]))]
    pub throughput: Option<Quantity>,
    /// Quanta a second for each Gi of the PersistentVolume's capacity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [IOPS_PER_GI.cel()]))]
    pub iops_per_gi: Option<i64>,
    /// Bytes a second for each Gi of the PersistentVolume's capacity, such as 256Ki.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("pattern" = QUANTITY_PATTERN, "x-kubernetes-validations" = [listed_bytes_cel()]))]
    pub throughput_per_gi: Option<Quantity>,
    /// The least that iopsPerGi gives, however small the volume is.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [IOPS.cel()]))]
    pub min_iops: Option<i64>,
}

/// A checked [`VolumeLimit`], in plain numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct VolumeLimitPolicy {
    /// The storage classes that it matches. Empty means all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub storage_class_names: Vec<String>,
    /// The ceiling at any size.
    #[serde(skip_serializing_if = "Ceilings::is_empty")]
    pub fixed: Ceilings,
    /// The ceiling for each Gi of capacity.
    #[serde(skip_serializing_if = "Ceilings::is_empty")]
    pub per_gi: Ceilings,
    /// The least that perGi.iops gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_iops: Option<u64>,
}

impl VolumeLimitPolicy {
    /// The first of `entries` that matches a volume of this storage class.
    pub fn find<'a>(entries: &'a [Self], storage_class: &str) -> Option<&'a Self> {
        let matches = |names: &[String]| names.is_empty() || names.iter().any(|name| name == storage_class);
        entries.iter().find(|entry| matches(&entry.storage_class_names))
    }

    /// The ceiling of a volume of this many bytes. One of unknown size has only the fixed figures.
    pub fn ceiling(&self, capacity: Option<u64>) -> Ceilings {
        let figure = |fixed: Option<u64>, per_gi: Option<u64>, least: Option<u64>| {
            let scaled = per_gi.zip(capacity).map(|(rate, bytes)| (u128::from(rate) * u128::from(bytes)) >> 30);
            let scaled = scaled.map(|rate| u64::try_from(rate).unwrap_or(u64::MAX).max(least.unwrap_or(1)));
            fixed.into_iter().chain(scaled).min()
        };
        Ceilings {
            iops: figure(self.fixed.iops, self.per_gi.iops, self.min_iops),
            throughput: figure(self.fixed.throughput, self.per_gi.throughput, None),
        }
    }
}

impl TargetTenant {
    /// What takes the place of `perVolume` for one of its volumes. No entry matches ephemeral storage.
    pub fn ceiling(&self, volume: &TargetVolume) -> Option<Ceilings> {
        let entry = VolumeLimitPolicy::find(&self.volume_limits, &volume.storage_class)?;
        (!TargetVolume::is_ephemeral(&volume.claim)).then(|| entry.ceiling(volume.capacity))
    }
}

impl VolumeLimit {
    pub(crate) fn check(&self, checker: &mut Checker, field: &str) -> VolumeLimitPolicy {
        let below = |name| format!("{field}.{name}");
        let checked = VolumeLimitPolicy {
            storage_class_names: self.storage_class_names.clone(),
            fixed: Ceilings {
                iops: self.iops.map(|iops| checker.count(&below("iops"), iops, &IOPS)),
                throughput: self.throughput.as_ref().map(|bytes| checker.bytes(&below("throughput"), bytes)),
            },
            per_gi: Ceilings {
                iops: self.iops_per_gi.map(|iops| checker.count(&below("iopsPerGi"), iops, &IOPS_PER_GI)),
                throughput: self.throughput_per_gi.as_ref().map(|it| checker.bytes(&below("throughputPerGi"), it)),
            },
            min_iops: self.min_iops.map(|iops| checker.count(&below("minIops"), iops, &IOPS)),
        };
        checker.require(!(checked.fixed.is_empty() && checked.per_gi.is_empty()), field, SOME_CEILING);
        if let Some(least) = self.min_iops {
            let fits = self.iops_per_gi.is_some() && self.iops.is_none_or(|most| least <= most);
            checker.require(fits, &below("minIops"), MIN_IOPS);
        }
        checked
    }
}
