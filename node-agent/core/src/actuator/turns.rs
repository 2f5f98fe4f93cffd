//! Chooses the throttles that are looked at, and may be written, at one tick.
//!
//! Two things are scarce. One is processor time. The other is each disk: flows that are released at the same jiffy reach
//! it as one burst, however small each of them is.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::DiskId;

/// The part of one core that the agent may take, and the fewest and the most turns a tick, whatever they cost.
const CORE: f64 = 0.047;
const TURNS: (f64, f64) = (2.0, 32.0);
/// A burst does this many times the harm on a disk that has other users.
const SHARED_HARM: f64 = 8.0;
/// A disk is given this many times what its flows may do, so that they can catch up.
const CATCH_UP: f64 = 1.1;

/// A throttle's wish for a turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn {
    /// From when it wants one.
    pub due: Duration,
    /// Its physical disk, if that has other users.
    pub shared_disk: Option<DiskId>,
    /// The quanta a second that pacing releases.
    pub rate: f64,
    /// The quanta of the request that waits, or zero if it wants only a look.
    pub first: f64,
}

/// One node's turns.
#[derive(Clone, Debug)]
pub struct Turns {
    most: f64,
    /// The quanta that each shared disk was given beyond its part of the last ticks.
    excess: BTreeMap<DiskId, f64>,
}

impl Default for Turns {
    fn default() -> Self {
        Self { most: 8.0, excess: BTreeMap::new() }
    }
}

impl Turns {
    /// Takes the part of one core that the agent has used of late.
    pub fn set_cost(&mut self, part: f64) {
        self.most = (self.most * (CORE / part).clamp(0.8, 1.1)).clamp(TURNS.0, TURNS.1);
    }

    /// Whether each throttle has its turn now. Those go first that have gathered the largest burst by waiting.
    pub fn take(&mut self, now: Duration, tick: Duration, turns: &[Turn]) -> Vec<bool> {
        let mut room = BTreeMap::new();
        for (disk, turn) in turns.iter().filter_map(|turn| Some((turn.shared_disk?, turn))) {
            let excess = self.excess.get(&disk).copied().unwrap_or(0.0);
            *room.entry(disk).or_insert(-excess) += CATCH_UP * turn.rate * tick.as_secs_f64();
        }
        let gathered = |turn: &Turn| turn.rate * (now + tick / 2).saturating_sub(turn.due).as_secs_f64();
        // A throttle that is not paced has no rate, and must not wait for ever.
        let harm = |turn: &Turn| {
            let waited = now.saturating_sub(turn.due).div_duration_f64(tick);
            (gathered(turn) + waited) * if turn.shared_disk.is_some() { SHARED_HARM } else { 1.0 }
        };
        let due = turns.iter().enumerate().filter(|(_, turn)| turn.due <= now);
        let mut due: Vec<_> = due.map(|(index, turn)| (harm(turn), index)).collect();
        due.sort_by(|one, other| other.0.total_cmp(&one.0));
        let (mut chosen, mut left) = (vec![false; turns.len()], self.most);
        for (index, turn) in due.into_iter().map(|(_, index)| (index, &turns[index])) {
            let room = turn.shared_disk.filter(|_| turn.first > 0.0).and_then(|disk| room.get_mut(&disk));
            if left >= 1.0 && room.as_ref().is_none_or(|room| **room > 0.0) {
                room.into_iter().for_each(|room| *room -= gathered(turn).max(turn.first));
                (chosen[index], left) = (true, left - 1.0);
            }
        }
        // One large request must not hold up the disk's other flows for long.
        self.excess = room.into_iter().map(|(disk, room)| (disk, (-room).clamp(0.0, 1.0))).collect();
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(4);
    const NOW: Duration = Duration::from_secs(1);
    const SLOW: Turn = Turn { due: NOW, shared_disk: Some(DiskId(1)), rate: 17.0, first: 1.0 };

    fn chosen(all: &mut Turns, turns: &[Turn]) -> Vec<usize> {
        (0..).zip(all.take(NOW, TICK, turns)).filter_map(|(index, chosen)| chosen.then_some(index)).collect()
    }

    #[test]
    fn a_crowd_on_one_disk_goes_one_at_a_time_and_the_longest_wait_first() {
        let mut turns = [SLOW; 12];
        turns[5].due -= TICK;
        turns[7].shared_disk = Some(DiskId(2));
        assert_eq!(chosen(&mut Turns::default(), &turns), [5, 7]);
    }

    #[test]
    fn a_crowd_that_needs_a_little_more_than_one_a_tick_gets_two_only_now_and_then() {
        let mut all = Turns::default();
        let counts = [(); 6].map(|()| chosen(&mut all, &[Turn { rate: 10.0, ..SLOW }; 30]).len());
        assert_eq!(counts, [2, 1, 1, 2, 1, 1]);
    }

    #[test]
    fn flows_of_large_requests_take_no_turn_until_one_is_earned() {
        let mut turns = vec![Turn { due: NOW + TICK, shared_disk: None, rate: 1280.0, first: 128.0 }; 8];
        turns.push(Turn { rate: 200.0, ..SLOW });
        assert_eq!(chosen(&mut Turns::default(), &turns), [8]);
    }

    #[test]
    fn an_agent_that_costs_too_much_gives_fewer_turns_and_a_shared_disk_goes_first() {
        let mut turns = vec![Turn { shared_disk: None, rate: 1000.0, ..SLOW }; 40];
        turns.push(Turn { rate: 200.0, ..SLOW });
        let mut all = Turns::default();
        (0..20).for_each(|_| all.set_cost(0.2));
        assert_eq!(chosen(&mut all, &turns), [0, 40]);
        (0..40).for_each(|_| all.set_cost(0.01));
        assert_eq!(chosen(&mut all, &turns).len(), 32);
    }
}
