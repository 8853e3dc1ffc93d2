/* node/routing.h: gives a process's group map its directory and its finder. Under the host's lock. */
#pragma once
#include "cluster/catalog.h"
#include "cluster/finder.h"
#include "table/group.h"

/* `catalog` is where the process keeps its current copy, which may be NULL. It must outlive the map. */
struct finder *routing_start(struct host *host, struct group_map *map, const struct settings *settings,
                             struct catalog **catalog);
/* Answers others' lookups from the node's groups, which must last until the host has stopped. */
void routing_serve(struct finder *finder, struct groups *groups);
