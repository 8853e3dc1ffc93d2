/* unit/catalogs.h: small catalogs for tests. Node N has id N, incarnation 100 + N and the name nodeN. */
#pragma once
#include "cluster/planner.h"

/* Founded by node 1, and planned for all. */
struct catalog *catalog_of_nodes(unsigned count);
struct catalog_node *add_numbered_node(struct catalog *catalog, unsigned number);
struct catalog_table *add_volume_on_all(struct catalog *catalog, const char *name, unsigned copies);
/* Splits and steps as a steward would, were every group to follow at once. Returns how many copies of the
 * volumes' blocks that moves, where one copy of all of a volume's blocks is 1. */
double follow_planner(struct catalog *catalog);
