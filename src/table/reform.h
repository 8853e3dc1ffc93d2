/* table/reform.h: re-forms groups whose majority is gone for good. It needs no quorum anywhere.
 *
 * Every reachable node first bars the lost ones, durably, and says where its logs stand. A group that has
 * lost its majority then starts a new generation from the best log among them, all of which is kept. The
 * other survivors give up their own logs when they meet that generation, be it now or much later, and are
 * made equal to it. So a survivor that was out of reach cannot fork the group, but what only it had is lost.
 */
#pragma once
#include "base/error.h"
#include "cluster/partition.h"
#include "net/host.h"

enum { REFORM_LOST_MAX = 1024 };

enum reform_outcome {
    REFORM_INTACT,   /* A majority is left, so the group can replace the lost nodes by itself. */
    REFORM_RESUMED,  /* From `survivor`. Changes that had not reached it are missing. */
    REFORM_SALVAGED, /* From `survivor`, whose copy was being mended: any record may be old or missing. */
    REFORM_EMPTIED,  /* No member survived. It starts empty on `survivor`, and all that it held is missing. */
    REFORM_PUT_OFF,  /* Not done, since a node that it depends on does not answer. Try again. */
};

struct reform_group {
    /* Given: a partition as the catalog has it, and where it is planned to be. */
    uint64_t partition;
    unsigned planned_count;
    uint64_t planned[GROUP_MEMBERS_MAX];
    /* Filled in. */
    enum reform_outcome outcome;
    uint64_t survivor;
    unsigned voters, lost_voters;
    unsigned silent_voters; /* Not lost, but did not answer. They may have had later changes. */
};

struct reform {
    const uint64_t *lost; /* At most REFORM_LOST_MAX. Name those that were lost earlier too. */
    size_t lost_count;
    const uint64_t *nodes; /* All others. The host must know their addresses. */
    size_t node_count;
    struct reform_group *groups;
    size_t group_count;
    bool only_look; /* Fills in what would happen, and neither bars nor changes anything. */
};

/* Blocks; call it without the lock. It is safe to repeat. Fails only when no node answers. A re-formed group
 * has just the survivors, until its plan adds others. */
int reform_run(struct host *host, struct reform *reform, struct error *error);
