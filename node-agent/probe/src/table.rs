//! Counters for each watched pair of a cgroup and a disk, which a program adds to.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};

use aya::maps::{self, Map, MapData};
use aya::{Ebpf, EbpfLoader};
use iorm_linux::DeviceNumber;

use crate::error::flatten;
use crate::mapping::Mapping;

/// The program's `struct key`: the cgroup's id, then the disk's major and minor in one word.
type Key = [u64; 2];

/// The two maps in `bpf/probe.c` that make a table, and how many pairs they hold.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub keys: &'static str,
    pub slots: &'static str,
    pub capacity: u32,
}

impl Layout {
    pub fn set_sizes(self, loader: &mut EbpfLoader<'_>) {
        loader.set_max_entries(self.keys, self.capacity).set_max_entries(self.slots, self.capacity);
    }
}

/// Slots of `WORDS` counters each.
#[derive(Debug)]
pub struct Table<const WORDS: usize> {
    keys: maps::HashMap<MapData, Key, u32>,
    slots: Mapping,
    used: HashMap<Key, Use>,
    /// Reused oldest first, so that a request in flight at `unwatch` is not counted for the next watch.
    free: VecDeque<u32>,
}

#[derive(Debug)]
struct Use {
    slot: u32,
    watches: usize,
}

/// One watch's hold on a slot.
#[derive(Debug)]
pub struct Entry<const WORDS: usize> {
    key: Key,
    slot: u32,
    /// Slots are never cleared, because the program may be adding to one at any time.
    start: [u64; WORDS],
}

impl<const WORDS: usize> Entry<WORDS> {
    /// What the slot held when the watch began.
    pub fn start(&self) -> &[u64; WORDS] {
        &self.start
    }
}

impl<const WORDS: usize> Table<WORDS> {
    pub fn take(ebpf: &mut Ebpf, layout: Layout) -> io::Result<Self> {
        let Map::Array(slots) = take_map(ebpf, layout.slots)? else {
            return Err(io::Error::other(format!("{} is not an array", layout.slots)));
        };
        Ok(Self {
            keys: take_map(ebpf, layout.keys)?.try_into().map_err(flatten)?,
            slots: Mapping::new(slots.fd().as_fd(), layout.capacity as usize * WORDS)?,
            used: HashMap::new(),
            free: (0..layout.capacity).collect(),
        })
    }

    /// Gives `None` if every slot is taken. Two watches of one pair share a slot.
    pub fn watch(&mut self, cgroup_id: u64, disk: DeviceNumber) -> io::Result<Option<Entry<WORDS>>> {
        let key = [cgroup_id, disk_key(disk)];
        if let Some(used) = self.used.get_mut(&key) {
            used.watches += 1;
            let slot = used.slot;
            return Ok(Some(Entry { key, slot, start: self.slot(slot) }));
        }
        let Some(&slot) = self.free.front() else { return Ok(None) };
        let start = self.slot(slot);
        self.keys.insert(key, slot, 0).map_err(flatten)?;
        self.free.pop_front();
        self.used.insert(key, Use { slot, watches: 1 });
        Ok(Some(Entry { key, slot, start }))
    }

    pub fn unwatch(&mut self, entry: Entry<WORDS>) {
        let Some(used) = self.used.get_mut(&entry.key) else { return };
        used.watches -= 1;
        // If the kernel keeps the key, its slot must not go to another cgroup.
        if used.watches == 0 && self.keys.remove(&entry.key).is_ok() {
            self.used.remove(&entry.key);
            self.free.push_back(entry.slot);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.used.is_empty()
    }

    /// The counters since the watch began.
    pub fn read(&self, entry: &Entry<WORDS>) -> [u64; WORDS] {
        let now = self.slot(entry.slot);
        std::array::from_fn(|word| now[word].wrapping_sub(entry.start[word]))
    }

    /// The slot itself, as the program sees it.
    pub fn words(&self, entry: &Entry<WORDS>) -> &[AtomicU64] {
        self.words_of(entry.slot)
    }

    fn words_of(&self, slot: u32) -> &[AtomicU64] {
        &self.slots.words()[slot as usize * WORDS..][..WORDS]
    }

    fn slot(&self, slot: u32) -> [u64; WORDS] {
        let words = self.words_of(slot);
        std::array::from_fn(|word| words[word].load(Ordering::Relaxed))
    }
}

/// A disk as the programs name it.
pub fn disk_key(disk: DeviceNumber) -> u64 {
    u64::from(disk.major) << 32 | u64::from(disk.minor)
}

pub fn take_map(ebpf: &mut Ebpf, name: &str) -> io::Result<Map> {
    ebpf.take_map(name).ok_or_else(|| io::Error::other(format!("there is no map {name}")))
}
