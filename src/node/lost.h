/* node/lost.h: giving up nodes that are gone for good, with whatever only they had. It needs no quorum.
 *
 * The groups are re-formed first (table/reform.h), the catalog's among them, and only then are the nodes
 * taken off the list. So after an interruption they can be named again. `nodes` has their ids (uint64_t). */
#pragma once
#include "node/survey.h"

/* Counts of the volumes' partitions. */
struct losses {
    unsigned partitions;
    unsigned records_gone, blocks_gone; /* No whole copy is left. */
    /* A copy is left, which may lack what was written while it was behind. */
    unsigned records_in_doubt, blocks_in_doubt;
};

/* Says what removing them would come to, and changes nothing. Refuses a node that answers. */
int lost_foresee(struct client *client, const GArray *nodes, struct losses *losses, struct error *error);
int lost_remove(struct client *client, const GArray *nodes, struct losses *losses, struct error *error);
