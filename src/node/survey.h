/* node/survey.h: what every node says of itself at about one moment. Taking one needs no quorum. */
#pragma once
#include "node/client.h"
#include "proto/node.pb-c.h"

enum { SURVEY_ANSWER_MS = 1000 };

struct survey {
    struct catalog *catalog;
    GHashTable *reports, *homes; /* Private. */
};

/* Asks all nodes at once, and waits up to SURVEY_ANSWER_MS. Those that were silent in `skip_silent`, unless
 * that is NULL, are not waited for again. Call it without the host's lock. */
struct survey *survey_take(struct client *client, const struct survey *skip_silent);
/* The same for a node, which asks those in the catalog for which `asks` is true. That is called with the
 * lock.
 */
struct survey *survey_take_from(struct host *host, struct catalog *catalog,
                                bool (*asks)(const void *context, uint64_t node), const void *context);

/* An empty survey, which holds a reference to the catalog. */
struct survey *survey_new(struct catalog *catalog);
/* Takes a report that protobuf_unpack made; one for each node. */
void survey_add(struct survey *survey, uint64_t node, Wire__NodeReport *report);
/* Accepts NULL. */
void survey_free(struct survey *survey);

/* Both are NULL for a node that did not answer, and the second also if it has no such group. */
const Wire__NodeReport *survey_report(const struct survey *survey, uint64_t node);
const Wire__GroupReport *survey_group(const struct survey *survey, uint64_t node, uint64_t partition);
/* What the partition's home says, whichever node that is; NULL if none answered as its home. */
const Wire__GroupReport *survey_home(const struct survey *survey, uint64_t partition);
/* The partition itself, or the ancestor that has a home and has yet to split into it. */
uint64_t survey_unsplit(const struct survey *survey, uint64_t partition);
/* The home lists the member as a voter that answers and has applied what is committed. */
bool survey_is_level_voter(const Wire__GroupReport *home, struct member member);
/* Of the members in the first `slots` slots. */
unsigned survey_count_answering(const struct survey *survey, const struct member_list *list, unsigned slots);
/* Some node that answered has it from gossip that this one is down. */
bool survey_says_down(const struct survey *survey, uint64_t node);
