/* node/editor.h: reads and changes the catalog in its table, which needs a quorum.
 *
 * A change is one transaction that reads the head record and writes it with the next generation, so changes
 * never interleave. These are blocking calls for tasks: make them without the host's lock. */
#pragma once
#include "node/follower.h"

struct editor;

/* Changes a private copy of the newest catalog. It may run several times, so it must have no other lasting
 * effects. An error leaves the catalog as it was, and so does changing nothing. */
typedef int catalog_edit(struct catalog *catalog, void *context, struct error *error);

/* The follower must have a catalog. Calls give up after `timeout_ms`, with ETIMEDOUT. */
struct editor *editor_new(struct follower *follower, uint64_t timeout_ms);
void editor_free(struct editor *editor);
/* With the host's lock held: makes calls give up rather than wait, now and from now on. */
void editor_abandon(struct editor *editor);

/* Applies the edit, tells the steward, and hands the result to the follower. */
int editor_change(struct editor *editor, catalog_edit *edit, void *context, struct error *error);
/* For the steward: hands the newest catalog to the follower, which costs one read when that has it already.
 * In a new cluster, first writes the follower's copy into the empty table. */
int editor_refresh(struct editor *editor, struct error *error);
