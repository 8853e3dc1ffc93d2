/* sim/model_user.h: makes calls on a mount as a kernel would, and holds every reply against a model tree.
 *
 * It looks a file up before it uses it, forgets files, and notes for how long it was told that it may cache
 * them. Several users can share a tree if only one calls at a time. After a call that was cut short by the
 * mount's death, every function here returns at once. */
#pragma once
#include "sim/model_journal.h"
#include "sim/model_mount.h"

enum { MODEL_HANDLES = 4 };

struct model_user {
    struct model_caller *caller;
    struct model_tree *tree;
    /* The caller may set these. */
    struct model_journal *journal;
    struct model_user *next; /* A ring of those that share the tree. */
    bool may_expire;         /* So an unlinked file that it has open may go. */
    unsigned fatal_sync;     /* The mount dies just after that many syncs; 0 for never. */

    struct model_handle {
        struct handle *handle; /* NULL for a free slot. */
        unsigned file;
        bool changed;
    } handles[MODEL_HANDLES];
    bool known[MODEL_FILES_MAX];
    uint64_t cached_until_ms[MODEL_FILES_MAX];
    uint64_t recalls, recalls_before_call;
    bool stopped;
};

struct model_user *model_user_new(struct model_caller *caller, struct model_tree *tree);
/* Releases and forgets everything. Free it with g_free once the mount is closed. */
void model_user_leave(struct model_user *user);

/* With `handle`, a free slot, MODEL_MAKE and MODEL_RESIZE (to 0) open the file. MODEL_WRITE and MODEL_PUNCH
 * need one that is open. */
void model_user_change(struct model_user *user, struct model_change change, struct model_handle *handle);
void model_user_open(struct model_user *user, unsigned file, struct model_handle *handle);
void model_user_close(struct model_user *user, struct model_handle *handle);
void model_user_sync(struct model_user *user, unsigned file);
/* Does nothing to a file that is open. */
void model_user_forget(struct model_user *user, unsigned file);

void model_user_look_up(struct model_user *user, struct model_place place);
void model_user_list(struct model_user *user, unsigned directory, size_t page_size, bool with_attributes);
/* Its attributes, and a link's target. */
void model_user_stat(struct model_user *user, unsigned number);
void model_user_get_xattrs(struct model_user *user, unsigned number);
void model_user_read(struct model_user *user, struct model_handle *handle, uint64_t offset, size_t size);
