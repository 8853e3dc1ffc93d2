/* table/scrub.h: reads and verifies all that one node holds, so that damage is found while a good copy
 * exists.
 *
 * A pass goes over the records and then the blocks. It starts once in scrub-every of the node's running time,
 * is paced to take about half of that, and resumes after a restart. One that is asked for (proto/scrub.proto)
 * starts afresh, and is slowed only while clients use the node.
 *
 * A bad block is fetched from another member. A bad record makes the node distrust its copy of the partition,
 * unless it has the only one. Either is then read again, and counted as mended or as damaged.
 *
 *     'B' 'v'  ->  start of the pass (8) | damaged (8) | stage (1) | the last key or block name verified
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "table/block_server.h"

struct scrubber;
struct scrubber *scrubber_new(struct block_server *server);
/* Call after the host has stopped. */
void scrubber_free(struct scrubber *scrubber);

/* The copies that could not be mended, in the last pass or the one under way. */
uint64_t scrubber_damage_count(const struct scrubber *scrubber);
