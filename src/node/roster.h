/* node/roster.h: changing, draining and removing nodes. Lists of nodes are arrays of their ids (uint64_t).
 * Whatever takes a client needs the catalog's quorum. */
#pragma once
#include "node/survey.h"

/* Already checked. What is 0 or NULL stays as it is. */
struct node_changes {
    const char *name;
    uint64_t capacity_bytes;
    char *const *labels;  /* KEY=VALUE, in place of any with the same key. */
    char *const *unlabel; /* Keys. */
};
int roster_set(struct client *client, uint64_t id, const struct node_changes *changes, struct error *error);

bool roster_includes(const GArray *nodes, uint64_t id);
/* Fails, with the numbers, if without these nodes the others would be too few or too small, or if some data
 * is only on nodes that are down. Pure. */
int roster_check_leaving(const struct catalog *catalog, const struct survey *survey, const GArray *nodes,
                         struct error *error);
/* Marks the nodes, if roster_check_leaving allows it; the steward does the rest. */
int roster_start_draining(struct client *client, const GArray *nodes, struct error *error);
int roster_stop_draining(struct client *client, const GArray *nodes, struct error *error);

/* How many groups, at least, still need the node. Pure. */
unsigned roster_count_duties(const struct survey *survey, uint64_t id);
/* Bars nodes that have been drained. */
int roster_remove(struct client *client, const GArray *nodes, struct error *error);
