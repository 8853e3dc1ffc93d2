/* cluster/placement_i.h: what the parts of placement share. Nodes go by their place in placement->nodes. */
#pragma once
#include "cluster/placement.h"

/* The members of one group, in slot order. */
struct seats {
    unsigned count;
    unsigned nodes[GROUP_VOTERS_MAX];
};

/* Lower is better, and crowding comes first. */
struct hazard {
    unsigned crowding; /* By how many members, in all, label values exceed half of the group. */
    double risk;
};

/* The nodes' labels as numbers. */
struct domains;
struct domains *domains_new(const struct placement *placement);
void domains_free(struct domains *domains);
struct hazard domains_judge(const struct domains *domains, const struct seats *seats);

/* Reorders the first `holders` slots of each group. */
void homes_spread(struct seats *groups, unsigned group_count, unsigned holders, unsigned node_count);
