// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
//
// The fields of the kernel's structures that the programs read. The loader finds each by name in the running kernel's
// BTF and patches its offset in (CO-RE), so their order here means nothing. A load through a null pointer gives zero.

typedef unsigned int u32;
typedef unsigned long long u64;

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct list_head {
    struct list_head *next;
};

struct hlist_node {
    struct hlist_node *next;
};

struct hlist_head {
    struct hlist_node *first;
};

struct kernfs_node {
    u64 id;
    void *priv;
};

struct cgroup_subsys_state {
    struct cgroup *cgroup;
    struct cgroup_subsys_state *parent;
};

struct cgroup {
    struct cgroup_subsys_state self;
    struct kernfs_node *kn;
    struct cgroup_subsys_state *subsys[1];
};

struct blkcg {
    struct cgroup_subsys_state css;
    struct hlist_head blkg_list;
};

// One cgroup on one disk.
struct blkcg_gq {
    struct blkcg *blkcg;
    struct blkcg_gq *parent;
    struct request_queue *q;
    struct hlist_node blkcg_node;
    struct throtl_grp *pd[1];
};

struct request_queue {
    struct gendisk *disk;
    struct throtl_data *td;
};

struct gendisk {
    int major;
    int first_minor;
};

struct block_device {
    struct gendisk *bd_disk;
};

struct bvec_iter {
    u32 bi_size;
};

struct bio {
    struct block_device *bi_bdev;
    u32 bi_opf;
    struct bvec_iter bi_iter;
    struct blkcg_gq *bi_blkg;
};

struct request {
    struct bio *bio;
    u32 __data_len;
    u64 start_time_ns;
    void *end_io;
};

enum cgroup_subsys_id { io_cgrp_id };

struct css_set {
    struct cgroup_subsys_state *subsys[1];
};

struct file {
    struct inode *f_inode;
};

struct fdtable {
    struct file **fd;
};

struct files_struct {
    struct fdtable *fdt;
};

struct task_struct {
    u32 flags;
    struct files_struct *files;
    struct css_set *cgroups;
};

// One cgroup's writeback to one disk.
struct bdi_writeback {
    struct cgroup_subsys_state *blkcg_css;
};

struct super_block {
    struct block_device *s_bdev;
};

struct inode {
    struct super_block *i_sb;
    struct bdi_writeback *i_wb;
    void *i_private;
};

struct address_space {
    struct inode *host;
};

struct wb_writeback_work {
    struct super_block *sb;
};

#pragma clang attribute pop

enum { REQ_OP_MASK = 0xff, REQ_OP_DISCARD = 3, REQ_OP_WRITE_ZEROES = 9, REQ_META = 1 << 12 };
enum { PF_WQ_WORKER = 0x20, PF_KSWAPD = 0x20000, PF_KTHREAD = 0x200000 };
enum { BPF_MAP_TYPE_HASH = 1, BPF_MAP_TYPE_ARRAY = 2, BPF_MAP_TYPE_LRU_HASH = 9, BPF_MAP_TYPE_RINGBUF = 27 };
enum { BPF_NOEXIST = 1, BPF_F_MMAPABLE = 1 << 10 };

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_map_update_elem)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const bpf_map_delete_elem)(void *map, const void *key) = (void *)3;
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static u64 (*const bpf_get_current_pid_tgid)(void) = (void *)14;
static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;
static u64 (*const bpf_jiffies64)(void) = (void *)118;
static long (*const bpf_ringbuf_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static struct task_struct *(*const bpf_get_current_task_btf)(void) = (void *)158;

#define SECTION(name) __attribute__((section(name), used))
// A field behind a pointer that the verifier knows nothing of, as the arguments of a raw tracepoint are.
#define READ(field)                                                                                                    \
    ({                                                                                                                 \
        typeof(field) value = 0;                                                                                       \
        bpf_probe_read_kernel(&value, sizeof value, &(field));                                                         \
        value;                                                                                                         \
    })
// Whether the running kernel has a field.
#define EXISTS(field) __builtin_preserve_field_info(field, 2)
#define INLINE static inline __attribute__((always_inline))

// A map is declared by a type, in which each number is the length of an array.
#define MAP(name, kind, flags, key_type, value_type)                                                                   \
    struct {                                                                                                           \
        int (*type)[kind];                                                                                             \
        int (*map_flags)[flags];                                                                                       \
        int (*max_entries)[1];                                                                                         \
        key_type *key;                                                                                                 \
        value_type *value;                                                                                             \
    } name SECTION(".maps")
