//! Which disks a cgroup uses. Cgroup v1 cannot tell: it counts nothing on a disk until that has had a limit.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use aya::maps::{HashMap, MapData};
use aya::{Btf, Ebpf, EbpfLoader};
use iorm_linux::DeviceNumber;

use crate::error::flatten;
use crate::on_demand::program;
use crate::table::take_map;
use crate::{Unavailable, load, return_freed_memory};

const PROGRAM: &str = "iorm_find";
const MAX_CGROUPS: u32 = 4096;
const MAX_PAIRS: u32 = 4 * MAX_CGROUPS;

/// The program in `bpf/disks.c`, which stays in the kernel until this is dropped.
#[derive(Debug)]
pub struct DiskProbe {
    _ebpf: Ebpf,
    cgroups: HashMap<MapData, u64, u32>,
    /// By the cgroup's id, and the disk's major and minor in one word.
    bytes: HashMap<MapData, [u64; 2], u64>,
    watched: BTreeSet<u64>,
}

impl DiskProbe {
    /// Loads the program, and attaches it to `block_bio_queue`.
    pub fn load() -> Result<Self, Unavailable> {
        load(aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/disks.o")), |object| {
            let mut ebpf = EbpfLoader::new()
                .set_max_entries("iorm_cgroups", MAX_CGROUPS)
                .set_max_entries("iorm_bytes", MAX_PAIRS)
                .load(object)
                .map_err(flatten)?;
            return_freed_memory();
            let program = program(&mut ebpf, PROGRAM)?;
            program.load("block_bio_queue", &Btf::from_sys_fs().map_err(flatten)?).map_err(flatten)?;
            program.attach().map_err(flatten)?;
            Ok(Self {
                cgroups: take_map(&mut ebpf, "iorm_cgroups")?.try_into().map_err(flatten)?,
                bytes: take_map(&mut ebpf, "iorm_bytes")?.try_into().map_err(flatten)?,
                watched: BTreeSet::new(),
                _ebpf: ebpf,
            })
        })
    }

    /// Watches the cgroups with these ids, each with its descendants, and no others. Gives the bytes that each has read
    /// and written on each whole disk since its watch began.
    pub fn read(&mut self, cgroups: &BTreeSet<u64>) -> io::Result<BTreeMap<u64, BTreeMap<DeviceNumber, u64>>> {
        for id in self.watched.extract_if(.., |id| !cgroups.contains(id)) {
            self.cgroups.remove(&id).map_err(flatten)?;
        }
        for id in cgroups - &self.watched {
            self.cgroups.insert(id, 0, 0).map_err(flatten)?;
            self.watched.insert(id);
        }
        let mut counts = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (key @ [id, disk], bytes) in self.bytes.iter().collect::<Result<Vec<_>, _>>().map_err(flatten)? {
            if cgroups.contains(&id) {
                #[allow(clippy::cast_possible_truncation, reason = "it takes the word's two halves")]
                let disk = DeviceNumber { major: (disk >> 32) as u32, minor: disk as u32 };
                counts.entry(id).or_default().insert(disk, bytes);
            } else {
                self.bytes.remove(&key).map_err(flatten)?;
            }
        }
        Ok(counts)
    }
}
