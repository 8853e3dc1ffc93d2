/* cluster/group_map.h: what this process believes about tables and their groups.
 *
 * Everything about a group here is a hint, from the catalog or from a reply. A wrong one costs a hop and
 * never a wrong answer. Guarded by the host's lock. */
#pragma once
#include "cluster/partition.h"
#include "proto/hint.pb-c.h"

struct table_shape {
    unsigned bits[2]; /* By enum half. */
    unsigned copies;  /* Of each block. */
    uint32_t block_size;
};

struct group_hint {
    uint64_t epoch; /* Of `nodes`. */
    uint64_t term;  /* Of `home`. */
    uint64_t home;  /* 0 when not known. */
    unsigned count;
    uint64_t nodes[GROUP_MEMBERS_MAX]; /* In slot order. */
};

struct group_map;
struct group_map *group_map_new(void);
void group_map_free(struct group_map *map);

/* Bits only ever rise: lower ones than the map has are ignored. */
void group_map_set_table(struct group_map *map, uint32_t table, const struct table_shape *shape);
/* Forgets its groups too. */
void group_map_remove_table(struct group_map *map, uint32_t table);
/* The partition exists, so its half has at least its bits. Ignored for an unknown table. */
void group_map_learn_bits(struct group_map *map, uint64_t partition);
/* NULL for an unknown table. Valid until the map next changes. */
const struct table_shape *group_map_table(const struct group_map *map, uint32_t table);
/* The partition that holds a prefix, or 0 for an unknown table. */
uint64_t group_map_locate(const struct group_map *map, uint32_t table, enum half half, uint32_t prefix);

/* Never NULL: an unknown group has the hint of its nearest known ancestor, or else no nodes. Valid until the
 * map next changes. */
const struct group_hint *group_map_get(const struct group_map *map, uint64_t group);
/* Takes the nodes unless their epoch is older than the known one, and the home likewise by its term. */
void group_map_learn(struct group_map *map, uint64_t group, const struct group_hint *hint);
/* The same and the bits, from a peer. NULL, and a hint that is malformed or about an unknown table, are
 * ignored. */
void group_map_learn_wire(struct group_map *map, const Wire__GroupHint *wire);

/* The result points into `hint`. */
Wire__GroupHint group_hint_to_wire(uint64_t group, const struct group_hint *hint);
