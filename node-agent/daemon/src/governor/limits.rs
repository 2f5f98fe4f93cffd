//! iorm's own limits in the cgroup tree: where they go, and how they are told from other people's.

use std::collections::BTreeSet;

use iorm_core::actuator::{Cap, Caps};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Hierarchy, Limits, Version};

use crate::cgroup_device::CgroupDevice;

/// The low byte of every byte cap that iorm writes. It changes a cap by 0.3% at most, and no round figure has it.
/// So an agent knows its own limits even when its state folder is lost, and never removes anyone else's.
const MARK: u64 = 0xAD;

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
/// `bound` themselves. It stops when it has found more than `most`. `before_listing` runs on each before its children
/// are read.
pub fn members(
    hierarchy: &Hierarchy,
    key: &CgroupDevice,
    bound: &BTreeSet<CgroupDevice>,
    most: usize,
    mut before_listing: impl FnMut(&str),
) -> Result<Vec<String>, cgroup::Error> {
    let mut found = vec![key.cgroup.clone()];
    let mut next = 0;
    while hierarchy.version() == Version::V1 && next < found.len() && found.len() <= most {
        let parent = found[next].clone();
        before_listing(&parent);
        let children = unless_gone(hierarchy.children(&parent))?.into_iter().map(|child| format!("{parent}/{child}"));
        found.extend(
            children.filter(|child| !bound.contains(&CgroupDevice { cgroup: child.clone(), device: key.device })),
        );
        next += 1;
    }
    Ok(found)
}

/// A cgroup or a disk that is gone has no children and no limit.
fn unless_gone<T: Default>(outcome: Result<T, cgroup::Error>) -> Result<T, cgroup::Error> {
    outcome.or_else(|error| if error.is_gone() { Ok(T::default()) } else { Err(error) })
}

/// The removal of iorm's limits from a subtree, made ready to run on another thread.
pub struct Removal(Hierarchy, Result<Vec<String>, cgroup::Error>, DeviceNumber);

impl Removal {
    pub fn new(hierarchy: &Hierarchy, key: &CgroupDevice, bound: &BTreeSet<CgroupDevice>) -> Self {
        Self(hierarchy.clone(), members(hierarchy, key, bound, usize::MAX, |_| ()), key.device)
    }

    pub fn run(self) -> Result<(), cgroup::Error> {
        let Self(hierarchy, names, device) = self;
        let remove = |name: &String| {
            let group = hierarchy.open(name)?;
            let present = group.limits(device)?;
            if is_ours(present) { group.set_limits(device, Limits::NONE, Some(present)) } else { Ok(()) }
        };
        names?.iter().map(remove).map(unless_gone).fold(Ok(()), Result::and)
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
