//! iorm's own limits in the cgroup tree: where they go, and how they are told from other people's.

use std::collections::BTreeSet;

use iorm_core::actuator::{Cap, Caps};
use iorm_linux::DeviceNumber;
use iorm_linux::cgroup::{self, Hierarchy, Limits, Version};

use super::others::OtherLimits;
use crate::cgroup_device::CgroupDevice;

/// The low byte of every byte cap that iorm writes. It raises a cap by 0.6% at most, and no round figure has it.
/// So an agent knows its own limits even when its state folder is lost, and never removes anyone else's.
const MARK: u64 = 0xAD;

/// The limits to write for `caps`. A byte cap that is at `theirs`, or just under it, becomes theirs and has no mark.
pub fn to_limits(caps: Caps, theirs: Limits) -> Limits {
    let marked = |cap: Cap, theirs: Option<u64>| {
        let marked = (cap.bytes?.min(1 << 49) + 0xFF - MARK) & !0xFF | MARK;
        theirs.filter(|theirs| cap.bytes <= Some(*theirs) && *theirs <= marked).or(Some(marked))
    };
    Limits {
        read_iops: caps.read.iops,
        read_bytes: marked(caps.read, theirs.read_bytes),
        write_iops: caps.write.iops,
        write_bytes: marked(caps.write, theirs.write_bytes),
    }
    .portable()
}

pub fn to_caps(limits: Limits) -> Caps {
    Caps {
        read: Cap { iops: limits.read_iops, bytes: limits.read_bytes },
        write: Cap { iops: limits.write_iops, bytes: limits.write_bytes },
    }
}

fn is_marked(bytes: Option<u64>) -> bool {
    bytes.is_some_and(|bytes| bytes & 0xFF == MARK)
}

/// Someone else's caps, where the kernel has `present` and it is not known what iorm last wrote.
///
/// IOPS caps have no mark. They are iorm's if it has a byte cap there, or would have one if the `recorded` were not lower.
pub fn theirs_in(present: Limits, recorded: Limits) -> Limits {
    let is_hidden = recorded.read_bytes.is_some() && present.read_bytes == recorded.read_bytes;
    let has_ours = is_marked(present.read_bytes) || is_marked(present.write_bytes) || is_hidden;
    let is_ours = [has_ours, is_marked(present.read_bytes), has_ours, is_marked(present.write_bytes)];
    Limits::from_fn(|key| if is_ours[key] { recorded } else { present }.caps()[key])
}

/// Someone else's caps, where the kernel has `present` and iorm last wrote `written`.
pub fn theirs_since(present: Limits, written: Limits, recorded: Limits) -> Limits {
    Limits::from_fn(|key| if present.caps()[key] == written.caps()[key] { recorded } else { present }.caps()[key])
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

/// The removal of iorm's limits from a subtree, made ready to run on another thread. It puts others' caps back.
pub struct Removal(Hierarchy, Result<Vec<(String, Limits)>, cgroup::Error>, DeviceNumber);

impl Removal {
    pub fn new(
        hierarchy: &Hierarchy,
        key: &CgroupDevice,
        bound: &BTreeSet<CgroupDevice>,
        others: &OtherLimits,
    ) -> Self {
        let with_theirs = |cgroup: String| {
            let member = CgroupDevice { cgroup, device: key.device };
            let recorded = others.of(&member);
            (member.cgroup, recorded)
        };
        let members = members(hierarchy, key, bound, usize::MAX, |_| ());
        Self(hierarchy.clone(), members.map(|names| names.into_iter().map(with_theirs).collect()), key.device)
    }

    pub fn run(self) -> Result<(), cgroup::Error> {
        let Self(hierarchy, members, device) = self;
        let remove = |(name, recorded): &(String, Limits)| {
            let group = hierarchy.open(name)?;
            loop {
                let present = group.limits(device)?;
                let theirs = theirs_in(present, *recorded);
                if theirs == present || group.limit_writer(device).set(theirs, Some(present), false)? {
                    return Ok(());
                }
            }
        };
        members?.iter().map(remove).map(unless_gone).fold(Ok(()), Result::and)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: Caps =
        Caps { read: Cap { iops: Some(200), bytes: Some(1 << 20) }, write: Cap { iops: None, bytes: None } };

    #[test]
    fn our_limits_are_told_from_round_ones_and_from_none() {
        let ours = to_limits(OURS, Limits::NONE);
        assert_eq!(theirs_in(ours, Limits::NONE), Limits::NONE);
        assert!(ours.read_bytes.unwrap().abs_diff(1 << 20) < 256);
        let round = Limits { write_bytes: Some(1 << 20), read_iops: Some(0xAD), ..Limits::NONE };
        assert_eq!(theirs_in(round, Limits::NONE), round);
    }

    #[test]
    fn theirs_is_known_again_from_the_record_whichever_is_lower() {
        for (read_iops, read_bytes) in [(1000, 1 << 19), (100, 1 << 21), (100, 1 << 19), (1000, 1 << 21)] {
            let theirs = Limits {
                read_iops: Some(read_iops),
                read_bytes: Some(read_bytes),
                write_iops: Some(9),
                write_bytes: None,
            };
            let read = Cap { iops: Some(read_iops.min(200)), bytes: Some(read_bytes.min(1 << 20)) };
            let written = to_limits(Caps { read, ..to_caps(theirs) }, theirs);
            let lower = [Some(read_iops.min(200)), Some(read_bytes.min(1 << 20 | MARK)), Some(9), None];
            assert_eq!((written.caps(), theirs_in(written, theirs)), (lower, theirs));
            let changed = Limits { read_iops: None, write_bytes: Some(4096), ..written };
            assert_eq!(
                theirs_since(changed, written, theirs),
                Limits { read_iops: None, write_bytes: Some(4096), ..theirs }
            );
        }
    }

    #[test]
    fn a_sibling_with_a_longer_name_is_not_within() {
        assert!(is_within("/a/b", "/a") && is_within("/a", "/a") && is_within("/a", "/"));
        assert!(!is_within("/ab", "/a") && !is_within("/a", "/a/b"));
    }
}
