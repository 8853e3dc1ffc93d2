/* The layer itself: opening and closing it, recalls, and the calls on the volume as a whole. */
#include "fs/fs.h"

#include <errno.h>

#include "fs/calls.h"
#include "fs/compactor.h"
#include "fs/locks.h"
#include "fs/reaper.h"
#include "fs/rescuer.h"
#include "fs/scans.h"

/* There is no limit on inodes but room, so statfs reckons them at this many bytes each. */
enum { INODE_COST = 512 };

/* It may be answered after the layer has closed, so it does not refer to that. */
struct pending_recall {
    struct recall recall;
    struct table *table; /* NULL when the table did not ask. */
};

static void finish_recall(struct recall *recall)
{
    struct pending_recall *pending = (struct pending_recall *)recall;
    if (pending->table)
        table_recalled(pending->table, recall->inode);
    g_free(pending);
}

static bool pass_recall_up(struct fs *fs, uint64_t inode, struct table *table)
{
    if (!fs->has_replied)
        return true;
    struct pending_recall *pending = g_new(struct pending_recall, 1);
    *pending = (struct pending_recall){{inode, finish_recall}, table};
    bool forgotten = layer_recall(&fs->layer, &pending->recall);
    if (forgotten)
        g_free(pending);
    return forgotten;
}

void fs_recall_above(struct fs *fs, uint64_t inode)
{
    host_lock(fs->host);
    if (!fs->closing)
        pass_recall_up(fs, inode, NULL);
    host_unlock(fs->host);
}

static bool on_recall(void *context, uint64_t object)
{
    struct fs *fs = context;
    if (!inode_number_is_valid(object))
        return true;
    open_file_recalled(fs, object);
    return pass_recall_up(fs, object, fs->options.table);
}

static void on_refused(void *context)
{
    rescuer_wake(((struct fs *)context)->rescuer);
}

static void fs_forget(struct layer *layer, uint64_t inode)
{
    reaper_forget(fs_of(layer)->reaper, inode);
}

/* The directories above were made before the inode was put there, so they get through first. But one may have
 * been renamed since. That is rare, so this syncs everything rather than find out which. */
int fs_sync(struct layer *layer, struct call *call, uint64_t inode)
{
    struct fs *fs = fs_of(layer);
    uint64_t renames = fs->directory_renames;
    if (renames != fs->directory_renames_synced) {
        int rc = table_sync_all(fs->options.table, call);
        if (rc != 0)
            return rc;
        fs->directory_renames_synced = renames;
    }
    return table_sync(fs->options.table, call, inode);
}

/* Syncing can end in refusals, and saving those leaves more to sync. */
static int sync_and_rescue(struct fs *fs, struct call *call)
{
    uint64_t saved;
    uint64_t saved_before;
    int rc = rescuer_drain(fs->rescuer, call, &saved);
    do {
        saved_before = saved;
        int sync_rc = table_sync_all(fs->options.table, call);
        if (sync_rc != 0)
            return sync_rc;
        if (rc == 0)
            rc = rescuer_drain(fs->rescuer, call, &saved);
    } while (rc == 0 && saved != saved_before);
    return rc;
}

static int fs_sync_all(struct layer *layer, struct call *call)
{
    struct fs *fs = fs_of(layer);
    int rc = sync_and_rescue(fs, call);
    if (rc != 0)
        return rc;
    rc = unlocker_drain(fs->unlocker, call);
    if (rc == 0)
        rc = reaper_drain(fs->reaper, call);
    /* Nothing is lost by giving these up: locks end with the lease, and a sweep finds the orphans. */
    if (rc == ETIMEDOUT)
        call->error.code = rc = 0;
    return rc == 0 ? sync_and_rescue(fs, call) : rc;
}

static int fs_measure(struct layer *layer, struct call *call, struct statvfs *measure)
{
    struct volume_room room;
    int rc = table_measure_room(fs_of(layer)->options.table, call, &room);
    if (rc != 0)
        return rc;
    *measure = (struct statvfs){
        .f_bsize = ALLOCATION_UNIT,
        .f_frsize = ALLOCATION_UNIT,
        .f_blocks = room.total_bytes / ALLOCATION_UNIT,
        .f_bfree = room.free_bytes / ALLOCATION_UNIT,
        .f_bavail = room.free_bytes / ALLOCATION_UNIT,
        .f_files = room.total_bytes / INODE_COST,
        .f_ffree = room.free_bytes / INODE_COST,
        .f_favail = room.free_bytes / INODE_COST,
        .f_namemax = LAYER_NAME_MAX,
    };
    return 0;
}

static void fs_close(struct layer *layer)
{
    struct fs *fs = fs_of(layer);
    table_set_hooks(fs->options.table, NULL);
    host_lock(fs->host);
    fs->closing = true;
    host_unlock(fs->host);
    /* Each of these may give work to those after it. */
    rescuer_free(fs->rescuer);
    compactor_free(fs->compactor);
    unlocker_free(fs->unlocker);
    reaper_free(fs->reaper);
    g_hash_table_unref(fs->files);
    g_free(fs->scans);
    g_free(fs);
}

static const struct layer_ops OPS = {
    .lookup = fs_lookup,
    .get_attributes = fs_get_attributes,
    .set_attributes = fs_set_attributes,
    .read_link = fs_read_link,
    .forget = fs_forget,
    .make = fs_make,
    .link = fs_link,
    .remove = fs_remove,
    .rename = fs_rename,
    .list = fs_list,
    .open = fs_open_file,
    .read = fs_read,
    .write = fs_write,
    .allocate = fs_allocate,
    .seek = fs_seek,
    .flush = fs_flush,
    .release = fs_release,
    .sync = fs_sync,
    .sync_all = fs_sync_all,
    .get_xattr = fs_get_xattr,
    .list_xattrs = fs_list_xattrs,
    .set_xattr = fs_set_xattr,
    .test_lock = fs_test_lock,
    .set_lock = fs_set_lock,
    .measure = fs_measure,
    .close = fs_close,
};

int fs_open(const struct fs_options *options, struct call *call, struct layer **out)
{
    struct fs *fs = g_new(struct fs, 1);
    volume_attach(fs, options->table);
    fs->layer.ops = &OPS;
    fs->options = *options;
    int rc = volume_load(fs, call);
    if (rc != 0) {
        g_free(fs);
        return rc;
    }
    fs->files = open_files_new();
    fs->scans = scans_new();
    fs->reaper = reaper_new(fs);
    fs->unlocker = unlocker_new(fs);
    fs->compactor = compactor_new(fs);
    fs->rescuer = rescuer_new(fs);
    table_set_hooks(options->table, &(struct table_hooks){on_recall, on_refused, fs});
    *out = &fs->layer;
    return 0;
}
