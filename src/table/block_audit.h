/* table/block_audit.h: asks the nodes which blocks of a table they have, for checking and sweeping.
 *
 * Call it from a task, without the lock. It asks all members of a group, and does without those that are
 * silent. It fails, as condition_wait_call does, only while no member of a group answers. */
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
