/* net/buffer_pool.h: large buffers that are used again, because the first touch of a fresh page costs more
 * than filling it. There is one pool for the process, as bytes outlive the loop that received them. Safe
 * from any thread. */
#pragma once
#include "base/bytes.h"

enum { BUFFER_SIZE_MAX = 16 << 20 };

/* Its content is arbitrary. Give the same size on release. */
void *buffer_acquire(size_t size);
void buffer_release(void *buffer, size_t size);
/* Bytes for the caller to fill, through *data. Large ones come from the pool and return to it. */
GBytes *buffer_bytes_new(size_t size, uint8_t **data);
/* Gives back to the system the buffers that nobody has wanted for a few seconds. */
void buffer_pool_trim(void);
