/* node/watch.h: the marks that the steward gives to nodes: `absent` and `closed`. Pure. */
#pragma once
#include "node/survey.h"

/* Most of the nodes that the cluster counts on did not answer. The fault is then likely to be the network's,
 * and nothing should be planned. */
bool watch_is_blind(const struct survey *survey);

/* `overdue` has the ids (uint64_t) of the nodes that gossip has known to be down for `repair-after`; those
 * that did not answer the survey either become absent. Returns whether any mark changed. */
bool watch_mark_nodes(struct catalog *catalog, const struct survey *survey, const GArray *overdue);
