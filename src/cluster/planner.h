/* cluster/planner.h: the `weighted` planner, which decides how many partitions a table has and which nodes
 * keep each. Pure: it only changes the catalog it is given.
 *
 * It sets each group's goal, by the rules in cluster/placement.h. The steward then takes the group's plan
 * there with planner_step, as fast as the group follows (node/moves.h). */
#pragma once
#include "cluster/catalog.h"

enum {
    PLANNER_WIDTH_MIN = 3,
    PLANNER_BITS_MIN = 3,
    PLANNER_BITS_MAX = 12, /* So that a change to all of a table's groups fits in one transaction. */
};

/* Makes `founder`, which must be listed, the whole of the cluster's groups. Any volumes start again, empty,
 * under new ids. */
void planner_found_cluster(struct catalog *catalog, struct member founder);

/* Adds a volume whose groups are founded by `founders`: listed nodes that are up, in order of id, of which at
 * least one can take seats. */
struct catalog_table *planner_add_volume(struct catalog *catalog, const char *name, unsigned copies,
                                         uint32_t block_size, const struct member *founders, unsigned count);

/* Brings the goals up to date with the nodes. It changes plans only where that needs no care: a member's new
 * incarnation takes the slot of its old one, and a group of fewer than three grows at once. Returns whether
 * anything changed. Of several very large tables, one call may change only the first. */
bool planner_adjust(struct catalog *catalog);

/* How many bits the half should have; never fewer than it has. Until it has them (catalog_split) its seats
 * move only for safety, since they would have to move again. */
unsigned planner_wanted_bits(const struct catalog *catalog, const struct catalog_table *table,
                             enum half half);

struct step {
    struct member_list plan;
    uint64_t leaving;  /* 0 if nobody does. */
    uint64_t arriving; /* Who has data to fetch, or stays on as others leave; 0 if nothing moves, which
                        * makes this plan as good as the goal. */
};
/* The next plan of a group that is not at its goal. It differs by at most one member, and members that are
 * absent or removed go first. */
struct step planner_step(const struct catalog *catalog, const struct catalog_group *group);
/* How many slots of the group, from the first, hold its data. */
unsigned planner_holders(const struct catalog *catalog, uint64_t partition);
/* It is absent or removed. */
bool planner_has_given_up(const struct catalog *catalog, uint64_t node);
