/* cluster/group_map.h: what this process believes about tables and their groups.
 *
 * Everything about a group here is a hint, from the catalog or from a reply. A wrong one costs a hop and
 * never a wrong answer. The map is a cache of what peers have said, in front of a directory that knows where
 * groups are planned. What neither gets right is passed to a doubter (cluster/finder.h), which looks it up.
 * Guarded by the host's lock. */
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
/* The partition exists, so its half has at least its bits. Ignored for an unknown table, and for
 * more bits than that table can have. */
void group_map_learn_bits(struct group_map *map, uint64_t partition);
/* NULL for an unknown table. Valid until the map next changes. */
const struct table_shape *group_map_table(const struct group_map *map, uint32_t table);
/* The partition that holds a prefix, or 0 for an unknown table. */
uint64_t group_map_locate(const struct group_map *map, uint32_t table, enum half half, uint32_t prefix);

/* The cached hint, or else the directory's, or else that of the nearest known ancestor, or else one with no
 * nodes. Valid until the next call of any function below. It doubts a hint that has no nodes, or other nodes
 * than are planned. */
const struct group_hint *group_map_get(const struct group_map *map, uint64_t group);
/* None of the group's nodes has helped, so have it looked up. Cheap enough to call at every retry. */
void group_map_doubt(const struct group_map *map, uint64_t group);
/* Takes the nodes unless their epoch is older than the known one, and the home likewise by its term. */
void group_map_learn(struct group_map *map, uint64_t group, const struct group_hint *hint);
/* The same and the bits, from a peer. NULL, and a hint that is malformed or about an unknown table, are
 * ignored. */
void group_map_learn_wire(struct group_map *map, const Wire__GroupHint *wire);

/* Fills in the planned nodes, with epoch 0, or returns false for a group that it does not list. */
typedef bool group_directory(void *context, uint64_t group, struct group_hint *hint);
/* With a directory, plans that the map is told of take no room in the cache. Tell it all the same when they
 * change. */
void group_map_set_directory(struct group_map *map, group_directory *directory, void *context);

/* ---- For the finder ---- */

/* It may be NULL, and must not use the map. */
void group_map_set_doubter(struct group_map *map, void (*doubter)(void *context, uint64_t group),
                           void *context);
/* Like group_map_get, but it neither counts as a use nor doubts. */
const struct group_hint *group_map_peek(const struct group_map *map, uint64_t group);
/* Whether the directory has other nodes for the group than the map gives out. If so, they are `planned`. */
bool group_map_differs_from_plan(const struct group_map *map, uint64_t group, struct group_hint *planned);
/* Takes the hint whatever its epoch and term, unless the table is unknown. */
void group_map_replace(struct group_map *map, uint64_t group, const struct group_hint *hint);
/* The cached hints, the most recently used first. `visit` must not use the map. */
void group_map_each(const struct group_map *map,
                    void (*visit)(void *context, uint64_t group, const struct group_hint *hint),
                    void *context);
/* Drops the least recently used hints until `limit` are left, besides the catalog's and those that serve for
 * the `kept` groups. Nothing else evicts, so that a request never loses what it has just been told. */
void group_map_trim(struct group_map *map, size_t limit, const uint64_t *kept, size_t kept_count);

/* False for NULL, and for a malformed one. */
bool group_hint_from_wire(const Wire__GroupHint *wire, struct group_hint *hint);
/* The result points into `hint`. */
Wire__GroupHint group_hint_to_wire(uint64_t group, const struct group_hint *hint);
