//! What the governor has of the kernel, and how it tells its own limits from other people's.

use std::collections::BTreeSet;
use std::fs;

use iorm_core::actuator::{Cap, Caps};
use iorm_core::cost::CostModel;
use iorm_linux::cgroup::{self, Cgroup, Hierarchy, Limits, Unusable, Version};
use iorm_probe::{Probe, Unavailable};
use tracing::{info, warn};

use super::events::Events;
use super::site::SiteKey;

/// The low byte of every byte cap that iorm writes. It changes a cap by 0.3% at most, and no round figure has it.
/// So an agent knows its own limits even when its state folder is lost, and never removes anyone else's.
const MARK: u64 = 0xAD;
/// On v1 each descendant needs its own limit. This many are followed for one volume.
const MOST_DESCENDANTS: usize = 256;

pub fn to_limits(caps: Caps) -> Limits {
    let marked = |cap: Cap| cap.bytes.map(|bytes| bytes.min(1 << 49) & !0xFF | MARK);
    Limits {
        read_iops: caps.read.iops,
        read_bytes: marked(caps.read),
        write_iops: caps.write.iops,
        write_bytes: marked(caps.write),
    }
    .portable()
}

pub fn to_caps(limits: Limits) -> Caps {
    Caps {
        read: Cap { iops: limits.read_iops, bytes: limits.read_bytes },
        write: Cap { iops: limits.write_iops, bytes: limits.write_bytes },
    }
}

pub fn is_ours(limits: Limits) -> bool {
    [limits.read_bytes, limits.write_bytes].into_iter().flatten().any(|bytes| bytes & 0xFF == MARK)
}

/// Whether `cgroup` is `ancestor` or lies beneath it.
pub fn is_within(cgroup: &str, ancestor: &str) -> bool {
    cgroup.strip_prefix(ancestor.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The cgroups that must carry a site's limit, top first: the site's own, and on v1 those beneath it that are not
/// `bound` sites themselves. `before_listing` runs on each before its children are read.
pub fn members(
    hierarchy: &Hierarchy,
    key: &SiteKey,
    bound: &BTreeSet<SiteKey>,
    mut before_listing: impl FnMut(&str),
) -> Result<Vec<(String, Cgroup)>, cgroup::Error> {
    let mut found = vec![(key.cgroup.clone(), hierarchy.open(&key.cgroup)?)];
    let mut next = 0;
    while hierarchy.version() == Version::V1 && next < found.len() {
        let (parent, group) = &found[next];
        before_listing(parent);
        // A child that vanishes meanwhile needs no limit.
        let children = group.children().unwrap_or_default().into_iter().map(|child| format!("{parent}/{child}"));
        let children: Vec<_> = children
            .filter(|child| !bound.contains(&SiteKey { cgroup: child.clone(), device: key.device }))
            .take((MOST_DESCENDANTS + 1).saturating_sub(found.len()))
            .filter_map(|child| hierarchy.open(&child).ok().map(|group| (child, group)))
            .collect();
        found.extend(children);
        next += 1;
    }
    Ok(found)
}

/// Removes iorm's limits from a site. A cgroup or a disk that is gone has none.
pub fn release(hierarchy: &Hierarchy, key: &SiteKey, bound: &BTreeSet<SiteKey>) -> Result<(), cgroup::Error> {
    let unless_gone = |error: cgroup::Error| if error.is_gone() { Ok(()) } else { Err(error) };
    let remove = |group: &Cgroup| {
        let present = group.limits(key.device)?;
        if is_ours(present) { group.set_limits(key.device, Limits::NONE, Some(present)) } else { Ok(()) }
    };
    match members(hierarchy, key, bound, |_| ()) {
        Ok(groups) => groups.iter().map(|(_, group)| remove(group).or_else(unless_gone)).fold(Ok(()), Result::and),
        Err(error) => unless_gone(error),
    }
}

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelCounts {
    pub writes: u64,
    pub repairs: u64,
    pub errors: u64,
}

pub struct Kernel {
    pub hierarchy: Result<Hierarchy, Unusable>,
    pub probe: Result<Probe, Unavailable>,
    pub events: Events,
    /// See [`Setup::caps_wrap`](iorm_core::actuator::Setup::caps_wrap).
    pub caps_wrap: bool,
    pub counts: KernelCounts,
    /// Every site of every tenant.
    pub bound: BTreeSet<SiteKey>,
    /// The agent's own cgroup, where its name in the hierarchy is known.
    pub own_cgroup: Option<String>,
    /// Sites whose limits could not be removed.
    stuck: BTreeSet<SiteKey>,
    model: CostModel,
}

impl Kernel {
    pub fn new(hierarchy: Result<Hierarchy, Unusable>, model: CostModel, exact_cost: bool) -> Self {
        let probe = if exact_cost {
            Probe::load(&model)
        } else {
            Err(Unavailable { reason: "SwitchedOff", message: "--exact-cost is off".into() })
        };
        match &hierarchy {
            Ok(hierarchy) => {
                info!(version = %hierarchy.version(), root = ?hierarchy.root(), "found the I/O controller")
            }
            Err(cause) => warn!("no volume can be limited: {cause}"),
        }
        if let Err(cause) = &probe {
            info!("costs are estimated from totals: {cause}");
        }
        Self {
            own_cgroup: hierarchy.as_ref().ok().and_then(own_cgroup),
            hierarchy,
            probe,
            events: Events::new(),
            caps_wrap: caps_wrap(&rustix::system::uname().release().to_string_lossy()),
            counts: KernelCounts::default(),
            bound: BTreeSet::new(),
            stuck: BTreeSet::new(),
            model,
        }
    }

    pub fn is_v1(&self) -> bool {
        self.hierarchy.as_ref().is_ok_and(|hierarchy| hierarchy.version() == Version::V1)
    }

    pub fn set_model(&mut self, model: &CostModel) {
        if std::mem::replace(&mut self.model, *model) != *model
            && let Ok(Err(error)) = self.probe.as_mut().map(|probe| probe.set_model(model))
        {
            warn!(%error, "the probe keeps the costs of the earlier hardware");
        }
    }

    /// Removes iorm's limits from a site, and says whether none is left.
    pub fn clear(&mut self, key: &SiteKey) -> bool {
        let Ok(hierarchy) = &self.hierarchy else { return false };
        let result = release(hierarchy, key, &self.bound);
        if let Err(error) = &result {
            self.counts.errors += 1;
            if self.stuck.insert(key.clone()) {
                warn!(error = ?error.to_string(), "a limit could not be removed; trying again every second");
            }
        } else {
            self.stuck.remove(key);
        }
        result.is_ok()
    }
}

/// The fault came with Linux 6.1 and was mended in 6.6. Earlier releases count too, because vendors backport.
fn caps_wrap(release: &str) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse::<u32>().unwrap_or(0));
    (numbers.next(), numbers.next()) < (Some(6), Some(6))
}

/// In a cgroup namespace the name in `/proc` is not the hierarchy's, so it counts only if this process is there.
fn own_cgroup(hierarchy: &Hierarchy) -> Option<String> {
    let text = fs::read_to_string("/proc/self/cgroup").ok()?;
    let wanted = if hierarchy.version() == Version::V1 { "blkio" } else { "" };
    let name = text.lines().find_map(|line| {
        let (controllers, name) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|controller| controller == wanted).then_some(name)
    })?;
    hierarchy.open(name).ok()?.holds_caller().then(|| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_limits_are_told_from_round_ones_and_from_none() {
        let cap = Cap { iops: Some(10), bytes: Some(81_920) };
        let ours = to_limits(Caps { read: cap, write: Cap::default() });
        assert!(is_ours(ours));
        assert!(ours.read_bytes.unwrap().abs_diff(81_920) < 256);
        assert!(!is_ours(Limits { write_bytes: Some(1 << 20), read_iops: Some(0xAD), ..Limits::NONE }));
        assert!(!is_ours(Limits::NONE));
    }

    #[test]
    fn only_kernels_from_6_6_are_trusted_with_a_lowered_cap() {
        let releases = ["5.14.0-427.el9.x86_64", "6.1.0-41-cloud-amd64", "6.6.0", "6.18.4", "7.0.1", ""];
        assert_eq!(releases.map(caps_wrap), [true, true, false, false, false, true]);
    }

    #[test]
    fn a_sibling_with_a_longer_name_is_not_within() {
        assert!(is_within("/a/b", "/a") && is_within("/a", "/a") && is_within("/a", "/"));
        assert!(!is_within("/ab", "/a") && !is_within("/a", "/a/b"));
    }
}
