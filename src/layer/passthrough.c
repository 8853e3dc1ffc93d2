#include "layer/passthrough.h"

static int pass_lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry)
{
    return CALL_BELOW(layer, lookup, call, place, entry);
}

static int pass_get_attributes(struct layer *layer, struct call *call, uint64_t inode,
                               struct attributes *attributes)
{
    return CALL_BELOW(layer, get_attributes, call, inode, attributes);
}

static int pass_set_attributes(struct layer *layer, struct call *call, uint64_t inode, struct handle *handle,
                               unsigned fields, const struct attributes *values,
                               struct attributes *attributes)
{
    return CALL_BELOW(layer, set_attributes, call, inode, handle, fields, values, attributes);
}

static int pass_read_link(struct layer *layer, struct call *call, uint64_t inode, char **target)
{
    return CALL_BELOW(layer, read_link, call, inode, target);
}

static void pass_forget(struct layer *layer, uint64_t inode)
{
    CALL_BELOW(layer, forget, inode);
}

static int pass_make(struct layer *layer, struct call *call, struct place place,
                     const struct creation *creation, int open_flags, struct handle **handle,
                     struct entry *entry)
{
    return CALL_BELOW(layer, make, call, place, creation, open_flags, handle, entry);
}

static int pass_link(struct layer *layer, struct call *call, uint64_t inode, struct place place,
                     struct entry *entry)
{
    return CALL_BELOW(layer, link, call, inode, place, entry);
}

static int pass_remove(struct layer *layer, struct call *call, struct place place, bool directory,
                       struct entry *entry)
{
    return CALL_BELOW(layer, remove, call, place, directory, entry);
}

static int pass_rename(struct layer *layer, struct call *call, struct place from, struct place to,
                       unsigned flags, struct renamed *renamed)
{
    return CALL_BELOW(layer, rename, call, from, to, flags, renamed);
}

static int pass_list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor,
                     size_t limit, bool with_attributes, struct listing *listing)
{
    return CALL_BELOW(layer, list, call, directory, cursor, limit, with_attributes, listing);
}

static int pass_open(struct layer *layer, struct call *call, uint64_t inode, int flags,
                     struct handle **handle, struct attributes *attributes)
{
    return CALL_BELOW(layer, open, call, inode, flags, handle, attributes);
}

static int pass_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                     size_t size, uint8_t *into, size_t *got, struct attributes *attributes)
{
    return CALL_BELOW(layer, read, call, handle, offset, size, into, got, attributes);
}

static int pass_write(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                      struct slice data, unsigned flags, struct written *written)
{
    return CALL_BELOW(layer, write, call, handle, offset, data, flags, written);
}

static int pass_allocate(struct layer *layer, struct call *call, struct handle *handle, int mode,
                         uint64_t offset, uint64_t size, struct attributes *attributes)
{
    return CALL_BELOW(layer, allocate, call, handle, mode, offset, size, attributes);
}

static int pass_seek(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                     int whence, uint64_t *found)
{
    return CALL_BELOW(layer, seek, call, handle, offset, whence, found);
}

static int pass_flush(struct layer *layer, struct call *call, struct handle *handle, uint64_t lock_owner)
{
    return CALL_BELOW(layer, flush, call, handle, lock_owner);
}

static void pass_release(struct layer *layer, struct call *call, struct handle *handle)
{
    CALL_BELOW(layer, release, call, handle);
}

static int pass_sync(struct layer *layer, struct call *call, uint64_t inode)
{
    return CALL_BELOW(layer, sync, call, inode);
}

static int pass_sync_all(struct layer *layer, struct call *call)
{
    return CALL_BELOW(layer, sync_all, call);
}

static int pass_get_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name,
                          GBytes **value)
{
    return CALL_BELOW(layer, get_xattr, call, inode, name, value);
}

static int pass_list_xattrs(struct layer *layer, struct call *call, uint64_t inode, GBytes **names)
{
    return CALL_BELOW(layer, list_xattrs, call, inode, names);
}

static int pass_set_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name,
                          const struct slice *value, int flags, struct attributes *attributes)
{
    return CALL_BELOW(layer, set_xattr, call, inode, name, value, flags, attributes);
}

static int pass_test_lock(struct layer *layer, struct call *call, struct handle *handle,
                          struct file_lock *lock)
{
    return CALL_BELOW(layer, test_lock, call, handle, lock);
}

static int pass_set_lock(struct layer *layer, struct call *call, struct handle *handle,
                         const struct file_lock *lock, bool wait)
{
    return CALL_BELOW(layer, set_lock, call, handle, lock, wait);
}

static int pass_measure(struct layer *layer, struct call *call, struct statvfs *room)
{
    return CALL_BELOW(layer, measure, call, room);
}

static void pass_close(struct layer *layer)
{
    layer_below(layer)->ops->close(layer_below(layer));
    g_free(layer);
}

static bool pass_recall(void *context, struct recall *recall)
{
    return layer_recall(context, recall);
}

static const struct layer_ops OPS = {
    .lookup = pass_lookup,
    .get_attributes = pass_get_attributes,
    .set_attributes = pass_set_attributes,
    .read_link = pass_read_link,
    .forget = pass_forget,
    .make = pass_make,
    .link = pass_link,
    .remove = pass_remove,
    .rename = pass_rename,
    .list = pass_list,
    .open = pass_open,
    .read = pass_read,
    .write = pass_write,
    .allocate = pass_allocate,
    .seek = pass_seek,
    .flush = pass_flush,
    .release = pass_release,
    .sync = pass_sync,
    .sync_all = pass_sync_all,
    .get_xattr = pass_get_xattr,
    .list_xattrs = pass_list_xattrs,
    .set_xattr = pass_set_xattr,
    .test_lock = pass_test_lock,
    .set_lock = pass_set_lock,
    .measure = pass_measure,
    .close = pass_close,
};

void passthrough_init(struct passthrough *through, struct layer *below)
{
    *through = (struct passthrough){.layer.ops = &through->ops, .ops = OPS, .below = below};
    below->recall_context = &through->layer;
    below->on_recall = pass_recall;
}
