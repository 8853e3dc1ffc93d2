/* table/replica.h: one member's copy of a partition of records, and how commands change it.
 *
 * Applying is deterministic: every member does the same, and nothing here knows about time or tokens.
 *
 * A change that spans partitions is one batch in each. All but one are marks: a mark checks its conditions
 * and is kept aside, and blocks its objects so that they stay true. The last, the intent, commits the whole
 * change by being applied. Each mark is then resolved, by the client or by a home that tires of waiting. */
#pragma once
#include "table/session.h"

struct mark {
    Disk__Command *command;
    int64_t growth; /* What committing it adds to the usage. */
    GList link;
    uint64_t due_ms; /* For the home: when it will ask about the intent. */
};

struct replica {
    struct record_store records;
    int64_t usage;
    GQueue marks;
    GHashTable *marked; /* Object -> struct mark. */
    bool new_garbage;   /* Set when a block is queued for deletion; the home clears it. */
};

/* Check records.damaged afterwards, and after each apply. */
void replica_init(struct replica *replica, struct store *store, uint64_t partition);
void replica_fini(struct replica *replica);
/* Returns what became of the batch or resolve; DONE for other commands. */
Disk__Outcome replica_apply(struct replica *replica, GBytes *packed, struct store_changes *changes);
struct mark *replica_mark_on(const struct replica *replica, uint64_t object);
/* Divides the ledger between the partition's children. Check records.damaged, and then only finish it. */
void replica_split(struct replica *replica, struct store_changes *changes);

/* Where the ledger keeps a mark and the usage. */
struct slice mark_name(struct ledger_name *name, const Disk__Command *command);
void replica_save_usage(const struct record_store *records, int64_t usage, struct store_changes *changes);

/* Whether a command from a client is well-formed, and concerns only this partition. */
bool command_is_valid(const Disk__Command *command, uint64_t partition);
/* Whether the edit changes anything, or only checks. */
bool object_edit_writes(const Disk__ObjectEdit *edit);
