/* cluster/planner.h: decides which nodes keep each group. Pure: it only changes the catalog it is given.
 *
 * It spreads a new volume evenly, whatever the nodes' capacities and labels, and afterwards only fills groups
 * that are short. A member keeps its slot, because the first `copies` slots hold the blocks. */
#pragma once
#include "cluster/catalog.h"

enum { PLANNER_WIDTH_MIN = 3, PLANNER_BITS_MIN = 3, PLANNER_BITS_MAX = 8 };

/* Makes `founder`, which must be listed, the whole of the cluster's groups. Any volumes start again, empty,
 * under new ids. */
void planner_found_cluster(struct catalog *catalog, struct member founder);

/* Adds a volume whose groups are founded by `founders`: at least one node, all of which should be up. */
struct catalog_table *planner_add_volume(struct catalog *catalog, const char *name, unsigned copies,
                                         uint32_t block_size, const struct member *founders, unsigned count);

/* Puts each member's new incarnation in the slot of its old one, and fills groups that are short with the
 * least used nodes. Returns whether any plan changed; a second call changes nothing. */
bool planner_adjust(struct catalog *catalog);
