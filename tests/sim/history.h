/* sim/history.h: what clients did to a few append-only lists, and whether one machine could have done it.
 *
 * A write appends its own number to some of the lists, atomically; a read returns one list. The final lists
 * therefore spell out the order of all writes, which makes checking exact and cheap. */
#pragma once
#include "sim/world.h"

enum { HISTORY_LISTS = 6, HISTORY_OPERATIONS_MAX = 1024 };

enum fate {
    FATE_UNKNOWN,  /* The call failed, or its client died first. */
    FATE_BUFFERED, /* It returned, but may be lost with its client. */
    FATE_DURABLE,
    FATE_REFUSED,
};

struct operation {
    uint16_t number;
    unsigned client, task;
    unsigned lists; /* A bit for each. */
    bool writes;
    bool in_order;                  /* Known to have been buffered, and so to leave in its turn. */
    uint64_t began, ended, durable; /* Moments; 0 for never. */
    enum fate fate;
    /* True times. Until its lease could have ended, a buffered write must be seen like any other. */
    uint64_t ended_ms, lease_until_ms;
    GBytes *seen; /* Of a read: uint16_t numbers. */
};

struct history {
    unsigned count;
    struct operation operations[HISTORY_OPERATIONS_MAX];
};

struct operation *history_begin(struct history *history, struct world *world);
/* Fails unless the history is linearizable and `final` holds every durable write exactly once. */
void history_check(const struct history *history, GBytes *const final[HISTORY_LISTS]);
void history_clear(struct history *history);
