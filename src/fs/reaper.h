/* fs/reaper.h: deletes orphans, and the garbage of truncated files, in the background.
 *
 * An inode that loses its last name stays, on the table's list of orphans, until a further transaction
 * reaps it, which fails while any mount has it open. The mount that unlinked it tries as soon as it has
 * forgotten and closed it. If another mount has looked at it lately, it first waits REAP_GRACE_MS, so that an
 * open which follows a lookup there still finds it. A mount that closes an orphan tries after the same grace,
 * and every mount sweeps the list now and then for what crashed ones left.
 *
 * Only an open handle holds an orphan against other mounts. A reference of another kind, such as a working
 * directory, can become ESTALE after the grace. */
#pragma once
#include "fs/volume.h"

enum { REAP_GRACE_MS = 2000, SWEEP_FIRST_MS = 5000, SWEEP_EVERY_MS = 30000 };

struct reaper *reaper_new(struct fs *fs);
void reaper_free(struct reaper *reaper);
/* Waits until all that this mount could reap now has been tried. ETIMEDOUT soon if the cluster is out of
 * reach. */
int reaper_drain(struct reaper *reaper, struct call *call);

/* Does all that one of the table's orphans needs, now and without a reaper. EBUSY while it is open. */
int reaper_finish(struct fs *fs, struct call *call, uint64_t inode);

/* This mount unlinked the inode, and refers to it until reaper_forget. */
void reaper_adopt(struct reaper *reaper, uint64_t inode);
void reaper_forget(struct reaper *reaper, uint64_t inode);
/* The inode may have garbage, or be an orphan. */
void reaper_inspect(struct reaper *reaper, uint64_t inode);
/* The last handle was released. Unlike the others, this is called with the host's lock. */
void reaper_closed(struct reaper *reaper, uint64_t inode, bool may_be_orphan);
