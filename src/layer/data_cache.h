/* layer/data_cache.h: reads ahead of sequential readers, and holds what it has read.
 *
 * Once a handle has read more than two chunks in sequence, threads fetch the chunks after them in parallel:
 * as much again as has been read, up to a limit. A read is answered here if all of it lies in chunks that are
 * fetched or on their way. Any other goes down as it came, into the caller's buffer, and is not kept, since
 * the kernel keeps it. For the same reason a chunk that has been read whole is the first to be reused.
 *
 * Chunks belong to one content_change. When the attributes lapse, the next read asks for them again, and the
 * chunks stay if the content is the same. Nothing is read ahead in a file that may not be cached.
 *
 * Once a handle has asked for a lock, all its reads go down, where they fail if the lock is lost. */
#pragma once
#include "layer/cache.h"

enum { DATA_CACHE_THREADS = 8 };

/* Takes over `below`. `chunk_size` is at most LAYER_IO_MAX; 0 picks the default. */
struct layer *data_cache_new(struct layer *below, const struct cache_options *options, size_t chunk_size);
