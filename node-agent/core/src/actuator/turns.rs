//! Chooses the throttles that are looked at, and may be written, at one tick.
//!
//! Two things are scarce. One is processor time. The other is each disk: flows that are released at the same jiffy reach
//! it as one burst, however small each of them is.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::DiskId;

/// The most turns in one tick. They cost about 5% of a core.
const MOST_TURNS: usize = 8;
/// A burst does this many times the harm on a disk that has other users.
const SHARED_HARM: f64 = 8.0;

/// A throttle's wish for a turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn {
    /// From when it wants one.
    pub due: Duration,
    /// Its physical disk, if that has other users.
    pub(super) shared_disk: Option<DiskId>,
    /// The quanta a second that pacing releases.
    pub(super) rate: f64,
    /// The quanta of the request that waits.
    pub(super) first: f64,
}

impl Turn {
    /// Says on which physical disk it is, if that has other users.
    pub fn on(self, shared_disk: Option<DiskId>) -> Self {
        Self { shared_disk, ..self }
    }
}

/// Whether each throttle has its turn now.
///
/// Those go first that have gathered the largest burst by waiting. A disk is given about one tick of what its flows may
/// do, and the rest follows at the next.
pub fn take_turns(now: Duration, tick: Duration, turns: &[Turn]) -> Vec<bool> {
    let mut room = BTreeMap::<DiskId, f64>::new();
    for (disk, turn) in turns.iter().filter_map(|turn| Some((turn.shared_disk?, turn))) {
        *room.entry(disk).or_default() += turn.rate * tick.as_secs_f64();
    }
    let gathered = |turn: &Turn| turn.rate * (now + tick).saturating_sub(turn.due).as_secs_f64();
    // A throttle that only wants a look has no rate, and must not wait for ever.
    let harm = |turn: &Turn| {
        let waited = now.saturating_sub(turn.due).div_duration_f64(tick);
        (gathered(turn) + waited) * if turn.shared_disk.is_some() { SHARED_HARM } else { 1.0 }
    };
    let mut due: Vec<_> = turns.iter().enumerate().filter(|(_, turn)| turn.due <= now).collect();
    due.sort_by(|(_, one), (_, other)| harm(other).total_cmp(&harm(one)));
    let has_room = |(_, turn): &(usize, &Turn)| {
        let room = turn.shared_disk.filter(|_| turn.first > 0.0).and_then(|disk| room.get_mut(&disk));
        room.is_none_or(|room| std::mem::replace(room, *room - gathered(turn).max(turn.first)) >= 0.0)
    };
    let mut chosen = vec![false; turns.len()];
    due.into_iter().filter(has_room).take(MOST_TURNS).for_each(|(index, _)| chosen[index] = true);
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(4);
    const NOW: Duration = Duration::from_secs(1);
    const SLOW: Turn = Turn { due: NOW, shared_disk: Some(DiskId(1)), rate: 17.0, first: 1.0 };

    fn chosen(turns: &[Turn]) -> Vec<usize> {
        take_turns(NOW, TICK, turns).into_iter().enumerate().filter_map(|(index, chosen)| chosen.then_some(index)).collect()
    }

    #[test]
    fn a_crowd_on_one_disk_goes_one_at_a_time_and_the_longest_wait_first() {
        let mut turns = [SLOW; 12];
        turns[5].due -= TICK;
        turns[7].shared_disk = Some(DiskId(2));
        assert_eq!(chosen(&turns), [5, 7]);
    }

    #[test]
    fn flows_of_large_requests_take_no_turn_until_one_is_earned() {
        let large = Turn { due: NOW + TICK, shared_disk: None, rate: 1280.0, first: 128.0 };
        let mut turns = vec![large; MOST_TURNS];
        turns.push(Turn { rate: 200.0, ..SLOW });
        assert_eq!(chosen(&turns), [MOST_TURNS]);
    }

    #[test]
    fn on_a_full_node_a_flow_that_shares_its_disk_goes_before_faster_ones_that_do_not() {
        let mut turns = vec![Turn { shared_disk: None, rate: 1000.0, ..SLOW }; 2 * MOST_TURNS];
        turns.push(Turn { rate: 200.0, ..SLOW });
        let chosen = chosen(&turns);
        assert_eq!((chosen.len(), chosen.last()), (MOST_TURNS, Some(&(2 * MOST_TURNS))));
    }
}
