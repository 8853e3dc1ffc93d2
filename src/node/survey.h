/* node/survey.h: what every node says of itself at about one moment. Taking one needs no quorum. */
#pragma once
#include "node/client.h"
#include "proto/node.pb-c.h"

enum { SURVEY_ANSWER_MS = 1000 };

struct survey {
    struct catalog *catalog;
    GHashTable *reports; /* Private. */
};

/* Asks all nodes at once, and waits up to SURVEY_ANSWER_MS. Those that were silent in `skip_silent`, unless
 * that is NULL, are not waited for again. Call it without the host's lock. */
struct survey *survey_take(struct client *client, const struct survey *skip_silent);

/* An empty survey, which holds a reference to the catalog. */
struct survey *survey_new(struct catalog *catalog);
/* Takes a report that protobuf_unpack made. */
void survey_add(struct survey *survey, uint64_t node, Wire__NodeReport *report);
/* Accepts NULL. */
void survey_free(struct survey *survey);

/* Both are NULL for a node that did not answer, and the second also if it has no such group. */
const Wire__NodeReport *survey_report(const struct survey *survey, uint64_t node);
const Wire__GroupReport *survey_group(const struct survey *survey, uint64_t node, uint64_t partition);
