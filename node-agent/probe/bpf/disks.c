// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Counts the bytes that each watched cgroup moves on each disk. See src/disks.rs.

#include "kernel.h"

char licence[] SECTION("license") = "GPL";

struct key {
    u64 cgroup;
    u64 disk;
};

// The loader sets their sizes.
MAP(iorm_cgroups, BPF_MAP_TYPE_HASH, 0, u64, u32);
MAP(iorm_bytes, BPF_MAP_TYPE_HASH, 0, struct key, u64);

enum { MAX_CGROUP_DEPTH = 256 };

INLINE void add_bytes(struct key *key, u64 size) {
    u64 *bytes = bpf_map_lookup_elem(&iorm_bytes, key);
    if (bytes)
        __sync_fetch_and_add(bytes, size);
    else
        bpf_map_update_elem(&iorm_bytes, key, &size, BPF_NOEXIST);
}

SECTION("tp_btf/block_bio_queue") int iorm_find(u64 *arguments) {
    struct bio *bio = (struct bio *)arguments[0];
    if ((bio->bi_opf & REQ_OP_MASK) == REQ_OP_DISCARD)
        return 0;
    struct gendisk *disk = bio->bi_bdev->bd_disk;
    struct key key = {.disk = (u64)disk->major << 32 | (u32)disk->first_minor};
    struct blkcg_gq *blkg = bio->bi_blkg;
#pragma nounroll
    for (int depth = 0; blkg && depth < MAX_CGROUP_DEPTH; depth++) {
        key.cgroup = blkg->blkcg->css.cgroup->kn->id;
        if (bpf_map_lookup_elem(&iorm_cgroups, &key.cgroup)) {
            add_bytes(&key, bio->bi_iter.bi_size);
            break;
        }
        blkg = blkg->parent;
    }
    return 0;
}
