/* cluster/finder.h: looks up the groups that a map has missed or got wrong, and keeps the map in bounds.
 *
 * A lookup asks one node at a time, always one of the group that is fewest steps from the target in the graph
 * of cluster/chord.h: first the nodes that the catalog plans for it and those that the map remembers, then
 * those of the nearest other groups. A member ends it. Any other node says "not mine" and names the best
 * finger of its own groups, which is at least a step nearer. The asker does the walking, because a client
 * cannot be dialled. All that it hears goes into the map; nobody is told of the end, for callers retry
 * anyway.
 *
 * Each `gossip-period` the finder trims the map to `map-cache` entries, not counting the catalog's group, a
 * node's own groups and their fingers, which stay. Every FINDER_FINGER_PERIODS a node also looks up one of
 * those fingers, in turn, so keeping them fresh costs the same at any size of cluster. That can be slow,
 * since a stale finger only costs a hop, and each request may have to open a connection.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/group_map.h"
#include "cluster/settings.h"
#include "net/host.h"

enum { FINDER_FINGER_PERIODS = 8 };

struct finder;

/* It becomes the map's doubter. */
struct finder *finder_new(struct host *host, struct group_map *map, const struct settings *settings);
/* Before the map is freed. */
void finder_free(struct finder *finder);

/* The groups that a node is a member of. */
struct own_groups {
    /* Appends their ids, as uint64_t. */
    void (*list)(void *context, GArray *groups);
    /* For one that was just listed. Returns whether this node is its home, with a lease. */
    bool (*describe)(void *context, uint64_t group, struct group_hint *hint);
};
/* For a node: answers lookups from now on, until the host stops. */
void finder_serve(struct finder *finder, const struct own_groups *own, void *context);

struct finder_counters {
    uint64_t found, failed; /* Lookups that have ended. */
    uint64_t hops;          /* Nodes asked. */
};
struct finder_counters finder_get_counters(const struct finder *finder);
