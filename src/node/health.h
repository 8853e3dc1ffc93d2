/* node/health.h: what a survey means: is the data safe, what should be done, and what is still under way.
 * Pure. */
#pragma once
#include "node/survey.h"

enum health {
    HEALTH_OK,          /* Every group has all the members, and copies, that this cluster can give it. */
    HEALTH_DEGRADED,    /* Everything works, but a node is down or some copies are missing or behind. */
    HEALTH_UNAVAILABLE, /* Some group has no home. */
};

struct warning {
    char *problem, *cure;
};

/* How far repair and moves have come. */
struct progress_of_plans {
    unsigned partitions, to_repair, to_move, to_split;
    uint64_t bytes_to_copy; /* By the moves that have begun. */
};

struct assessment {
    enum health health;
    char *summary;          /* One sentence that says whether the data is safe. */
    GArray *warnings;       /* struct warning. */
    GPtrArray *outstanding; /* Phrases (char *); none once the cluster has settled. */
    bool passing;           /* The health may well be better in a moment, with nothing done. */
    bool steady;            /* Every group has a home, and no node that is up is waiting for its copies. */
    unsigned nodes_down;    /* Without those whose seats have all gone to others. */
    struct progress_of_plans progress;
};

/* Blocks on their way to a holder make it differ from the others without being behind. `earlier`, a survey
 * from a moment before, tells the two apart; if it is NULL, every difference counts as being behind. */
void assessment_init(struct assessment *assessment, const struct survey *survey,
                     const struct survey *earlier);
void assessment_fini(struct assessment *assessment);
const char *health_name(enum health health);
