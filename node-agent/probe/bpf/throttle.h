// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// Reads one cgroup's throttle on one disk. It is attached to nothing: the agent runs it by a system call, which holds
// the RCU lock. It keeps no pointer, since one could dangle, and so walks from the cgroup's descriptor each time.

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct bio_list {
    struct bio *head;
};

struct throtl_qnode {
    struct list_head node;
    struct bio_list bios;
    // From Linux 6.16, in place of `bios`.
    struct bio_list bios_bps;
};

struct throtl_service_queue {
    struct list_head queued[2];
    u32 nr_queued[2];
    // From Linux 6.16, in place of `nr_queued`.
    u32 nr_queued_bps[2];
    u32 nr_queued_iops[2];
};

struct throtl_data {
    // Recent kernels have a constant.
    u32 throtl_slice;
};

struct throtl_grp {
    struct throtl_data *td;
    struct throtl_service_queue service_queue;
    u64 disptime;
    u64 bytes_disp[2];
    u32 io_disp[2];
    // From Linux 6.1 to 6.15.
    u64 carryover_bytes[2];
    u32 carryover_ios[2];
    u64 slice_start[2];
};

#pragma clang attribute pop

// See src/throttle.rs for these two. Times are in jiffies, and signed counts are extended to 64 bits.
struct queue {
    u64 waiting;
    u64 first_bytes;
    u64 age;
    u64 requests;
    u64 carried_requests;
    u64 bytes;
    u64 carried_bytes;
};

struct look {
    // The agent sets these two.
    u64 descriptor;
    u64 disk;
    u64 carries;
    u64 slice;
    u64 release_in;
    struct queue queues[2];
};

MAP(iorm_looks, BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, u32, struct look);

enum { MAX_DISKS = 256, MAX_POLICIES = 5 };
enum { LOOK_FAILED, LOOK_FOUND, LOOK_NOT_SET_UP };

// The kernel's index of the direction has to be a constant for the loader, so this is a macro.
#define READ_QUEUE(queue, group, rw)                                                                                   \
    do {                                                                                                               \
        struct throtl_service_queue *waiting = &(group)->service_queue;                                                \
        struct throtl_qnode *first = (struct throtl_qnode *)READ(waiting->queued[rw].next);                            \
        struct bio *bio;                                                                                               \
        if (EXISTS(waiting->nr_queued)) {                                                                              \
            (queue)->waiting = READ(waiting->nr_queued[rw]);                                                           \
            bio = READ(first->bios.head);                                                                              \
        } else {                                                                                                       \
            (queue)->waiting = READ(waiting->nr_queued_bps[rw]) + READ(waiting->nr_queued_iops[rw]);                   \
            bio = READ(first->bios_bps.head);                                                                          \
        }                                                                                                              \
        (queue)->first_bytes = (queue)->waiting ? charged_bytes(bio) : 0;                                              \
        (queue)->age = READ((group)->slice_start[rw]);                                                                 \
        (queue)->requests = (int)READ((group)->io_disp[rw]);                                                           \
        (queue)->bytes = READ((group)->bytes_disp[rw]);                                                                \
        if (EXISTS((group)->carryover_bytes)) {                                                                        \
            (queue)->carried_requests = (int)READ((group)->carryover_ios[rw]);                                         \
            (queue)->carried_bytes = READ((group)->carryover_bytes[rw]);                                               \
        }                                                                                                              \
    } while (0)

INLINE u64 charged_bytes(struct bio *bio) {
    return (READ(bio->bi_opf) & REQ_OP_MASK) == REQ_OP_DISCARD ? 512 : READ(bio->bi_iter.bi_size);
}

INLINE struct blkcg *blkcg_of(u64 descriptor) {
    struct files_struct *files = READ(bpf_get_current_task_btf()->files);
    struct fdtable *table = READ(files->fdt);
    struct file **open = READ(table->fd);
    struct file *file = READ(open[descriptor]);
    struct inode *inode = READ(file->f_inode);
    struct kernfs_node *folder = READ(inode->i_private);
    struct cgroup *cgroup = READ(folder->priv);
    struct cgroup_subsys_state **controllers = cgroup->subsys;
    return (struct blkcg *)READ(controllers[__builtin_preserve_enum_value(*(enum cgroup_subsys_id *)io_cgrp_id, 1)]);
}

INLINE int read_throttle(struct look *look, struct blkcg_gq *blkg, struct throtl_data *throttle) {
    struct throtl_grp **policies = blkg->pd, *group = 0;
    // A policy's index depends on the order in which the kernel registered it.
    for (int index = 0; index < MAX_POLICIES; index++) {
        struct throtl_grp *candidate = READ(policies[index]);
        if (throttle && READ(candidate->td) == throttle)
            group = candidate;
    }
    if (!group)
        return LOOK_NOT_SET_UP;
    if (EXISTS(throttle->throtl_slice))
        look->slice = READ(throttle->throtl_slice);
    READ_QUEUE(&look->queues[0], group, 0);
    READ_QUEUE(&look->queues[1], group, 1);
    u64 release = READ(group->disptime), now = bpf_jiffies64();
    look->release_in = release - now;
    look->queues[0].age = now - look->queues[0].age;
    look->queues[1].age = now - look->queues[1].age;
    return LOOK_FOUND;
}

SECTION("raw_tp/look") int iorm_look(void) {
    struct look *look = bpf_map_lookup_elem(&iorm_looks, &(u32){0});
    struct blkcg *blkcg = look ? blkcg_of(look->descriptor) : 0;
    if (!blkcg)
        return LOOK_FAILED;
    struct throtl_grp *any = 0;
    look->carries = EXISTS(any->carryover_bytes) | EXISTS(any->service_queue.nr_queued_bps);

    struct hlist_node *node = READ(blkcg->blkg_list.first);
#pragma nounroll
    for (int count = 0; count < MAX_DISKS; count++) {
        if (!node)
            return LOOK_NOT_SET_UP;
        struct blkcg_gq *blkg = (void *)node - __builtin_preserve_field_info(((struct blkcg_gq *)0)->blkcg_node, 0);
        struct request_queue *queue = READ(blkg->q);
        struct gendisk *disk = READ(queue->disk);
        if (((u64)READ(disk->major) << 32 | (u32)READ(disk->first_minor)) == look->disk)
            return read_throttle(look, blkg, READ(queue->td));
        node = READ(node->next);
    }
    return LOOK_FAILED;
}
