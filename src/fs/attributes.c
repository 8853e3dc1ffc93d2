/* Getting and setting attributes, and reading symbolic links. */
#include <errno.h>

#include "fs/calls.h"
#include "fs/compactor.h"
#include "fs/content.h"
#include "fs/locks.h"
#include "fs/xattrs.h"
#include "proto/fs.pb-c.h"

struct change {
    uint64_t inode;
    struct open_handle *handle;
    unsigned fields;
    const struct attributes *values;
    struct attributes *attributes;
    struct span untidy;
};

static int get_attributes(struct operation *operation, void *context)
{
    const struct change *change = context;
    struct inode inode;
    int rc = inode_load(operation, change->inode, &inode);
    if (rc == 0)
        inode_reply(operation, &inode, change->attributes);
    return rc;
}

int fs_get_attributes(struct layer *layer, struct call *call, uint64_t inode, struct attributes *attributes)
{
    struct change change = {.inode = inode, .attributes = attributes};
    return operation_run(fs_of(layer), call, TRANSACTION_READ, get_attributes, &change);
}

static int resize(struct operation *operation, struct inode *inode, struct change *change)
{
    uint64_t size = change->values->size;
    if (!S_ISREG(inode->attributes.mode))
        return S_ISDIR(inode->attributes.mode) ? EISDIR : EINVAL;
    if (size > FILE_SIZE_MAX)
        return EFBIG;
    int rc = 0;
    if (size < inode->attributes.size) {
        g_auto(scoped_content) content = content_of(operation, inode);
        rc = content_punch(&content, (struct span){size, FILE_SIZE_MAX});
        if (rc == 0)
            rc = content_finish(&content, DISPOSE_IN_PASSING);
        change->untidy = compactor_suspect(inode, (struct span){size, size + 1}, true);
    }
    inode->attributes.size = size;
    inode_mark_modified(operation, inode);
    return rc;
}

static int set_time(struct timespec *stamp, struct timespec value, struct timespec now)
{
    if (value.tv_nsec == UTIME_NOW)
        *stamp = now;
    else if (value.tv_nsec >= 0 && value.tv_nsec < 1000000000)
        *stamp = value;
    else if (value.tv_nsec != UTIME_OMIT)
        return EINVAL;
    return 0;
}

static int set_attributes(struct operation *operation, void *context)
{
    struct change *change = context;
    const struct attributes *values = change->values;
    struct inode inode;
    struct attributes *attributes = &inode.attributes;
    int rc = change->handle && change->fields & SET_SIZE ? locks_fence(operation, change->handle) : 0;
    if (rc == 0)
        rc = inode_load(operation, change->inode, &inode);
    if (rc == 0 && change->fields & SET_SIZE)
        rc = resize(operation, &inode, change);
    if (rc == 0 && change->fields & SET_MODE) {
        attributes->mode = (attributes->mode & S_IFMT) | (values->mode & ALLPERMS);
        rc = xattrs_follow_mode(operation, &inode);
    }
    if (rc == 0 && change->fields & SET_ACCESSED)
        rc = set_time(&attributes->accessed, values->accessed, operation->now);
    if (rc == 0 && change->fields & SET_MODIFIED)
        rc = set_time(&attributes->modified, values->modified, operation->now);
    if (rc != 0)
        return rc;
    if (change->fields & SET_UID)
        attributes->uid = values->uid;
    if (change->fields & SET_GID)
        attributes->gid = values->gid;
    inode_store_changed(operation, &inode);
    inode_reply(operation, &inode, change->attributes);
    return 0;
}

int fs_set_attributes(struct layer *layer, struct call *call, uint64_t inode, struct handle *handle,
                      unsigned fields, const struct attributes *values, struct attributes *attributes)
{
    struct fs *fs = fs_of(layer);
    struct attributes wanted = *values; /* The reply may be written over them, by an attempt that fails. */
    struct change change = {.inode = inode,
                            .handle = handle_of(handle),
                            .fields = fields,
                            .values = &wanted,
                            .attributes = attributes};
    if (handle)
        change.handle->changed = true;
    int rc = operation_run(fs, call, TRANSACTION_WRITE, set_attributes, &change);
    if (rc == 0)
        compactor_notice(fs->compactor, inode, change.untidy);
    return rc;
}

struct link_reading {
    uint64_t inode;
    char *target;
};

static int read_link(struct operation *operation, void *context)
{
    struct link_reading *reading = context;
    struct inode inode;
    int rc = inode_load(operation, reading->inode, &inode);
    if (rc != 0)
        return rc;
    if (!S_ISLNK(inode.attributes.mode))
        return EINVAL;
    g_autoptr(unpacked) record = NULL;
    rc = record_load(operation, reading->inode, record_name(TAG_TARGET), &disk__link_target__descriptor,
                     &record);
    if (rc == ENOENT)
        return operation_contradiction(operation, reading->inode, inode.attributes.change,
                                       "its target is missing");
    if (rc == 0) {
        g_free(reading->target);
        reading->target = g_strdup(((Disk__LinkTarget *)record)->target);
    }
    return rc;
}

int fs_read_link(struct layer *layer, struct call *call, uint64_t inode, char **target)
{
    struct link_reading reading = {.inode = inode};
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, read_link, &reading);
    if (rc == 0)
        *target = reading.target;
    else
        g_free(reading.target);
    return rc;
}
