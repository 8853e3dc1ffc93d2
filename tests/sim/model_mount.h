/* sim/model_mount.h: the file system on a simulated client that can die in the middle of its calls. Its
 * limits are drawn at random, and so is whether a metadata cache lies on top. */
#pragma once
#include "fs/fs.h"
#include "sim/cluster.h"

enum { MODEL_CALLERS = 2, MODEL_BYTES_MAX = 320 << 10 };

/* Makes one call at a time. */
struct model_caller {
    struct model_mount *mount;
    struct call call;
    bool impatient; /* Its calls give EINTR if they have to wait long. */
};

struct model_mount {
    struct sim_cluster *cluster;
    struct sim_client *client;
    struct layer *layer; /* NULL once closed. */
    enum write_mode mode;
    struct model_caller callers[MODEL_CALLERS];
    bool dead;
    GHashTable *written; /* The inodes for which it may have sent blocks. */
};

#define MODEL_CALL(caller, operation, ...)                                                                   \
    (caller)->mount->layer->ops->operation((caller)->mount->layer, model_begin_call(caller), ##__VA_ARGS__)
/* For a call that must succeed. */
#define MODEL_MUST(caller, operation, ...)                                                                   \
    model_expect(caller, MODEL_CALL(caller, operation, ##__VA_ARGS__), 0, #operation)

/* Waits for the cluster. */
struct model_mount *model_mount_new(struct sim_cluster *cluster, enum write_mode mode);
/* Nothing more leaves it, and its calls are interrupted. */
void model_mount_kill(struct model_mount *mount);
/* Syncs first, unless it is dead. Its tasks must have been joined. */
void model_mount_close(struct model_mount *mount);
void model_mount_free(struct model_mount *mount);
struct table_counters model_mount_counters(const struct model_mount *mount);

struct call *model_begin_call(struct model_caller *caller);
void model_expect(const struct model_caller *caller, int rc, int expected, const char *what);
/* Whether the errno is that of a call which was cut short, and so may or may not take effect. */
bool model_gave_up(const struct model_caller *caller, int rc);
int model_write(struct model_caller *caller, struct handle *handle, uint64_t offset, struct slice data,
                unsigned flags, struct written *written);
void model_forget(struct model_mount *mount, uint64_t inode);
uint64_t model_must_make(struct model_caller *caller, struct place place, uint32_t mode);

uint64_t model_random(const struct model_mount *mount, uint64_t limit);
bool model_one_in(const struct model_mount *mount, uint64_t odds);
/* Mostly a few bytes; sometimes about the most that a small block holds, or several blocks. Never 0. */
size_t model_random_size(const struct model_mount *mount);
/* Up to MODEL_BYTES_MAX, none of them zero. They last for ever. */
struct slice model_random_bytes(const struct model_mount *mount, size_t size);
