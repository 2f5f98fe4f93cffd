//! Chooses the cgroups that are paced, since pacing all of a full node's would cost too much processor time.

use iorm_core::actuator::Pacing;

/// The most cgroups that are paced at a time.
const MOST_PACED: usize = 8;
/// Fine pacing costs twice as much, so it is given only while no more than this many are throttled.
const MOST_FINE: usize = MOST_PACED / 2;

/// A cgroup, in the order in which it is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub throttled: bool,
    /// A physical disk beneath it has other users, who would feel its bursts.
    pub shares_a_disk: bool,
    /// It is paced already, so that choosing it changes nothing.
    pub paced: bool,
}

/// How each candidate may be paced. While there is room, those that are not throttled yet may too.
pub fn choose(candidates: &[Candidate]) -> Vec<Pacing> {
    let mut throttled: Vec<_> = (0..candidates.len()).filter(|index| candidates[*index].throttled).collect();
    let mut chosen = vec![if throttled.len() < MOST_PACED { Pacing::Normal } else { Pacing::Off }; candidates.len()];
    let few = throttled.len() <= MOST_FINE;
    throttled.sort_by_key(|index| std::cmp::Reverse(candidates[*index]));
    for index in throttled.into_iter().take(MOST_PACED) {
        chosen[index] = if few && candidates[index].shares_a_disk { Pacing::Fine } else { Pacing::Normal };
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACED_ALONE: Candidate = Candidate { throttled: true, shares_a_disk: false, paced: true };
    const IDLE: Candidate = Candidate { throttled: false, shares_a_disk: true, paced: false };

    #[test]
    fn while_there_is_room_all_may_be_paced() {
        let sharing = Candidate { throttled: true, ..IDLE };
        assert_eq!(choose(&[PACED_ALONE, IDLE, sharing]), [Pacing::Normal, Pacing::Normal, Pacing::Fine]);
    }

    #[test]
    fn on_a_full_node_a_cgroup_that_shares_its_disk_takes_the_place_of_one_that_does_not() {
        let mut candidates = vec![IDLE, Candidate { paced: false, ..PACED_ALONE }];
        candidates.extend([PACED_ALONE; MOST_PACED]);
        candidates.push(Candidate { throttled: true, ..IDLE });
        let allowed = choose(&candidates);
        assert_eq!((allowed[0], allowed[1], allowed.last()), (Pacing::Off, Pacing::Off, Some(&Pacing::Normal)));
        assert_eq!(allowed.iter().filter(|pacing| **pacing != Pacing::Off).count(), MOST_PACED);
    }
}
