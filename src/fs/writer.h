/* fs/writer.h: turns the bytes of one write into small blocks and drafts of blocks.
 *
 * Bytes that continue a small block which has not left this client, or an open draft, join it. Sequential
 * writes of any size therefore make full blocks. One writer serves all the attempts of an operation, so that
 * a draft which was sent for one attempt is not sent again for the next, unless a sweep came between. */
#pragma once
#include "fs/content.h"

struct writer {
    struct slice data;
    bool may_join;
    GArray *pieces; /* The extents that the last attempt made of `data`, in order. */
    /* Private. */
    GArray *drafts;
    uint64_t sweeps; /* As the inode had them before any of the drafts was sent. */
};

void writer_init(struct writer *writer, struct slice data, bool may_join);
/* Call it after the operation has ended. */
void writer_fini(struct writer *writer);
/* With the host's lock: a reference to the draft that holds a piece of kind EXTENT_BLOCK. */
struct block_draft *writer_ref_draft(const struct writer *writer, const struct extent *piece);
/* Adds the data to the content, at the offset. */
int writer_write(struct writer *writer, struct content *content, uint64_t offset);
