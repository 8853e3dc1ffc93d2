/* node/publisher.h: answers followers (node/follower.h) from this node's copy of the catalog.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/gossip.h"
#include "node/follower.h"
#include "table/group.h"

enum { PUBLISHER_HELD_MAX = 16384 };

struct publisher;

/* The follower must have a catalog. */
struct publisher *publisher_new(struct follower *follower, struct groups *groups,
                                const struct gossip *gossip);
void publisher_free(struct publisher *publisher);
/* Answers the questions that are being held: the catalog has changed, or this node has become the steward. */
void publisher_release(struct publisher *publisher);
