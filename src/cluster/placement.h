/* cluster/placement.h: seats nodes in the groups of one half of a table. Pure, and deterministic.
 *
 * It starts from the groups' goals and changes as little as it can. In order of importance:
 *   1. Nodes that are draining, absent or removed give up their seats, and every group is as wide as the
 *      nodes allow. An absent node keeps a seat that nobody else can take, and so does a draining one,
 *      unless the group can simply be narrower.
 *   2. No label value holds a majority of a group. A key is ignored if no set of nodes could obey this.
 *      Keeping data in memory counts as a label. Several keys together are met by replacing one member at a
 *      time, which can miss a solution that needs two changes at once.
 *   3. Each node has its share of the seats, by capacity. Holders of blocks and spares are counted apart. A
 *      seat moves only to a node that would still be clearly emptier than the giver, so a newcomer takes
 *      from the fullest and bystanders stay as they are.
 *   4. Among the choices that are left, the one of least risk.
 *   5. Each node is first, and so home, in equally many groups. Only holders change places for this.
 *      The planner asks for it in groups of blocks only while they are empty, since blocks follow the slots.
 */
#pragma once
#include "cluster/catalog.h"

/* How bad it is to keep a group on these nodes; 0 at best. Without one, the risk of a set is the number of
 * pairs in it that share a label value. */
struct risk_metric {
    double (*of_set)(void *context, const struct catalog_node *const *nodes, unsigned count);
    void *context;
};

struct placement {
    struct catalog_node *const *nodes; /* In order of id. Members that are not among them lose their seats. */
    unsigned node_count;
    struct catalog_group *groups;
    unsigned group_count;
    unsigned width;
    unsigned copies;  /* No drain makes a group narrower than this. */
    unsigned holders; /* How many slots, from the first, hold data. */
    bool balance;     /* Whether seats move for rule 3. */
    bool spread_homes;
    const struct risk_metric *risk; /* May be NULL. */
};

/* Changes only the goals, and returns whether it did. A second call changes nothing. */
bool placement_improve(const struct placement *placement);

/* It has served, and is neither draining nor absent. */
bool placement_counts_on(const struct catalog_node *node);
/* In proportion to its capacity, and at least 1. */
uint64_t placement_weight(const struct catalog_node *node);
