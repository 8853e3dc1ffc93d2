/* sim/fleet.h: hundreds of real table servers with gossip, lookups and a planner, for experiments in churn.
 *
 * The catalog is left out: the fleet hands the list of nodes and the plans to everyone at once. Under
 * `groups` each node plans for its own groups from its own gossip, and the fleet's plans serve only as the
 * directory. Under `weighted` the oldest node's gossip decides, and every goal becomes the plan at once. */
#pragma once
#include "cluster/catalog.h"
#include "sim/world.h"
#include "table/table.h"

enum { FLEET_TABLE = 2 };

struct fleet_options {
    unsigned nodes, nodes_ever;
    unsigned copies;
    unsigned group_min, group_max; /* For `groups`. Zeroes choose `weighted`, */
    unsigned bits;                 /* with this many bits of partitions in each half. */
    struct settings settings;
};

struct fleet;
/* All groups are founded, and have yet to elect their homes. */
struct fleet *fleet_new(struct world *world, const struct fleet_options *options);
void fleet_free(struct fleet *fleet);
/* The one client, which uses no tokens and so caches nothing. */
struct table *fleet_client(struct fleet *fleet);

/* Destroys a random node with its disk. */
void fleet_kill(struct fleet *fleet);
/* Adds an empty node. */
void fleet_join(struct fleet *fleet);
/* Runs the world, and the planners once a second. */
void fleet_run(struct fleet *fleet, unsigned seconds);

struct fleet_census {
    unsigned groups, homeless, unsettled; /* Unsettled ones have a home, but are not as planned. */
};
struct fleet_census fleet_take_census(struct fleet *fleet);
/* Whether a live node has the block, and one is a member of the object's group. */
bool fleet_has_trace_of(struct fleet *fleet, uint64_t object, const struct block_id *block);
