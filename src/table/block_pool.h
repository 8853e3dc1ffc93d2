/* table/block_pool.h: buffers for drafts. Large ones are reused, because fresh pages are slow to touch.
 *
 * Thread-safe. A buffer may outlive the pool's owner, in a message that is still being sent. */
#pragma once
#include "base/bytes.h"

struct block_pool;
struct block_pool *block_pool_new(void);
void block_pool_free(struct block_pool *pool);

/* Room for the frames of at least `length` bytes, and of less than twice that or one piece. `*frames` is the
 * same memory, for writing; the last reference gives it back. */
GBytes *block_pool_acquire(struct block_pool *pool, size_t length, uint8_t **frames);
