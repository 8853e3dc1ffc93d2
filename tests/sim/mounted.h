/* sim/mounted.h: the file system on a simulated client, and short ways to use it. Helpers that return no
 * errno fail the test on an error. */
#pragma once
#include "fs/fs.h"
#include "sim/cluster.h"

struct mounted {
    struct sim_cluster *cluster;
    struct sim_client *client;
    struct layer *layer;
};

/* Calls an operation of the layer with a fresh struct call. */
#define ON(mount, operation, ...)                                                                            \
    (mount)->layer->ops->operation((mount)->layer, &(struct call){0}, ##__VA_ARGS__)
#define AT(parent, name) ((struct place){(parent), (name)})
#define CHECK_ERRNO(expression, expected)                                                                    \
    mounted_expect((expression), (expected), #expression, __FILE__, __LINE__)
#define CHECK_OK(expression) CHECK_ERRNO(expression, 0)
void mounted_expect(int rc, int expected, const char *text, const char *file, int line);

struct mounted mounted_open(struct sim_cluster *cluster, enum write_mode mode);
/* Syncs first. */
void mounted_close(struct mounted *mount);
/* As if the process were killed. */
void mounted_kill(struct mounted *mount);
struct table_counters mounted_counters(struct mounted *mount);

uint64_t mounted_make(struct mounted *mount, struct place place, uint32_t mode);
struct handle *mounted_create(struct mounted *mount, struct place place);
struct handle *mounted_open_file(struct mounted *mount, uint64_t inode);
/* 0 when absent. */
uint64_t mounted_find(struct mounted *mount, struct place place);
struct attributes mounted_stat(struct mounted *mount, uint64_t inode);
/* Removes a file or an empty directory as the kernel would: lookup, remove, forget. */
void mounted_delete(struct mounted *mount, struct place place);
void mounted_write(struct mounted *mount, struct handle *handle, uint64_t offset, struct slice data);
/* Whether those bytes are at the offset. */
bool mounted_holds(struct mounted *mount, struct handle *handle, uint64_t offset, struct slice data);

/* What the first node's disk holds. With three nodes that is everything. */
struct census {
    unsigned inodes, small_blocks, tree_nodes, other_records, orphans, blocks;
    uint64_t block_bytes;
};
struct census mounted_census(struct sim_cluster *cluster);
/* Runs the world until the volume holds only that many inodes, the root included, and no content or orphan.
 */
bool mounted_await_only_inodes(struct sim_cluster *cluster, unsigned inodes);
