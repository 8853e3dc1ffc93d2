/* Renaming.
 *
 * Two moves that are each harmless can together tie directories into a cycle. So every move of a directory
 * to another parent reads and raises the counter in OBJECT_MOVES, and of two that overlap only one commits.
 * Ancestors change in no other way, so they are read outside the transaction and need not be guarded. */
#include <errno.h>
#include <stdio.h>

#include "fs/calls.h"

enum { DEPTH_MAX = 1 << 20 };

struct renaming {
    struct place from, to;
    unsigned flags;
    uint64_t whiteout_serial;
    bool guarded;     /* Directories may change parents. */
    bool needs_guard; /* One would have, so nothing was done. */
    struct renamed *renamed;
};

struct parties {
    struct inode *old_parent, *new_parent; /* The same, within one directory. */
    struct inode parents[2];
    struct inode moved, replaced;
    uint64_t moves;
};

struct ancestry {
    uint64_t ancestor, directory;
    bool related;
    uint64_t moves; /* Read after the walk. */
};

static int walk_up(struct operation *operation, void *context)
{
    struct ancestry *ancestry = context;
    uint64_t at = ancestry->directory;
    for (unsigned depth = 0; at != ancestry->ancestor && at != LAYER_ROOT; depth++) {
        struct inode inode;
        int rc = depth < DEPTH_MAX ? inode_load(operation, at, &inode) : ELOOP;
        if (rc != 0)
            return rc;
        at = inode.parent;
    }
    ancestry->related = at == ancestry->ancestor;
    /* A yes ends in an error, which no commit checks, so see that no move confused the walk. */
    return ancestry->related ? volume_load_counter(operation, OBJECT_MOVES, &ancestry->moves) : 0;
}

/* Returns `refusal` if `directory` is `ancestor` or lies beneath it. */
static int refuse_beneath(struct operation *operation, const struct parties *parties,
                          const struct inode *ancestor, const struct inode *directory, int refusal)
{
    if (!S_ISDIR(ancestor->attributes.mode))
        return 0;
    struct ancestry ancestry = {.ancestor = ancestor->attributes.inode,
                                .directory = directory->attributes.inode};
    int rc = operation_run(operation->fs, operation->call, TRANSACTION_READ, walk_up, &ancestry);
    if (rc == ESTALE)
        return operation_contradiction(operation, directory->attributes.inode, parties->moves,
                                       "an ancestor does not exist");
    if (rc != 0 || !ancestry.related)
        return rc;
    return ancestry.moves == parties->moves ? refusal : TRANSACTION_AGAIN;
}

static int load_parties(struct operation *operation, const struct renaming *renaming, struct parties *parties)
{
    parties->old_parent = &parties->parents[0];
    parties->new_parent = &parties->parents[renaming->from.parent == renaming->to.parent ? 0 : 1];
    int rc = renaming->guarded ? volume_load_counter(operation, OBJECT_MOVES, &parties->moves) : 0;
    if (rc == 0)
        rc = inode_load_directory(operation, renaming->from.parent, parties->old_parent);
    if (rc == 0 && parties->new_parent != parties->old_parent)
        rc = inode_load_directory(operation, renaming->to.parent, parties->new_parent);
    if (rc == 0)
        rc = entry_check_name(renaming->from.name);
    if (rc == 0)
        rc = entry_load_child(operation, parties->old_parent, renaming->from.name, &parties->moved);
    if (rc != 0)
        return rc;
    if (parties->moved.attributes.inode == 0 || parties->new_parent->attributes.links == 0)
        return ENOENT;
    rc = entry_check_name(renaming->to.name);
    if (rc == 0)
        rc = entry_load_child(operation, parties->new_parent, renaming->to.name, &parties->replaced);
    return rc;
}

static int check_ancestry(struct operation *operation, struct renaming *renaming,
                          const struct parties *parties)
{
    if (parties->old_parent == parties->new_parent ||
        (!S_ISDIR(parties->moved.attributes.mode) && !S_ISDIR(parties->replaced.attributes.mode)))
        return 0;
    if (!renaming->guarded) {
        renaming->needs_guard = true;
        return EAGAIN;
    }
    int rc = refuse_beneath(operation, parties, &parties->moved, parties->new_parent, EINVAL);
    if (rc == 0)
        rc = refuse_beneath(operation, parties, &parties->replaced, parties->old_parent,
                            renaming->flags & RENAME_EXCHANGE ? EINVAL : ENOTEMPTY);
    if (rc == 0)
        volume_store_counter(operation, OBJECT_MOVES, parties->moves + 1);
    return rc;
}

static int check_replaceable(const struct inode *moved, const struct inode *replaced)
{
    if (S_ISDIR(moved->attributes.mode) != S_ISDIR(replaced->attributes.mode))
        return S_ISDIR(moved->attributes.mode) ? ENOTDIR : EISDIR;
    return replaced->entries > 0 ? ENOTEMPTY : 0;
}

static void settle(struct operation *operation, struct inode *parent, const char *name, struct inode *child)
{
    entry_add(operation, parent, name, child);
    child->parent = parent->attributes.inode;
    inode_store_changed(operation, child);
}

static int move(struct operation *operation, const struct renaming *renaming, struct parties *parties)
{
    bool replaces = parties->replaced.attributes.inode != 0;
    bool exchanges = renaming->flags & RENAME_EXCHANGE;
    int rc = replaces && !exchanges ? check_replaceable(&parties->moved, &parties->replaced) : 0;
    if (rc != 0)
        return rc;

    entry_remove(operation, parties->old_parent, renaming->from.name, &parties->moved);
    if (replaces)
        entry_remove(operation, parties->new_parent, renaming->to.name, &parties->replaced);
    settle(operation, parties->new_parent, renaming->to.name, &parties->moved);
    if (exchanges)
        settle(operation, parties->old_parent, renaming->from.name, &parties->replaced);
    else if (replaces)
        names_drop_link(operation, &parties->replaced);

    if (renaming->flags & RENAME_WHITEOUT) {
        const struct attributes *moved = &parties->moved.attributes;
        struct creation creation = {.mode = S_IFCHR, .uid = moved->uid, .gid = moved->gid};
        struct inode whiteout;
        rc = names_create(operation, parties->old_parent, renaming->from.name, renaming->whiteout_serial,
                          &creation, &whiteout);
    }
    inode_store_modified(operation, parties->old_parent);
    if (parties->new_parent != parties->old_parent)
        inode_store_modified(operation, parties->new_parent);
    return rc;
}

static int rename_entry(struct operation *operation, void *context)
{
    struct renaming *renaming = context;
    struct parties parties;
    int rc = load_parties(operation, renaming, &parties);
    if (rc != 0)
        return rc;
    uint64_t replaced = parties.replaced.attributes.inode;
    if (replaced != 0 && renaming->flags & RENAME_NOREPLACE)
        return EEXIST;
    if (replaced == 0 && renaming->flags & RENAME_EXCHANGE)
        return ENOENT;
    if (replaced == parties.moved.attributes.inode) {
        /* Between two names of one file, nothing happens. But another mount's rename between the two reads
         * looks the same, and only a commit checks that they were of one instant. */
        inode_store(operation, &parties.moved);
        parties.replaced.attributes = parties.moved.attributes;
    } else {
        rc = check_ancestry(operation, renaming, &parties);
        if (rc == 0)
            rc = move(operation, renaming, &parties);
        if (rc != 0)
            return rc;
    }

    struct renamed *renamed = renaming->renamed;
    inode_reply(operation, parties.old_parent, &renamed->old_parent);
    inode_reply(operation, parties.new_parent, &renamed->new_parent);
    inode_reply(operation, &parties.moved, &renamed->moved);
    renamed->replaced = (struct attributes){0};
    if (replaced != 0)
        inode_reply(operation, &parties.replaced, &renamed->replaced);
    return 0;
}

int fs_rename(struct layer *layer, struct call *call, struct place from, struct place to, unsigned flags,
              struct renamed *renamed)
{
    struct fs *fs = fs_of(layer);
    if (flags != RENAME_EXCHANGE && flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_WHITEOUT))
        return EINVAL;
    struct renaming renaming = {.from = from, .to = to, .flags = flags, .renamed = renamed};
    int rc = flags & RENAME_WHITEOUT ? volume_take_serial(fs, call, &renaming.whiteout_serial) : 0;
    if (rc == 0)
        rc = operation_run(fs, call, TRANSACTION_WRITE, rename_entry, &renaming);
    if (rc == 0 && (S_ISDIR(renamed->moved.mode) || S_ISDIR(renamed->replaced.mode)))
        fs->directory_renames++;
    if (rc == EAGAIN && renaming.needs_guard) {
        renaming.guarded = true;
        rc = operation_run(fs, call, TRANSACTION_WRITE | TRANSACTION_THROUGH, rename_entry, &renaming);
    }
    return rc;
}
