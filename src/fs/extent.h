/* fs/extent.h: a range of a file and where its bytes are, and sorted lists of them. Pure.
 *
 * Stored, an extent is 45 bytes, big-endian, so that a list is read without an allocation for each:
 *
 *     kind (1) | offset (8) | size (8) | skip (4) | total (8) | id (16) */
#pragma once
#include "table/block.h"

enum { EXTENT_STORED_SIZE = 45 };
#define FILE_SIZE_MAX ((uint64_t)INT64_MAX)

/* From `from` up to but without `to`. */
struct span {
    uint64_t from, to;
};

enum extent_kind {
    EXTENT_NONE,
    EXTENT_SMALL, /* In a small block: a heavy record of the inode. */
    EXTENT_BLOCK,
    EXTENT_NODE, /* Described by a tree node. There may be holes inside. */
};

struct extent {
    enum extent_kind kind;
    uint32_t skip; /* The bytes of the block that come before this extent's. */
    uint64_t offset, size;
    uint64_t total; /* The size of the whole block; for a node, the bytes of data under it. */
    struct block_id id;
};

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->offset + extent->size;
}

static inline bool extent_overlaps(const struct extent *extent, struct span span)
{
    return extent->offset < span.to && span.from < extent_end(extent);
}

static inline struct span extent_span(const struct extent *extent)
{
    return (struct span){extent->offset, extent_end(extent)};
}

/* The part of the file that the block was written for. Every extent of the block lies within it. */
static inline struct span extent_block_span(const struct extent *extent)
{
    uint64_t from = extent->offset - extent->skip;
    return (struct span){from, from + extent->total};
}

/* The part within a span that it overlaps. */
struct extent extent_clip(const struct extent *extent, struct span span);

/* An empty GArray of struct extent. */
GArray *extents_new(void);
/* Clears the span in a sorted list of data extents, and puts `added` there unless it is NULL. The list must
 * have room for two more. Extents of which nothing is left are appended to `removed`. Returns the count. */
size_t extents_replace(struct extent *list, size_t count, struct span span, const struct extent *added,
                       GArray *removed);
bool extents_refer_to(const struct extent *list, size_t count, const struct block_id *id);
uint64_t extents_data_bytes(const struct extent *list, size_t count);

/* Writes count * EXTENT_STORED_SIZE bytes to `into`, and returns them. */
struct slice extents_encode(const struct extent *list, size_t count, uint8_t *into);
/* False when the bytes are not a list of at most `limit` possible extents. */
bool extents_decode(struct slice bytes, struct extent *list, size_t limit, size_t *count);
