//! Fits the compiled program to the running kernel.

use std::collections::BTreeMap;
use std::io::{self, Read, Seek};
use std::os::fd::{AsRawFd, BorrowedFd};

use crate::btf::{Btf, TypeId};

/// What build.rs made of `bpf/count.c`. Without clang it is empty.
pub const PROGRAM: Program = include!(concat!(env!("OUT_DIR"), "/program.rs"));

pub struct Program {
    pub code: &'static [u8],
    /// The position of each instruction that loads an extern symbol, and the symbol.
    references: &'static [(usize, &'static str)],
}

/// What the program needs to know about the running kernel.
pub struct Layout {
    pub tracepoint: TypeId,
    offsets: BTreeMap<&'static str, u32>,
}

impl Layout {
    pub fn read(file: impl Read + Seek) -> io::Result<Self> {
        let mut btf = Btf::index(file, "block_bio_queue")?;
        let (tracepoint, bio) = btf.tracepoint()?;
        let mut offsets = BTreeMap::new();

        let mut pointer = |symbol, structure, path| {
            let field = btf.field(structure, path, 8)?;
            offsets.insert(symbol, field.offset);
            btf.pointee(field.type_)
        };
        let bdev = pointer("bio_bdev", bio, "bi_bdev")?;
        let disk = pointer("bdev_disk", bdev, "bd_disk")?;
        let blkg = pointer("bio_blkg", bio, "bi_blkg")?;
        pointer("blkg_parent", blkg, "parent")?;
        let blkcg = pointer("blkg_blkcg", blkg, "blkcg")?;
        let cgroup = pointer("blkcg_cgroup", blkcg, "css.cgroup")?;
        let node = pointer("cgroup_kn", cgroup, "kn")?;

        for (symbol, structure, path, size) in [
            ("bio_opf", bio, "bi_opf", 4),
            ("bio_size", bio, "bi_iter.bi_size", 4),
            ("disk_major", disk, "major", 4),
            ("disk_minor", disk, "first_minor", 4),
            ("kn_id", node, "id", 8),
        ] {
            offsets.insert(symbol, btf.field(structure, path, size)?.offset);
        }
        Ok(Self { tracepoint, offsets })
    }
}

impl Program {
    /// The instructions, with every symbol replaced by a field's offset or by the map of that name.
    pub fn link(&self, layout: &Layout, maps: &[(&str, BorrowedFd<'_>)]) -> io::Result<Vec<u8>> {
        // `BPF_PSEUDO_MAP_FD` in the source register, which shares a byte with the destination.
        const IS_MAP: u8 = if cfg!(target_endian = "little") { 0x10 } else { 0x01 };
        let mut code = self.code.to_vec();
        for &(position, symbol) in self.references {
            let value = if let Some((_, map)) = maps.iter().find(|(name, _)| *name == symbol) {
                code[position + 1] |= IS_MAP;
                map.as_raw_fd().cast_unsigned()
            } else {
                *layout.offsets.get(symbol).ok_or_else(|| io::Error::other(format!("{symbol} is not defined")))?
            };
            code[position + 4..position + 8].copy_from_slice(&value.to_ne_bytes());
        }
        Ok(code)
    }
}
