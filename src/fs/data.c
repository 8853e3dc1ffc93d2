/* Reading, writing, allocating and seeking through a handle. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "fs/calls.h"
#include "fs/compactor.h"
#include "fs/locks.h"
#include "fs/rescuer.h"
#include "fs/scans.h"
#include "fs/writer.h"

/* A smaller fallocate is not worth asking the nodes how much room they have. */
enum { ALLOCATION_CHECKED_MIN = 1 << 20 };

static int load_file(struct operation *operation, struct handle *handle, struct inode *inode)
{
    int rc = locks_fence(operation, handle_of(handle));
    return rc == 0 ? inode_load(operation, handle->inode, inode) : rc;
}

static bool is_too_far(uint64_t offset, uint64_t size)
{
    return offset > FILE_SIZE_MAX || size > FILE_SIZE_MAX - offset;
}

struct reading {
    struct handle *handle;
    uint64_t offset;
    size_t size, got;
    uint8_t *into;
    struct attributes *attributes;
    uint64_t scanned_directory; /* Where the file is, if prefetching its like would help. */
};

static int read_data(struct operation *operation, void *context)
{
    struct reading *reading = context;
    struct inode inode;
    int rc = load_file(operation, reading->handle, &inode);
    if (rc != 0)
        return rc;
    inode_reply(operation, &inode, reading->attributes);
    uint64_t size = inode.attributes.size;
    reading->got = reading->offset < size ? MIN(reading->size, size - reading->offset) : 0;
    if (reading->got == 0)
        return 0;
    if (reading->offset == 0 && inode.recent_count > 0 && inode.recent[0].kind == EXTENT_SMALL)
        reading->scanned_directory = inode.parent;
    g_auto(scoped_content) content = content_of(operation, &inode);
    return content_read(&content, (struct span){reading->offset, reading->offset + reading->got},
                        reading->into);
}

int fs_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset, size_t size,
            uint8_t *into, size_t *got, struct attributes *attributes)
{
    if (size > LAYER_IO_MAX)
        return EINVAL;
    struct reading reading = {.handle = handle, .offset = offset, .size = size, .attributes = attributes};
    reading.into = into;
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, read_data, &reading);
    if (rc != 0)
        return rc;
    *got = reading.got;
    if (reading.scanned_directory != 0 && attributes->valid_until_ms != 0)
        scans_notice(fs_of(layer), call, SCAN_READ, (struct place){reading.scanned_directory, NULL},
                     handle->inode);
    return 0;
}

struct writing {
    struct handle *handle;
    uint64_t offset;
    bool append;
    struct writer writer;
    struct written *written;
    struct span untidy;
};

static int add_data(struct operation *operation, struct writing *writing, struct inode *inode,
                    uint64_t offset)
{
    struct writer *writer = &writing->writer;
    if (is_too_far(offset, writer->data.size))
        return EFBIG;
    uint64_t bytes_without_overlap = inode->data_bytes + writer->data.size;
    g_auto(scoped_content) content = content_of(operation, inode);
    int rc = writer_write(writer, &content, offset);
    if (rc == 0)
        rc = content_finish(&content, DISPOSE_IN_PASSING);
    if (rc != 0)
        return rc;
    struct span span = {offset, offset + writer->data.size};
    inode->attributes.size = MAX(inode->attributes.size, span.to);
    inode_store_modified(operation, inode);
    rescuer_note_write(operation, inode, writer);
    writing->untidy = compactor_suspect(inode, span, inode->data_bytes < bytes_without_overlap);
    return 0;
}

static int write_data(struct operation *operation, void *context)
{
    struct writing *writing = context;
    struct inode inode;
    int rc = load_file(operation, writing->handle, &inode);
    if (rc != 0)
        return rc;
    writing->written->offset = writing->append ? inode.attributes.size : writing->offset;
    if (writing->writer.data.size > 0)
        rc = add_data(operation, writing, &inode, writing->written->offset);
    inode_reply(operation, &inode, &writing->written->attributes);
    return rc;
}

int fs_write(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
             struct slice data, unsigned flags, struct written *written)
{
    struct fs *fs = fs_of(layer);
    if (data.size > LAYER_IO_MAX)
        return EINVAL;
    struct writing writing = {
        .handle = handle, .offset = offset, .append = flags & WRITE_APPEND, .written = written};
    writer_init(&writing.writer, data, true);
    int rc = operation_run(fs, call, TRANSACTION_WRITE | TRANSACTION_GROWS, write_data, &writing);
    writer_fini(&writing.writer);
    if (rc != 0)
        return rc;
    handle_of(handle)->changed = true;
    compactor_notice(fs->compactor, handle->inode, writing.untidy);
    return flags & WRITE_SYNC ? fs_sync(layer, call, handle->inode) : 0;
}

struct allocating {
    struct handle *handle;
    int mode;
    struct span span;
    uint64_t free_bytes;
    struct attributes *attributes;
    struct span untidy;
};

static int allocate(struct operation *operation, void *context)
{
    struct allocating *allocating = context;
    struct span span = allocating->span;
    struct inode inode;
    int rc = load_file(operation, allocating->handle, &inode);
    if (rc != 0)
        return rc;
    if (span.to - span.from > inode.data_bytes &&
        span.to - span.from - inode.data_bytes > allocating->free_bytes)
        return ENOSPC;
    if (allocating->mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) {
        g_auto(scoped_content) content = content_of(operation, &inode);
        rc = content_punch(&content, span);
        if (rc == 0)
            rc = content_finish(&content, DISPOSE_IN_PASSING);
        if (rc != 0)
            return rc;
        allocating->untidy = compactor_suspect(&inode, span, true);
    }
    if (!(allocating->mode & FALLOC_FL_KEEP_SIZE))
        inode.attributes.size = MAX(inode.attributes.size, span.to);
    inode_store_modified(operation, &inode);
    inode_reply(operation, &inode, allocating->attributes);
    return 0;
}

/* Nothing is reserved: a write always goes to a new block, so room set aside for the old one would not help.
 */
int fs_allocate(struct layer *layer, struct call *call, struct handle *handle, int mode, uint64_t offset,
                uint64_t size, struct attributes *attributes)
{
    struct fs *fs = fs_of(layer);
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    bool punches = mode == (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
    if (size == 0)
        return EINVAL;
    if (action != 0 && action != FALLOC_FL_ZERO_RANGE && !punches)
        return EOPNOTSUPP;
    if (is_too_far(offset, size))
        return EFBIG;
    struct volume_room room = {.free_bytes = UINT64_MAX};
    int rc =
        !punches && size >= ALLOCATION_CHECKED_MIN ? table_measure_room(fs->options.table, call, &room) : 0;
    if (rc != 0)
        return rc;

    struct allocating allocating = {.handle = handle,
                                    .mode = mode,
                                    .span = {offset, offset + size},
                                    .free_bytes = room.free_bytes,
                                    .attributes = attributes};
    rc =
        operation_run(fs, call, TRANSACTION_WRITE | (punches ? 0 : TRANSACTION_GROWS), allocate, &allocating);
    if (rc != 0)
        return rc;
    handle_of(handle)->changed = true;
    compactor_notice(fs->compactor, handle->inode, allocating.untidy);
    return 0;
}

struct seeking {
    uint64_t inode, offset;
    int whence;
    uint64_t found;
};

static int seek(struct operation *operation, void *context)
{
    struct seeking *seeking = context;
    struct inode inode;
    int rc = inode_load(operation, seeking->inode, &inode);
    if (rc != 0)
        return rc;
    if (seeking->offset >= inode.attributes.size)
        return ENXIO;
    g_auto(scoped_content) content = content_of(operation, &inode);
    return content_seek(&content, seeking->offset, seeking->whence, &seeking->found);
}

int fs_seek(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset, int whence,
            uint64_t *found)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return EINVAL;
    struct seeking seeking = {.inode = handle->inode, .offset = offset, .whence = whence};
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, seek, &seeking);
    if (rc == 0)
        *found = seeking.found;
    return rc;
}
