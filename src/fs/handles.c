#include "fs/handles.h"

#include <errno.h>
#include <fcntl.h>

#include "fs/calls.h"
#include "fs/locks.h"
#include "fs/reaper.h"

static void free_file(void *value)
{
    struct open_file *file = value;
    g_clear_pointer(&file->held, g_array_unref);
    g_clear_pointer(&file->holders, g_array_unref);
    g_free(file);
}

GHashTable *open_files_new(void)
{
    return id_table_new(free_file);
}

void open_file_release(struct fs *fs, struct open_file *file)
{
    uint64_t inode = file->inode;
    if (--file->uses == 0) {
        bool may_be_orphan = file->may_be_orphan;
        g_hash_table_remove(fs->files, &inode);
        reaper_closed(fs->reaper, inode, may_be_orphan);
    }
}

void open_file_recalled(struct fs *fs, uint64_t inode)
{
    struct open_file *file = g_hash_table_lookup(fs->files, &inode);
    if (file) {
        file->may_be_orphan = true;
        locks_wake_waiters(fs, file);
    }
}

static int handle_new(struct fs *fs, struct call *call, uint64_t inode, int flags, struct open_handle **out)
{
    int rc = table_pin(fs->options.table, call, inode);
    if (rc != 0)
        return rc;
    host_lock(fs->host);
    struct open_file *file = g_hash_table_lookup(fs->files, &inode);
    if (!file) {
        file = g_new0(struct open_file, 1);
        file->inode = inode;
        g_hash_table_insert(fs->files, &file->inode, file);
    }
    file->uses++;
    host_unlock(fs->host);

    *out = g_new0(struct open_handle, 1);
    (*out)->handle = (struct handle){.inode = inode, .flags = flags};
    (*out)->file = file;
    return 0;
}

/* Under a token, a recall tells of any unlink elsewhere. Without one, the last closer has to look. */
static void note_first_sight(struct fs *fs, struct open_file *file, const struct attributes *attributes)
{
    if (attributes->links == 0 || attributes->valid_until_ms == 0) {
        host_lock(fs->host);
        file->may_be_orphan = true;
        host_unlock(fs->host);
    }
}

int handle_open_created(struct fs *fs, struct call *call, const struct attributes *attributes, int flags,
                        struct handle **handle)
{
    struct open_handle *opened;
    int rc = handle_new(fs, call, attributes->inode, flags, &opened);
    if (rc != 0)
        return rc;
    opened->changed = true;
    note_first_sight(fs, opened->file, attributes);
    *handle = &opened->handle;
    return 0;
}

int fs_open_file(struct layer *layer, struct call *call, uint64_t inode, int flags, struct handle **handle,
                 struct attributes *attributes)
{
    struct open_handle *opened;
    int rc = inode_number_is_valid(inode) ? handle_new(fs_of(layer), call, inode, flags, &opened) : ESTALE;
    if (rc != 0)
        return rc;
    if (flags & O_TRUNC)
        rc = fs_set_attributes(layer, call, inode, &opened->handle, SET_SIZE, &(struct attributes){0},
                               attributes);
    else
        rc = fs_get_attributes(layer, call, inode, attributes);
    if (rc == 0 && !S_ISREG(attributes->mode))
        rc = S_ISDIR(attributes->mode) ? EISDIR : EINVAL;
    if (rc != 0) {
        fs_release(layer, call, &opened->handle);
        return rc;
    }
    note_first_sight(fs_of(layer), opened->file, attributes);
    *handle = &opened->handle;
    return 0;
}

int fs_flush(struct layer *layer, struct call *call, struct handle *handle, uint64_t lock_owner)
{
    struct fs *fs = fs_of(layer);
    struct open_handle *opened = handle_of(handle);
    int rc = 0;
    if (fs->options.write_mode == WRITE_MODE_CLOSE && atomic_exchange(&opened->changed, false)) {
        rc = fs_sync(layer, call, handle->inode);
        if (rc != 0)
            opened->changed = true;
    }
    locks_drop_owner(fs, opened, lock_owner);
    return rc;
}

void fs_release(struct layer *layer, struct call *call G_GNUC_UNUSED, struct handle *handle)
{
    struct fs *fs = fs_of(layer);
    struct open_handle *opened = handle_of(handle);
    locks_drop_handle(fs, opened);
    table_unpin(fs->options.table, handle->inode);
    host_lock(fs->host);
    open_file_release(fs, opened->file);
    host_unlock(fs->host);
    g_free(opened);
}
