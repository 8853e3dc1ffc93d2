/* Requests about open files. */
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/fuse.h>

#include "front/fuse_private.h"

/* How long after a close the kernel may take to send the RELEASE, and how long that may take us. */
enum { RELEASE_DELAY_MS = 50, RELEASE_DURATION_MS = 10000 };

/* An append should be direct, or the kernel cuts it at page boundaries; but a readable handle must also be
 * fit for mapping. For other writes a direct handle saves a copy into pages that the next read would drop, a
 * second request for each page boundary, and a GETXATTR for each file. */
static bool should_be_direct(struct front *front, uint64_t inode, int flags)
{
    if ((flags & O_ACCMODE) == O_RDWR)
        return (flags & O_APPEND) && front->maps_direct;
    return (flags & O_ACCMODE) == O_WRONLY &&
           ((flags & O_APPEND) || !kernel_pages_are_open(front->cache, inode));
}

struct front_file *front_file_new(struct front *front, struct handle *handle,
                                  const struct attributes *attributes, struct fuse_file_info *info)
{
    struct front_file *file = g_new0(struct front_file, 1);
    file->inode = attributes->inode;
    file->handle = handle;
    file->readable = (info->flags & O_ACCMODE) != O_WRONLY;
    file->direct = should_be_direct(front, file->inode, info->flags);
    file->uses_pages = file->readable || !file->direct;
    file->privileged = has_privileges(attributes);
    file->link.data = file;
    g_mutex_lock(&front->lock);
    g_queue_push_tail_link(&front->files, &file->link);
    g_mutex_unlock(&front->lock);

    /* There is no noflush: closing any descriptor drops its owner's fcntl locks, even those taken later
     * through another, and FLUSH is all that we hear of it. */
    info->fh = GPOINTER_TO_SIZE(file);
    info->direct_io = file->direct;
    info->keep_cache = !file->uses_pages || kernel_pages_open(front->cache, attributes);
    return file;
}

static void confirm_creation(struct front *front, struct front_file *file)
{
    if (atomic_exchange(&file->just_created, false))
        kernel_cache_confirm_creation(front->cache, file->inode);
}

struct front_file *front_file_of(struct front *front, const struct fuse_file_info *info)
{
    struct front_file *file = GSIZE_TO_POINTER(info->fh);
    confirm_creation(front, file);
    return file;
}

struct reader {
    struct front_request *request;
    struct handle *handle;
};

static int read_byte(void *context, uint64_t offset, uint8_t *byte, size_t *got)
{
    const struct reader *reader = context;
    struct attributes attributes;
    return LAYER_CALL(reader->request, read, reader->handle, offset, 1, byte, got, &attributes);
}

int front_file_settle(struct front_request *request, struct front_file *file,
                      const struct attributes *attributes)
{
    struct reader reader = {request, file->handle};
    return file->readable ? kernel_pages_settle(request->front->cache, attributes, read_byte, &reader) : 0;
}

void front_file_release(struct front *front, struct call *call, struct front_file *file)
{
    confirm_creation(front, file);
    if (file->uses_pages)
        kernel_pages_close(front->cache, file->inode);
    locks_expect_release(front, file, RELEASE_DURATION_MS);
    front->layer->ops->release(front->layer, call, file->handle);
    locks_released(front, file);
    g_mutex_lock(&front->lock);
    g_queue_unlink(&front->files, &file->link);
    g_mutex_unlock(&front->lock);
    g_free(file);
}

static void on_open(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct front_request *request = request_of(fuse);
    struct handle *handle;
    struct attributes attributes;
    int code = LAYER_CALL(request, open, inode, info->flags, &handle, &attributes);
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    struct front_file *file = front_file_new(request->front, handle, &attributes, info);
    if (fuse_reply_open(fuse, info) != 0)
        front_file_release(request->front, &request->call, file);
}

static void on_read(fuse_req_t fuse, fuse_ino_t inode, size_t size, off_t offset, struct fuse_file_info *info)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct front_file *file = front_file_of(request->front, info);
    struct attributes attributes;
    size_t got;
    int code = size > FRONT_IO_MAX ? EINVAL
                                   : LAYER_CALL(request, read, file->handle, (uint64_t)offset, size,
                                                request->buffer, &got, &attributes);
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    kernel_pages_read(request->front->cache, &attributes);
    fuse_reply_buf(fuse, (const char *)request->buffer, got);
}

/* ---- Writing ---- */

/* Before a write to a cached handle, the kernel removes the capabilities itself. */
static unsigned privileges_cleared_by_write(const struct front_request *request,
                                            const struct front_file *file)
{
    const struct fuse_write_in *write = request->arguments;
    return (write->write_flags & FUSE_WRITE_KILL_SUIDGID ? PRIVILEGES_MODE : 0) |
           (file->direct ? PRIVILEGES_CAPABILITIES : 0);
}

static int fetch_and_clear_privileges(struct front_request *request, unsigned which)
{
    struct attributes attributes;
    int code = LAYER_CALL(request, get_attributes, request->inode, &attributes);
    return code != 0 ? code : clear_privileges(request, which, &attributes);
}

/* Privileges go before the data if we know of them, and otherwise as soon as the write shows them. */
static int write_unprivileged(struct front_request *request, struct front_file *file, uint64_t offset,
                              struct slice data, unsigned flags, struct written *written)
{
    unsigned which = privileges_cleared_by_write(request, file);
    bool clear_first = which != 0 && file->privileged;
    int code = clear_first ? fetch_and_clear_privileges(request, which) : 0;
    if (code == 0)
        code = LAYER_CALL(request, write, file->handle, offset, data, flags, written);
    if (code != 0)
        return code;
    file->privileged = has_privileges(&written->attributes);
    return clear_first ? 0 : clear_privileges(request, which, &written->attributes);
}

/* After a write through pages, the kernel sends an FSYNC of its own for O_SYNC and O_DSYNC. */
static unsigned write_flags_of(const struct front_file *file, const struct fuse_file_info *info)
{
    if (info->writepage)
        return 0;
    bool bypasses_pages = file->direct || (info->flags & O_DIRECT);
    return (info->flags & O_APPEND ? WRITE_APPEND : 0) |
           (bypasses_pages && (info->flags & O_DSYNC) ? WRITE_SYNC : 0);
}

static void drop_range(struct front_request *request, uint64_t offset, size_t size)
{
    fuse_lowlevel_notify_inval_inode(request->front->session, request->inode, (off_t)offset, (off_t)size);
}

static void on_write(fuse_req_t fuse, fuse_ino_t inode, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *info)
{
    struct front_request *request = request_of(fuse);
    struct kernel_cache *cache = request->front->cache;
    struct front_file *file = front_file_of(request->front, info);
    /* A direct write must follow what a mapping on this machine wrote, and show in that mapping at once.
     * A mapping's own write must drop nothing: that would wait for the very page being written. */
    bool direct = file->direct && !info->writepage;
    if (direct && kernel_pages_are_open(cache, inode))
        drop_range(request, (uint64_t)offset, size);
    struct written written;
    int code = write_unprivileged(request, file, (uint64_t)offset, slice_of(data, size),
                                  write_flags_of(file, info), &written);
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    if (kernel_pages_written(cache, &written.attributes, (uint64_t)offset + size) && direct)
        drop_range(request, written.offset, size);
    fuse_reply_write(fuse, size);
}

static void on_fallocate(fuse_req_t fuse, fuse_ino_t inode, int mode, off_t offset, off_t size,
                         struct fuse_file_info *info)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct front_file *file = front_file_of(request->front, info);
    struct attributes attributes;
    int code =
        LAYER_CALL(request, allocate, file->handle, mode, (uint64_t)offset, (uint64_t)size, &attributes);
    if (code == 0) {
        uint64_t end = mode & FALLOC_FL_KEEP_SIZE ? 0 : (uint64_t)offset + (uint64_t)size;
        kernel_pages_written(request->front->cache, &attributes, end);
        if (has_privileges(&attributes) && !caller_is_capable(request, CAP_FSETID))
            code = clear_privileges(request, PRIVILEGES_MODE, &attributes);
    }
    reply_status(request, code);
}

/* ---- The rest ---- */

static void on_lseek(fuse_req_t fuse, fuse_ino_t inode, off_t offset, int whence, struct fuse_file_info *info)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct handle *handle = front_file_of(request->front, info)->handle;
    uint64_t found;
    int code = offset < 0 ? ENXIO : LAYER_CALL(request, seek, handle, (uint64_t)offset, whence, &found);
    if (code == 0)
        fuse_reply_lseek(fuse, (off_t)found);
    else
        reply_status(request, code);
}

static void on_fsync(fuse_req_t fuse, fuse_ino_t inode, int data_only, struct fuse_file_info *info)
{
    (void)data_only;
    (void)info;
    struct front_request *request = request_of(fuse);
    reply_status(request, LAYER_CALL(request, sync, inode));
}

static void on_flush(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct front_file *file = front_file_of(request->front, info);
    int code = LAYER_CALL(request, flush, file->handle, info->lock_owner);
    locks_expect_release(request->front, file, RELEASE_DELAY_MS);
    reply_status(request, code);
}

static void on_release(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    front_file_release(request->front, &request->call, front_file_of(request->front, info));
    request_log_failure(request);
    fuse_reply_err(fuse, 0);
}

void file_operations_fill(struct fuse_lowlevel_ops *operations)
{
    operations->open = on_open;
    operations->read = on_read;
    operations->write = on_write;
    operations->fallocate = on_fallocate;
    operations->lseek = on_lseek;
    operations->fsync = on_fsync;
    operations->fsyncdir = on_fsync;
    operations->flush = on_flush;
    operations->release = on_release;
}
