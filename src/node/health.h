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

struct assessment {
    enum health health;
    char *summary;          /* One sentence that says whether the data is safe. */
    GArray *warnings;       /* struct warning. */
    GPtrArray *outstanding; /* Phrases (char *); none once the cluster has settled. */
    bool passing;           /* The health may well be better in a moment, with nothing done. */
    bool steady;            /* Every group has a home, and no node that is up is waiting for its copies. */
    unsigned nodes_down;
};

/* Blocks on their way to a holder make it differ from the others without being behind. `earlier`, a survey
 * from a moment before, tells the two apart; if it is NULL, every difference counts as being behind. */
void assessment_init(struct assessment *assessment, const struct survey *survey,
                     const struct survey *earlier);
void assessment_fini(struct assessment *assessment);
const char *health_name(enum health health);
