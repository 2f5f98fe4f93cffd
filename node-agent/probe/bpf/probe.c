// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Programs that only count: one prices each bio, one times each request, and the rest tell who waits for whose writes.
// The kernel lets only GPL-compatible programs read its structures, which is why this folder has a second licence.

#include "kernel.h"
#include "throttle.h"

char licence[] SECTION("license") = "GPL";

// See `Key` in src/table.rs.
struct key {
    u64 cgroup;
    u64 disk;
};

// See src/cost.rs for these three.
struct pricing {
    u64 baseline_block;
    u64 large_threshold;
    u64 large_numerator;
    u64 large_denominator;
};

struct tally {
    u64 requests;
    u64 bytes;
    u64 small;
    u64 large;
    // The agent sets the sum of small and large at which to wake it, or zero. The program never writes to that, so it
    // cannot lose an alarm that is being set. It notes which alarm it has rung instead.
    u64 alarm;
    u64 rung;
};

struct counts {
    struct tally by_direction[2];
};

// See src/latency.rs, which gives the edges of the buckets.
enum { FIRST_OCTAVE = 14, OCTAVES = 20, STEP_BITS = 3, BUCKETS = 1 + (OCTAVES << STEP_BITS) };

struct histogram {
    u64 buckets[BUCKETS];
};

// See src/waits.rs. The agent sets the tenant.
struct waits {
    u64 tenant;
    u64 outsiders;
    u64 journals;
    u64 flushers;
    u64 checkpoints;
};

// Each `keys` map gives an index into its `slots`. The loader sets their sizes.
MAP(iorm_cost_keys, BPF_MAP_TYPE_HASH, 0, struct key, u32);
MAP(iorm_cost_slots, BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, u32, struct counts);
MAP(iorm_time_keys, BPF_MAP_TYPE_HASH, 0, struct key, u32);
MAP(iorm_time_slots, BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, u32, struct histogram);
MAP(iorm_wait_keys, BPF_MAP_TYPE_HASH, 0, struct key, u32);
MAP(iorm_wait_slots, BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, u32, struct waits);
MAP(iorm_pricing, BPF_MAP_TYPE_ARRAY, 0, u32, struct pricing);

// The watched cgroup that first waited for each inode's writeback, where the kernel gives that writeback no owner.
struct {
    int (*type)[BPF_MAP_TYPE_LRU_HASH];
    int (*max_entries)[4096];
    u64 *key;
    u64 *value;
} iorm_syncers SECTION(".maps");

// See `Fsync` in src/waits.rs.
struct fsync {
    u64 disk;
    u64 tenant;
    u64 since;
};

// The tasks that are submitting the data of an ext4 file.
struct {
    int (*type)[BPF_MAP_TYPE_LRU_HASH];
    int (*max_entries)[1024];
    u64 *key;
    struct fsync *value;
} iorm_fsyncs SECTION(".maps");

// Only its being readable matters, so one page is enough.
struct {
    int (*type)[BPF_MAP_TYPE_RINGBUF];
    int (*max_entries)[4096];
} iorm_alarms SECTION(".maps");

// No cgroup has the id HOUSEKEEPING, and no disk the number ANY_DISK.
enum { MAX_CGROUP_DEPTH = 256, MAX_WAITER_DEPTH = 16, HOUSEKEEPING = 0, ANY_DISK = 0 };

INLINE u64 disk_of(struct block_device *device) {
    struct gendisk *disk = device->bd_disk;
    return (u64)disk->major << 32 | (u32)disk->first_minor;
}

// The index for the nearest watched ancestor of the bio's cgroup, on the bio's disk.
INLINE u32 *nearest_watch(void *keys, struct bio *bio) {
    struct key key = {.disk = disk_of(bio->bi_bdev)};
    // The bio's cgroup, not the current task's: throttled bios and writeback are issued by kernel threads.
    struct blkcg_gq *blkg = bio->bi_blkg;
#pragma nounroll
    for (int depth = 0; blkg && depth < MAX_CGROUP_DEPTH; depth++) {
        key.cgroup = blkg->blkcg->css.cgroup->kn->id;
        u32 *index = bpf_map_lookup_elem(keys, &key);
        if (index)
            return index;
        blkg = blkg->parent;
    }
    return 0;
}

// Whether a filesystem issues the bio for its own sake. Not all metadata has the flag: ext4's journal lacks it in Linux
// 6.1. But journals have kernel threads of their own, whereas files' data is written back from a workqueue.
INLINE int is_housekeeping(struct bio *bio) {
    return bio->bi_opf & REQ_META || (bio->bi_opf & REQ_OP_MASK) == REQ_OP_WRITE_ZEROES ||
           (bpf_get_current_task_btf()->flags & (PF_KTHREAD | PF_WQ_WORKER)) == PF_KTHREAD;
}

INLINE void add_cost(struct tally *tally, struct bio *bio, struct pricing *price) {
    __sync_fetch_and_add(&tally->requests, 1);
    if ((bio->bi_opf & REQ_OP_MASK) == REQ_OP_DISCARD) {
        __sync_fetch_and_add(&tally->small, 1);
        return;
    }

    u64 size = bio->bi_iter.bi_size;
    __sync_fetch_and_add(&tally->bytes, size);
    if (size < price->large_threshold) {
        u64 quanta = size / price->baseline_block;
        __sync_fetch_and_add(&tally->small, quanta ? quanta : 1);
    } else if (size) {
        // Both factors are under 2^32, and neither is zero.
        u64 scaled = size * price->large_numerator;
        __sync_fetch_and_add(&tally->large, (scaled - 1) / price->large_denominator + 1);
    }
}

// The tracepoint fires once a bio, after the throttle and before any split.
SECTION("tp_btf/block_bio_queue") int iorm_count(u64 *arguments) {
    struct bio *bio = (struct bio *)arguments[0];
    u32 *index = nearest_watch(&iorm_cost_keys, bio);
    if (!index && is_housekeeping(bio))
        index = bpf_map_lookup_elem(&iorm_cost_keys, &(struct key){HOUSEKEEPING, disk_of(bio->bi_bdev)});
    if (!index)
        return 0;
    u32 first = 0;
    struct counts *counts = bpf_map_lookup_elem(&iorm_cost_slots, index);
    struct pricing *price = bpf_map_lookup_elem(&iorm_pricing, &first);
    if (!counts || !price)
        return 0;

    // Odd operations, discards among them, go to the device.
    struct tally *tally = &counts->by_direction[bio->bi_opf & 1];
    add_cost(tally, bio, price);

    u64 alarm = *(volatile u64 *)&tally->alarm;
    if (alarm && alarm != tally->rung && tally->small + tally->large >= alarm) {
        tally->rung = alarm;
        bpf_ringbuf_output(&iorm_alarms, &alarm, sizeof alarm, 0);
    }
    return 0;
}

INLINE u64 bucket_of(u64 nanoseconds) {
    if (nanoseconds < 1ULL << FIRST_OCTAVE)
        return 0;
    // Halve the value until only its top bit and the STEP_BITS after that are left.
    u64 value = nanoseconds >> (FIRST_OCTAVE - STEP_BITS), octave = 0;
#pragma unroll
    for (u64 shift = 16; shift; shift /= 2) {
        if (value >> shift >> STEP_BITS) {
            value >>= shift;
            octave += shift;
        }
    }
    return 1 + (octave << STEP_BITS) + (value - (1 << STEP_BITS));
}

// The tracepoint fires for each part of a request that completes, while the request still holds its bios.
SECTION("tp_btf/block_rq_complete") int iorm_time(u64 *arguments) {
    struct request *request = (struct request *)arguments[0];
    u32 completed_bytes = arguments[2];
    struct bio *bio = request->bio;
    u64 start = request->start_time_ns;
    // A write with a flush completes twice. The first time, when only its data is written, it has an end_io.
    if (!bio || !start || completed_bytes < request->__data_len || request->end_io)
        return 0;
    if ((bio->bi_opf & REQ_OP_MASK) == REQ_OP_DISCARD)
        return 0;

    u32 *index = nearest_watch(&iorm_time_keys, bio);
    struct histogram *histogram = index ? bpf_map_lookup_elem(&iorm_time_slots, index) : 0;
    if (!histogram)
        return 0;
    // This clock can be a little behind the one that the kernel read for the start.
    u64 now = bpf_ktime_get_ns();
    u64 bucket = bucket_of(now > start ? now - start : 0);
    // The verifier must see the bound on the very register that is the index.
    asm volatile("" : "+r"(bucket));
    if (bucket >= BUCKETS)
        bucket = BUCKETS - 1;
    __sync_fetch_and_add(&histogram->buckets[bucket], 1);
    return 0;
}

// The counts of the nearest watched ancestor on the disk in `key`, which also takes that cgroup's id.
INLINE struct waits *nearest_waits(struct cgroup_subsys_state *css, struct key *key) {
#pragma nounroll
    for (int depth = 0; css && depth < MAX_WAITER_DEPTH; depth++) {
        key->cgroup = css->cgroup->kn->id;
        u32 *index = bpf_map_lookup_elem(&iorm_wait_keys, key);
        if (index)
            return bpf_map_lookup_elem(&iorm_wait_slots, index);
        css = css->parent;
    }
    return 0;
}

// The current task's cgroup in the hierarchy of the I/O controller, be that v1 or v2.
INLINE struct cgroup_subsys_state *current_io_cgroup(void) {
    struct css_set *cgroups = bpf_get_current_task_btf()->cgroups;
    return cgroups ? cgroups->subsys[__builtin_preserve_enum_value(*(enum cgroup_subsys_id *)io_cgrp_id, 1)] : 0;
}

// Counts that the current task is about to wait for one cgroup's writeback to one filesystem, or to one file of it.
INLINE int count_wait(struct bdi_writeback *writeback, struct super_block *filesystem, u64 inode) {
    if (!filesystem)
        return 0;
    // btrfs names no device.
    struct block_device *device = filesystem->s_bdev;
    struct key owner = {.disk = device ? disk_of(device) : ANY_DISK}, waiter = {.disk = ANY_DISK};
    struct waits *waits = writeback ? nearest_waits(writeback->blkcg_css, &owner) : 0;
    struct waits *own = nearest_waits(current_io_cgroup(), &waiter);
    if (!waits && inode && !(writeback && writeback->blkcg_css->parent)) {
        // On cgroup v1 a limit holds only the writeback that a cgroup starts itself, as in fsync, and then waits for.
        u64 *syncer = bpf_map_lookup_elem(&iorm_syncers, &inode);
        owner.cgroup = syncer ? *syncer : 0;
        u32 *index = bpf_map_lookup_elem(&iorm_wait_keys, &owner);
        waits = index ? bpf_map_lookup_elem(&iorm_wait_slots, index) : 0;
        if (own && !waits)
            bpf_map_update_elem(&iorm_syncers, &inode, &waiter.cgroup, 0);
    }

    u32 flags = bpf_get_current_task_btf()->flags;
    if (!waits || flags & PF_KSWAPD)
        return 0;
    if (flags & PF_KTHREAD)
        __sync_fetch_and_add(flags & PF_WQ_WORKER ? &waits->flushers : &waits->journals, 1);
    else if (!own || (waiter.cgroup != owner.cgroup && own->tenant != waits->tenant))
        __sync_fetch_and_add(&waits->outsiders, 1);
    return 0;
}

// The tracepoint fires in a task that syncs, freezes or unmounts a filesystem, once for each cgroup with dirty files.
SECTION("tp_btf/writeback_queue") int iorm_sync(u64 *arguments) {
    struct wb_writeback_work *work = (struct wb_writeback_work *)arguments[1];
    return count_wait((struct bdi_writeback *)arguments[0], work->sb, 0);
}

// The tracepoint fires in any task that waits for a page whose write has been submitted.
SECTION("tp_btf/folio_wait_writeback") int iorm_wait(u64 *arguments) {
    struct address_space *mapping = (struct address_space *)arguments[1];
    struct inode *inode = mapping ? mapping->host : 0;
    return inode ? count_wait(inode->i_wb, inode->i_sb, (u64)inode) : 0;
}

// The tracepoint fires in the task that finds an ext4 journal full. That task writes the journal's blocks to their
// places, under its own limit, and holds a lock that every other writer of the filesystem then needs.
SECTION("raw_tp/jbd2_checkpoint") int iorm_checkpoint(void) {
    struct waits *own = nearest_waits(current_io_cgroup(), &(struct key){.disk = ANY_DISK});
    if (own)
        __sync_fetch_and_add(&own->checkpoints, 1);
    return 0;
}

// Each write of new blocks to ext4 reserves room in the journal until it has completed. Writes that wait for a limit
// can hold all of that room, and another task's fsync then sleeps between these two tracepoints.
SECTION("raw_tp/ext4_writepages") int iorm_submit(u64 *arguments) {
    if (bpf_get_current_task_btf()->flags & PF_KTHREAD)
        return 0;
    struct inode *inode = (struct inode *)arguments[0];
    struct super_block *filesystem = READ(inode->i_sb);
    struct block_device *device = READ(filesystem->s_bdev);
    struct gendisk *disk = READ(device->bd_disk);
    struct waits *own = nearest_waits(current_io_cgroup(), &(struct key){.disk = ANY_DISK});
    struct fsync fsync = {(u64)READ(disk->major) << 32 | (u32)READ(disk->first_minor), own ? own->tenant : 0,
                          bpf_ktime_get_ns()};
    bpf_map_update_elem(&iorm_fsyncs, &(u64){bpf_get_current_pid_tgid()}, &fsync, 0);
    return 0;
}

SECTION("raw_tp/ext4_writepages_result") int iorm_submitted(void) {
    bpf_map_delete_elem(&iorm_fsyncs, &(u64){bpf_get_current_pid_tgid()});
    return 0;
}
