/* fs/handles.h: the files that this mount has open. Each handle pins its inode (table_pin). */
#pragma once
#include "fs/records.h"

/* What all the handles of one inode share, under the host's lock. */
struct open_file {
    uint64_t inode;
    unsigned uses;
    bool may_be_orphan; /* Another mount could have unlinked it without this one seeing. */

    /* For fs/locks.c. */
    GArray *held;      /* Of struct lock: what this mount has told its users that they hold. */
    GArray *holders;   /* Of struct holder: through which handles. Both are NULL before the first lock. */
    uint64_t grants;   /* Counts additions to `held`. */
    uint64_t wakeups;  /* Counts reasons for a waiter to look again. */
    bool changing;     /* A call is changing the lock record; the others wait their turn. */
    bool untold;       /* The record may list locks of this mount that are not in `held`. */
    bool retry_queued; /* The unlocker has the file, and a use of it. */
    struct condition locks_changed;
};

struct open_handle {
    struct handle handle;
    struct open_file *file;
    atomic_bool changed; /* It made or changed the file since it was last synced by a flush. */
    atomic_bool locking; /* Locks are held through it. */
    atomic_bool lost;    /* One of them was taken away. */
};

static inline struct open_handle *handle_of(struct handle *handle)
{
    return (struct open_handle *)handle;
}

GHashTable *open_files_new(void);
/* With the host's lock: ends one use. */
void open_file_release(struct fs *fs, struct open_file *file);
/* With the host's lock: another client wants the inode. */
void open_file_recalled(struct fs *fs, uint64_t inode);

int handle_open_created(struct fs *fs, struct call *call, const struct attributes *attributes, int flags,
                        struct handle **handle);
