/* table/block.h: what a block is. */
#pragma once
#include "base/bytes.h"

enum {
    BLOCK_SIZE_MAX = 4 << 20,
    /* Up to this size, bytes travel inside a batch as a record instead of becoming a block. */
    BLOCK_SMALL_MAX = 32 << 10,
    BLOCK_ID_SIZE = 16,
};

/* Random. Its first three bytes are the prefix that picks its partition. */
struct block_id {
    uint8_t bytes[BLOCK_ID_SIZE];
};

static inline uint32_t block_prefix(const struct block_id *id)
{
    return get_be32(id->bytes) >> 8;
}

static inline bool block_id_equal(const struct block_id *a, const struct block_id *b)
{
    return memcmp(a->bytes, b->bytes, BLOCK_ID_SIZE) == 0;
}
