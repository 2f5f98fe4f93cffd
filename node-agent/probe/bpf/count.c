// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Runs on block_bio_queue, and adds the bio's cost to the nearest watched ancestor of its cgroup. The tracepoint fires
// once a bio, after the throttle and before any split. The kernel lets only GPL-compatible programs read its
// structures, which is why this one file has a second licence.
//
// Every extern symbol is filled in by src/link.rs: a map's descriptor, or a field's offset in the running kernel.

typedef unsigned int u32;
typedef unsigned long long u64;

// These three mirror the structures of the same names in src/lib.rs.
struct key {
    u64 cgroup;
    u32 major;
    u32 minor;
};

struct pricing {
    u64 baseline_block;
    u64 large_threshold;
    u64 large_numerator;
    u64 large_denominator;
};

struct counters {
    u64 requests;
    u64 bytes;
    u64 small;
    u64 large;
};

extern char watches[]; // struct key -> u32, an index into slots
extern char slots[];   // u32 -> struct counters[2], for reads and for writes
extern char pricing[]; // 0 -> struct pricing

extern char bio_opf[], bio_size[], bio_bdev[], bio_blkg[];
extern char bdev_disk[], disk_major[], disk_minor[];
extern char blkg_parent[], blkg_blkcg[], blkcg_cgroup[], cgroup_kn[], kn_id[];

// The verifier checks each of these loads against the kernel's own types. One from a null pointer gives zero.
#define FIELD(type, base, offset) (*(type *)((char *)(base) + (u64)(offset)))

enum { MAP_LOOKUP_ELEM = 1, OP_MASK = 0xff, OP_DISCARD = 3, MAX_DEPTH = 256 };

static void *(*const lookup)(void *map, const void *key) = (void *)MAP_LOOKUP_ELEM;

static inline __attribute__((always_inline)) u32 *nearest_watch(void *bio) {
    void *disk = FIELD(void *, FIELD(void *, bio, bio_bdev), bdev_disk);
    struct key key = {.major = FIELD(u32, disk, disk_major), .minor = FIELD(u32, disk, disk_minor)};

    // The bio's cgroup, not the current task's: throttled bios and writeback are issued by kernel threads.
    void *blkg = FIELD(void *, bio, bio_blkg);
#pragma nounroll
    for (int depth = 0; blkg && depth < MAX_DEPTH; depth++) {
        void *cgroup = FIELD(void *, FIELD(void *, blkg, blkg_blkcg), blkcg_cgroup);
        key.cgroup = FIELD(u64, FIELD(void *, cgroup, cgroup_kn), kn_id);
        u32 *slot = lookup(watches, &key);
        if (slot)
            return slot;
        blkg = FIELD(void *, blkg, blkg_parent);
    }
    return 0;
}

__attribute__((section("program"))) int count(void **arguments) {
    void *bio = arguments[0];
    u32 *slot = nearest_watch(bio);
    if (!slot)
        return 0;

    u32 first = 0;
    struct counters *counters = lookup(slots, slot);
    struct pricing *price = lookup(pricing, &first);
    if (!counters || !price)
        return 0;

    // Odd operations, discards among them, go to the device.
    u32 operation = FIELD(u32, bio, bio_opf) & OP_MASK;
    counters += operation & 1;
    __sync_fetch_and_add(&counters->requests, 1);
    if (operation == OP_DISCARD) {
        __sync_fetch_and_add(&counters->small, 1);
        return 0;
    }

    u64 size = FIELD(u32, bio, bio_size);
    __sync_fetch_and_add(&counters->bytes, size);
    if (size < price->large_threshold) {
        u64 quanta = size / price->baseline_block;
        __sync_fetch_and_add(&counters->small, quanta ? quanta : 1);
    } else if (size) {
        // Both factors are under 2^32, and neither is zero.
        u64 scaled = size * price->large_numerator;
        __sync_fetch_and_add(&counters->large, (scaled - 1) / price->large_denominator + 1);
    }
    return 0;
}
