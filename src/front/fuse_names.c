/* Requests about the names in a directory.
 *
 * An ESTALE from the layer goes to the kernel as it is, which then walks the path once more. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "front/fuse_private.h"

enum {
    CREATE_TRIES_MAX = 16,
    LISTING_BYTES_MAX = 128 << 10,
    OFFSET_AFTER_DOT = 1,
    OFFSET_AFTER_DOTS = 2,
};

static int check_name(const char *name)
{
    return strlen(name) > LAYER_NAME_MAX ? ENAMETOOLONG : 0;
}

void front_forget(struct front *front, uint64_t inode, uint64_t lookups)
{
    if (kernel_cache_forget(front->cache, inode, lookups))
        front->layer->ops->forget(front->layer, inode);
}

static struct fuse_entry_param grant_entry(struct front_request *request, enum reply_kind kind,
                                           const char *name, const struct entry *entry)
{
    struct fuse_entry_param reply = {.ino = entry->child.inode};
    if (reply.ino != 0)
        reply.attr = stat_of(&entry->child);
    kernel_cache_grant_entry(request->front->cache, request->recalls_before, kind, name, entry, &reply);
    return reply;
}

static void reply_entry(struct front_request *request, int code, enum reply_kind kind, const char *name,
                        const struct entry *entry)
{
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    struct fuse_entry_param reply = grant_entry(request, kind, name, entry);
    if (fuse_reply_entry(request->fuse, &reply) != 0 && reply.ino != 0)
        front_forget(request->front, reply.ino, 1);
}

static void on_lookup(fuse_req_t fuse, fuse_ino_t parent, const char *name)
{
    struct front_request *request = request_of(fuse);
    struct entry entry;
    int code = check_name(name);
    if (code == 0)
        code = LAYER_CALL(request, lookup, (struct place){parent, name}, &entry);
    reply_entry(request, code, REPLY_LOOKUP, name, &entry);
}

static void on_forget(fuse_req_t fuse, fuse_ino_t inode, uint64_t lookups)
{
    front_forget(request_of(fuse)->front, inode, lookups);
    fuse_reply_none(fuse);
}

static void on_forget_many(fuse_req_t fuse, size_t count, struct fuse_forget_data *inodes)
{
    for (size_t i = 0; i < count; i++)
        front_forget(request_of(fuse)->front, inodes[i].ino, inodes[i].nlookup);
    fuse_reply_none(fuse);
}

/* ---- Making names. The kernel has looked each up before, so its length is checked. ---- */

static struct creation creation_by(fuse_req_t fuse, mode_t mode)
{
    const struct fuse_ctx *caller = fuse_req_ctx(fuse);
    return (struct creation){.mode = mode, .umask = caller->umask, .uid = caller->uid, .gid = caller->gid};
}

static void make(fuse_req_t fuse, struct place place, const struct creation *creation)
{
    struct front_request *request = request_of(fuse);
    struct entry entry;
    int code = LAYER_CALL(request, make, place, creation, 0, NULL, &entry);
    reply_entry(request, code, REPLY_CHANGE, place.name, &entry);
}

static void on_mknod(fuse_req_t fuse, fuse_ino_t parent, const char *name, mode_t mode, dev_t device)
{
    struct creation creation = creation_by(fuse, mode);
    creation.device = device;
    make(fuse, (struct place){parent, name}, &creation);
}

static void on_mkdir(fuse_req_t fuse, fuse_ino_t parent, const char *name, mode_t mode)
{
    struct creation creation = creation_by(fuse, S_IFDIR | mode);
    make(fuse, (struct place){parent, name}, &creation);
}

static void on_symlink(fuse_req_t fuse, const char *target, fuse_ino_t parent, const char *name)
{
    struct creation creation = creation_by(fuse, S_IFLNK | 0777);
    creation.target = target;
    make(fuse, (struct place){parent, name}, &creation);
}

static void on_link(fuse_req_t fuse, fuse_ino_t inode, fuse_ino_t parent, const char *name)
{
    struct front_request *request = request_of(fuse);
    struct entry entry;
    int code = LAYER_CALL(request, link, inode, (struct place){parent, name}, &entry);
    reply_entry(request, code, REPLY_CHANGE, name, &entry);
}

/* Opens the file that another mount made since the kernel looked; EAGAIN if it is gone again. The kernel
 * checks nothing after a CREATE, so all but the plain cases go back to it as ESTALE. That cannot serve for
 * every case, because the kernel retries only once and the race may be lost twice. */
static int open_existing(struct front_request *request, struct place place, int flags, struct handle **handle,
                         struct entry *entry)
{
    int code = LAYER_CALL(request, lookup, place, entry);
    if (code != 0 || entry->child.inode == 0)
        return code != 0 ? code : EAGAIN;
    bool protected = (entry->parent.mode & S_ISVTX) && entry->child.uid != fuse_req_ctx(request->fuse)->uid;
    if (!S_ISREG(entry->child.mode) || protected || !caller_may_plainly_open(request, &entry->child, flags))
        return ESTALE;
    code = LAYER_CALL(request, open, entry->child.inode, flags & ~O_CREAT, handle, &entry->child);
    return code == ESTALE ? EAGAIN : code;
}

static int create_or_open(struct front_request *request, struct place place, mode_t mode, int flags,
                          struct handle **handle, struct entry *entry, bool *created)
{
    struct creation creation = creation_by(request->fuse, mode);
    for (unsigned tries = 0; tries < CREATE_TRIES_MAX; tries++) {
        int code = LAYER_CALL(request, make, place, &creation, flags, handle, entry);
        *created = code == 0;
        if (code != EEXIST || (flags & O_EXCL))
            return code;
        code = open_existing(request, place, flags, handle, entry);
        if (code != EAGAIN)
            return code;
    }
    return ESTALE;
}

static void on_create(fuse_req_t fuse, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    struct front_request *request = request_of(fuse);
    struct handle *handle;
    struct entry entry;
    bool created;
    int code =
        create_or_open(request, (struct place){parent, name}, mode, info->flags, &handle, &entry, &created);
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    struct front_file *file = front_file_new(request->front, handle, &entry.child, info);
    file->just_created = created;
    struct fuse_entry_param reply = grant_entry(request, created ? REPLY_CREATE : REPLY_CHANGE, name, &entry);
    if (fuse_reply_create(fuse, &reply, info) != 0) {
        front_file_release(request->front, &request->call, file);
        front_forget(request->front, reply.ino, 1);
    }
}

/* ---- Removing and moving names ---- */

/* If another mount gave the name to a new file after the kernel looked, no FORGET will come for that. */
static void forget_if_unknown(struct front *front, uint64_t inode)
{
    if (inode != 0 && !kernel_cache_knows(front->cache, inode))
        front->layer->ops->forget(front->layer, inode);
}

static void remove_name(fuse_req_t fuse, struct place place, bool directory)
{
    struct front_request *request = request_of(fuse);
    struct entry entry;
    int code = LAYER_CALL(request, remove, place, directory, &entry);
    if (code == 0)
        forget_if_unknown(request->front, entry.child.inode);
    reply_status(request, code);
}

static void on_unlink(fuse_req_t fuse, fuse_ino_t parent, const char *name)
{
    remove_name(fuse, (struct place){parent, name}, false);
}

static void on_rmdir(fuse_req_t fuse, fuse_ino_t parent, const char *name)
{
    remove_name(fuse, (struct place){parent, name}, true);
}

static void on_rename(fuse_req_t fuse, fuse_ino_t old_parent, const char *old_name, fuse_ino_t new_parent,
                      const char *new_name, unsigned flags)
{
    struct front_request *request = request_of(fuse);
    struct kernel_cache *cache = request->front->cache;
    struct renamed renamed;
    int code = LAYER_CALL(request, rename, (struct place){old_parent, old_name},
                          (struct place){new_parent, new_name}, flags, &renamed);
    if (code == 0)
        kernel_cache_move_entry(cache, request->recalls_before, old_parent, &renamed.new_parent, new_name,
                                S_ISDIR(renamed.moved.mode));
    if (code == 0 && (flags & RENAME_EXCHANGE))
        kernel_cache_move_entry(cache, request->recalls_before, new_parent, &renamed.old_parent, old_name,
                                S_ISDIR(renamed.replaced.mode));
    if (code == 0)
        forget_if_unknown(request->front, renamed.replaced.inode);
    reply_status(request, code);
}

/* ---- Listing ---- */

struct listing_reply {
    struct front_request *request;
    size_t size, room;
};

static bool add_listed(struct listing_reply *reply, const char *name, const struct fuse_entry_param *entry,
                       uint64_t offset)
{
    size_t room = reply->room - reply->size;
    char *end = (char *)reply->request->buffer + reply->size;
    size_t size = fuse_add_direntry_plus(reply->request->fuse, end, room, name, entry, (off_t)offset);
    if (size <= room)
        reply->size += size;
    return size <= room;
}

static bool add_dot(struct listing_reply *reply, const char *name, uint64_t inode, uint64_t offset)
{
    struct fuse_entry_param entry = {.attr = {.st_ino = inode, .st_mode = S_IFDIR}};
    return add_listed(reply, name, &entry, offset);
}

static size_t listed_size(fuse_req_t fuse, const char *name)
{
    return fuse_add_direntry_plus(fuse, NULL, 0, name, NULL, 0);
}

/* Returns how many of the listing's entries fitted. Each counts as a lookup. */
static unsigned fill_listing(struct listing_reply *reply, uint64_t offset, const struct listing *listing)
{
    if (offset < OFFSET_AFTER_DOT && !add_dot(reply, ".", reply->request->inode, OFFSET_AFTER_DOT))
        return 0;
    if (offset < OFFSET_AFTER_DOTS && !add_dot(reply, "..", listing->parent, OFFSET_AFTER_DOTS))
        return 0;
    struct entry entry = {.parent = listing->directory};
    unsigned count = 0;
    for (; count < listing->entries->len; count++) {
        const struct listed *listed = &g_array_index(listing->entries, struct listed, count);
        if (listed_size(reply->request->fuse, listed->name) > reply->room - reply->size)
            break;
        entry.child = listed->attributes;
        struct fuse_entry_param granted = grant_entry(reply->request, REPLY_LISTING, listed->name, &entry);
        add_listed(reply, listed->name, &granted, listed->cursor);
    }
    return count;
}

static void on_readdirplus(fuse_req_t fuse, fuse_ino_t inode, size_t room, off_t offset,
                           struct fuse_file_info *info)
{
    (void)info;
    struct front_request *request = request_of(fuse);
    struct listing_reply reply = {.request = request, .room = MIN(room, LISTING_BYTES_MAX)};
    uint64_t cursor = offset > OFFSET_AFTER_DOTS ? (uint64_t)offset : 0;
    size_t limit = reply.room / listed_size(fuse, "x") + 1;
    struct listing listing;
    int code = LAYER_CALL(request, list, inode, cursor, limit, true, &listing);
    if (code != 0) {
        /* ENOENT is how readdir hears that its directory has been removed. */
        reply_status(request, code == ESTALE && request->call.error.code == 0 ? ENOENT : code);
        return;
    }
    unsigned count = fill_listing(&reply, (uint64_t)offset, &listing);
    if (fuse_reply_buf(fuse, (const char *)request->buffer, reply.size) != 0)
        for (unsigned i = 0; i < count; i++)
            front_forget(request->front, g_array_index(listing.entries, struct listed, i).attributes.inode,
                         1);
    g_array_unref(listing.entries);
}

/* libfuse answers OPENDIR. Refusing it would save two round trips for each directory, but the kernel would
 * then list from a cache without attributes, and a walk would pay a LOOKUP for each file. */
void name_operations_fill(struct fuse_lowlevel_ops *operations)
{
    operations->lookup = on_lookup;
    operations->forget = on_forget;
    operations->forget_multi = on_forget_many;
    operations->mknod = on_mknod;
    operations->mkdir = on_mkdir;
    operations->symlink = on_symlink;
    operations->link = on_link;
    operations->create = on_create;
    operations->unlink = on_unlink;
    operations->rmdir = on_rmdir;
    operations->rename = on_rename;
    operations->readdirplus = on_readdirplus;
}
