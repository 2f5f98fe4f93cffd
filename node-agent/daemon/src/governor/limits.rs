//! iorm's own limits in the cgroup tree: where they go, and how they are told from other people's.

use std::collections::BTreeSet;

use iorm_core::actuator::{Cap, Caps};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Cgroup, Hierarchy, Limits, Version};

use crate::cgroup_device::CgroupDevice;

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

/// The cgroups that must carry a subtree's limit, top first: its top one, and on v1 those beneath it that are not
/// `bound` themselves. `before_listing` runs on each before its children are read.
pub fn members(
    hierarchy: &Hierarchy,
    key: &CgroupDevice,
    bound: &BTreeSet<CgroupDevice>,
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
            .filter(|child| !bound.contains(&CgroupDevice { cgroup: child.clone(), device: key.device }))
            .take((MOST_DESCENDANTS + 1).saturating_sub(found.len()))
            .filter_map(|child| hierarchy.open(&child).ok().map(|group| (child, group)))
            .collect();
        found.extend(children);
        next += 1;
    }
    Ok(found)
}

/// The removal of iorm's limits from a subtree, made ready to run on another thread.
pub struct Removal(Result<Vec<Cgroup>, cgroup::Error>, DeviceNumber);

impl Removal {
    pub fn new(hierarchy: &Hierarchy, key: &CgroupDevice, bound: &BTreeSet<CgroupDevice>) -> Self {
        let groups = members(hierarchy, key, bound, |_| ());
        Self(groups.map(|groups| groups.into_iter().map(|(_, group)| group).collect()), key.device)
    }

    /// A cgroup or a disk that is gone has no limit.
    pub fn run(self) -> Result<(), cgroup::Error> {
        let Self(groups, device) = self;
        let unless_gone = |error: cgroup::Error| if error.is_gone() { Ok(()) } else { Err(error) };
        let remove = |group: &Cgroup| {
            let present = group.limits(device)?;
            if is_ours(present) { group.set_limits(device, Limits::NONE, Some(present)) } else { Ok(()) }
        };
        match groups {
            Ok(groups) => groups.iter().map(|group| remove(group).or_else(unless_gone)).fold(Ok(()), Result::and),
            Err(error) => unless_gone(error),
        }
    }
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
    fn a_sibling_with_a_longer_name_is_not_within() {
        assert!(is_within("/a/b", "/a") && is_within("/a", "/a") && is_within("/a", "/"));
        assert!(!is_within("/ab", "/a") && !is_within("/a", "/a/b"));
    }
}
