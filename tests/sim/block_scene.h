/* sim/block_scene.h: a simulated cluster with one block client, and ways to look at the nodes' disks. */
#pragma once
#include "sim/cluster.h"
#include "table/block_name.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

/* A block whose content follows from `seed`. */
struct sample {
    struct block_id id;
    size_t length;
    uint64_t seed;
};

struct block_scene {
    struct sim_cluster *cluster;
    struct world *world;
    struct sim_client *client;
    uint32_t table;
    struct block_client *blocks;
    struct condition progress;
};

/* Three nodes, unless the options say otherwise. */
struct block_scene *block_scene_new(uint64_t seed, struct sim_cluster_options options);
void block_scene_free(struct block_scene *scene);
/* Replaces the block client with a new one, which knows nothing about the nodes' health. */
void block_scene_use_table(struct block_scene *scene, uint32_t table);

/* The caller frees it with g_free. */
uint8_t *sample_content(const struct sample *sample);
struct block_draft *scene_start(struct block_scene *scene, size_t length, struct sample *sample);
/* Returns what block_draft_flush last said, having waited for `progress` up to the limit. */
int scene_flush(struct block_scene *scene, struct block_draft *draft, uint64_t limit_ms);
/* Writes a block and keeps it if that succeeds. */
int scene_try_write(struct block_scene *scene, size_t length, struct sample *sample);
struct sample scene_write(struct block_scene *scene, size_t length);
/* Checks the bytes if the read succeeds. */
int scene_read_range(struct block_scene *scene, const struct sample *sample, size_t offset, size_t size);
int scene_read(struct block_scene *scene, const struct sample *sample);
/* Asks once, through the given node, and returns `everywhere`. */
bool scene_delete(struct block_scene *scene, struct sim_node *node, const struct sample *samples,
                  size_t count);

/* The node in that slot of the block's group. */
struct sim_node *scene_member(struct block_scene *scene, const struct sample *sample, unsigned slot);
/* The block's file on that node's disk, or NULL. */
GBytes *scene_file(struct block_scene *scene, struct sim_node *node, const struct sample *sample);
void scene_replace_file(struct block_scene *scene, struct sim_node *node, const struct sample *sample,
                        struct slice content);
void scene_flip_byte(struct block_scene *scene, struct sim_node *node, const struct sample *sample,
                     size_t at);
/* Whether the file is there, whole and sound. */
bool scene_has_copy(struct block_scene *scene, struct sim_node *node, const struct sample *sample);
unsigned scene_count_copies(struct block_scene *scene, const struct sample *sample);
/* As the node's server reports, over all partitions. */
uint64_t scene_count_blocks(struct block_scene *scene, struct sim_node *node);
uint64_t scene_fetched_bytes(struct block_scene *scene);
/* Runs until all holders agree and no spare has a block. Every node must be up. */
bool scene_becomes_level(struct block_scene *scene, uint64_t limit_ms);
