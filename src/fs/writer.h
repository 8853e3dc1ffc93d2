/* fs/writer.h: turns the bytes of one write into small blocks and drafts of blocks.
 *
 * Bytes that continue a small block which has not left this client, or an open draft, join it. Sequential
 * writes of any size therefore make full blocks. One writer serves all the attempts of an operation, so that
 * a draft which was sent for one attempt is not sent again for the next. */
#pragma once
#include "fs/content.h"

struct writer {
    struct slice data;
    bool may_join;
    GArray *pieces; /* The extents that the last attempt made of `data`, in order. */
    GArray *drafts; /* Private. */
};

void writer_init(struct writer *writer, struct slice data, bool may_join);
/* Call it after the operation has ended. */
void writer_fini(struct writer *writer);
/* Adds the data to the content, at the offset. */
int writer_write(struct writer *writer, struct content *content, uint64_t offset);
