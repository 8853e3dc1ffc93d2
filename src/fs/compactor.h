/* fs/compactor.h: rewrites, in the background, what this mount's writes have left in pieces.
 *
 * Once a file has been quiet for COMPACT_QUIET_MS, the part that was written is examined a block's length at
 * a time. A run of data with no hole becomes one block if enough of it is in small blocks, or holds on to
 * blocks that are mostly dead. Users see no change, not even in the times. This is only an economy: it gives
 * way to any conflict, and what is not done when the mount ends is left undone. */
#pragma once
#include "fs/records.h"

enum { COMPACT_QUIET_MS = 5000 };

struct compactor *compactor_new(struct fs *fs);
void compactor_free(struct compactor *compactor);

/* What is worth examining after a change to `changed`, which may have `covered` older data. Mostly nothing.
 */
struct span compactor_suspect(const struct inode *inode, struct span changed, bool covered);
/* Call it once that change has committed. */
void compactor_notice(struct compactor *compactor, uint64_t inode, struct span suspect);
