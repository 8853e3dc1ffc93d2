/* table/block_audit.h: asks the nodes which blocks of a table they have, for checking and sweeping.
 *
 * Call these from a task, without the lock. Each asks all members of a block's group, and does without those
 * that are silent. They fail, as condition_wait_call does, only while no member of a group answers. */
#pragma once
#include "table/block_client.h"

struct block_found {
    struct block_id id;
    uint32_t length;
    uint64_t owner;
    /* The longest that a node has had it, counting only time that the node ran. Never more than its age. */
    uint64_t known_ms;
};

/* Zero it to start. */
struct block_cursor {
    struct block_id after;
    bool is_at_end;
};
/* Appends the next few hundred blocks, or none, to `found`, in order of id and each once. A block that is
 * written or moved meanwhile may be left out. */
int block_audit_list(struct block_client *client, struct call *call, struct block_cursor *cursor,
                     GArray *found);

struct block_copies {
    /* Copies whose file is there, has its length and a sound last piece, and is not known to be damaged. Only
     * a scrub reads the rest. */
    unsigned sound;
    unsigned wanted;
    unsigned unknown; /* Members that could not say. The block is lost only if this and `sound` are 0. */
};
/* Fills one element of `copies` for each id. A damaged copy that this meets is mended. */
int block_audit_count(struct block_client *client, struct call *call, const struct block_id *ids,
                      size_t count, struct block_copies *copies);

/* Deletes the blocks for good. A copy on a silent member stays, and is listed again some day. */
int block_audit_delete(struct block_client *client, struct call *call, const struct block_id *ids,
                       size_t count);
