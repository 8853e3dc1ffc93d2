/* fs/content.h: which bytes a regular file holds.
 *
 * The inode record alone decides. It has up to RECENT_MAX recent extents, which lie over an immutable tree
 * of older ones (fs/tree.h), and what neither covers is a hole. When the list is full it is folded into the
 * tree, so a write costs the same however large the file is.
 *
 * Blocks have no counts of references. All the extents of a block lie in the span that it was written for,
 * so when one goes, a look at that span shows whether it was the last.
 *
 * Use one struct content for one attempt of an operation. After any change call content_finish, and then
 * store the inode. */
#pragma once
#include "fs/records.h"

/* How many leaves of garbage a transaction deletes: a user's call a few, so that a busy writer cannot keep
 * the space from coming back, and the reaper as many as fit well within TRANSACTION_BYTES_MAX. */
enum { DISPOSE_IN_PASSING = 2, DISPOSE_IN_BACKGROUND = 64 };

struct content {
    struct operation *operation;
    struct inode *inode;
    GArray *removed;  /* Extents that are gone. Their blocks may be unused now. */
    GArray *detached; /* Nodes that were cut off whole. */
    GPtrArray *fresh; /* Nodes made by this attempt, which are staged only if they last until its end. */
};

struct content content_of(struct operation *operation, struct inode *inode);
void content_fini(struct content *content);
typedef struct content scoped_content;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(scoped_content, content_fini)

/* ---- Reading ---- */

struct extent_query {
    struct span span;
    size_t limit;
    bool coarse; /* A node with no holes will do as an extent. */
};
/* Appends the data extents within the span to `found`, clipped and in order, until it holds `limit`. */
int content_map(struct content *content, struct extent_query query, GArray *found);
/* Fills `into` with the span's bytes, and holes with zeroes. */
int content_read(struct content *content, struct span span, uint8_t *into);
/* The first offset from `offset` on with data (SEEK_DATA; ENXIO if there is none) or without (SEEK_HOLE). */
int content_seek(struct content *content, uint64_t offset, int whence, uint64_t *found);

/* ---- Changing. None of these sets the file's size. ---- */

int content_add(struct content *content, const struct extent *extent);
/* Makes the span a hole. Its cost does not depend on how much lay there. */
int content_punch(struct content *content, struct span span);
/* Moves the recent extents into the tree, which frees what they had covered. */
int content_fold(struct content *content);
/* Stages the new nodes, deletes up to `leaves` of garbage, and drops the blocks that nothing uses. */
int content_finish(struct content *content, size_t leaves);

/* ---- Small blocks ---- */

struct small_name {
    uint8_t data[1 + 8 + BLOCK_ID_SIZE];
};
struct slice small_block_name(struct small_name *buffer, const struct extent *extent);
/* The extent's own bytes, which last as long as the attempt. */
int content_load_small(struct content *content, const struct extent *extent, struct slice *bytes);
