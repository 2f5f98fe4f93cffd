//! Chooses the cgroups that are paced, since pacing all of a full node's would cost too much processor time.

/// The most cgroups that are paced at a time.
pub const MOST_PACED: usize = 8;

/// A cgroup, in the order in which it is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub throttled: bool,
    /// A physical disk beneath it has other users, who would feel its bursts.
    pub shares_a_disk: bool,
    /// It is paced already, so that choosing it changes nothing.
    pub paced: bool,
}

/// Whether each candidate may be paced. While there is room, those that are not throttled yet may too.
pub fn choose(candidates: &[Candidate]) -> Vec<bool> {
    let mut throttled: Vec<_> = (0..candidates.len()).filter(|index| candidates[*index].throttled).collect();
    let mut allowed = vec![throttled.len() < MOST_PACED; candidates.len()];
    throttled.sort_by_key(|index| std::cmp::Reverse(candidates[*index]));
    throttled.into_iter().take(MOST_PACED).for_each(|index| allowed[index] = true);
    allowed
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACED_ALONE: Candidate = Candidate { throttled: true, shares_a_disk: false, paced: true };
    const IDLE: Candidate = Candidate { throttled: false, shares_a_disk: true, paced: false };

    #[test]
    fn while_there_is_room_all_may_be_paced() {
        assert_eq!(choose(&[PACED_ALONE, IDLE]), [true, true]);
    }

    #[test]
    fn on_a_full_node_a_cgroup_that_shares_its_disk_takes_the_place_of_one_that_does_not() {
        let mut candidates = vec![IDLE, Candidate { paced: false, ..PACED_ALONE }];
        candidates.extend([PACED_ALONE; MOST_PACED]);
        candidates.push(Candidate { throttled: true, ..IDLE });
        let allowed = choose(&candidates);
        assert_eq!((allowed[0], allowed[1], allowed.last()), (false, false, Some(&true)));
        assert_eq!(allowed.iter().filter(|allowed| **allowed).count(), MOST_PACED);
    }
}
