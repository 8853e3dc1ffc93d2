/* fs/sweep.h: a node's task that deletes what crashed mounts left: abandoned blocks, and orphans.
 *
 * The grace is gc-grace, but never less than a lease. Once in that time, the home of each partition of blocks
 * goes through those that are older than it, and asks their owners whether they refer to them. The home of
 * the root's partition reaps the orphans that nobody has open.
 *
 * The grace only spares slow writers trouble. Safety rests on no clock, since a mount can be paused for any
 * time between sending a block and committing the change that refers to it:
 *
 *  1. A block goes by a transaction that finds no reference in the owner's records, is guarded by the inode
 *     record or by its absence, and raises the owner's count of sweeps.
 *  2. A transaction that refers to a new block has got that count before the block was sent, and so before
 *     the sweep could see it. Of the two, only the first to arrive commits. No other change can bring in the
 *     block without having read what that one wrote.
 *  3. A mount keeps a block's bytes until the change has committed. If the sweep was first, a call that is
 *     still waiting sends them again as a new block, and a buffered change is refused and rescued
 *     (fs/rescuer.h).
 *
 * The count goes with the inode. That of an inode which does not exist stays for good, as one small record,
 * because its creation may still be on its way. */
#pragma once
#include "table/group.h"

struct sweeper_options {
    struct host *host;
    struct group_map *map;
    const struct settings *settings;
    struct groups *groups;
};

/* Call both without the host's lock. Stopping does not wait for the cluster. */
struct sweeper *sweeper_start(const struct sweeper_options *options);
void sweeper_stop(struct sweeper *sweeper);
