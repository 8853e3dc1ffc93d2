/* Mounting, agreeing on features with the kernel, and stopping. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "front/fuse_private.h"

/* FUSE_DIRECT_IO_ALLOW_MMAP, which is newer than Debian 12's headers, as a bit of `flags2`. */
enum { MAP_DIRECT_FLAG = 1 << (36 - 32) };
enum { READ_AHEAD_KIB = 4096, BACKGROUND_REQUESTS_MAX = 64, REPEATED_FAILURE_QUIET_MS = 10000 };

/* ---- Failures ---- */

/* When the cluster is away, thousands of requests fail for one reason. */
static bool repeats_last_failure(struct front *front, const char *text)
{
    uint64_t hash = slice_checksum(slice_of_text(text), 0), now_ms = clock_now_ms();
    g_mutex_lock(&front->lock);
    bool repeats =
        hash == front->last_failure_hash && now_ms < front->last_failure_ms + REPEATED_FAILURE_QUIET_MS;
    if (!repeats) {
        front->last_failure_hash = hash;
        front->last_failure_ms = now_ms;
    }
    g_mutex_unlock(&front->lock);
    return repeats;
}

void request_log_failure(struct front_request *request)
{
    const struct error *error = &request->call.error;
    if (error->code != 0 && !repeats_last_failure(request->front, error->text))
        log_write(error->code == EINTR ? LOG_LEVEL_DEBUG : LOG_LEVEL_ERROR, "%s of inode %" PRIu64 ": %s",
                  request_kind(request), request->inode, error->text);
}

void reply_status(struct front_request *request, int code)
{
    if (code != 0)
        request_log_failure(request);
    /* After an ENOSYS the kernel would never ask again, and would report every fsync as done. */
    fuse_reply_err(request->fuse, code == ENOSYS ? EOPNOTSUPP : code);
}

/* ---- Features ---- */

/* Left off: the write-back cache, which trusts its own idea of a size; ATOMIC_O_TRUNC, which truncates before
 * the kernel's last checks; and ASYNC_DIO, which could reorder the pieces of an append. */
static void on_init(void *context, struct fuse_conn_info *connection)
{
    struct front *front = context;
    const struct fuse_init_in *offer = request_of(NULL)->arguments;
    front->kernel_flags = offer->flags;
    front->maps_direct = (offer->flags & FUSE_INIT_EXT) && (offer->flags2 & MAP_DIRECT_FLAG);
    kernel_cache_set_can_expire(front->cache, connection->capable & FUSE_CAP_EXPIRE_ONLY);
    connection->want = FUSE_CAP_ASYNC_READ | FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS |
                       FUSE_CAP_DONT_MASK | FUSE_CAP_POSIX_ACL | FUSE_CAP_AUTO_INVAL_DATA |
                       FUSE_CAP_READDIRPLUS | FUSE_CAP_CACHE_SYMLINKS;
    connection->max_write = FRONT_IO_MAX;
    connection->max_background = BACKGROUND_REQUESTS_MAX;
}

static ssize_t read_device(int device, void *buffer, size_t size, void *context)
{
    (void)context;
    return read(device, buffer, size);
}

/* libfuse 3.14 cannot ask for parallel lookups, to map direct handles, or to clear setuid ourselves, which
 * spares a GETXATTR before every write. So these are added to its reply to INIT, the first thing that it
 * writes. */
static ssize_t write_device(int device, struct iovec *parts, int count, void *context)
{
    struct front *front = context;
    if (front->kernel_flags != 0 && count == 2) {
        struct fuse_init_out *reply = parts[1].iov_base;
        reply->flags |=
            front->kernel_flags & (FUSE_PARALLEL_DIROPS | FUSE_HANDLE_KILLPRIV_V2 | FUSE_INIT_EXT);
        reply->flags2 |= front->maps_direct ? MAP_DIRECT_FLAG : 0;
        front->kernel_flags = 0;
    }
    return writev(device, parts, count);
}

/* INIT can only lower the read-ahead, and only root can raise it. */
static void raise_read_ahead(dev_t device)
{
    g_autofree char *path =
        g_strdup_printf("/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    int setting = open(path, O_WRONLY | O_CLOEXEC);
    if (setting < 0 || dprintf(setting, "%d\n", READ_AHEAD_KIB) < 0)
        log_debug("leaving the read-ahead as it is: %s: %s", path, g_strerror(errno));
    if (setting >= 0)
        close(setting);
}

/* ---- Mounting ---- */

int front_check_device(struct error *error)
{
    int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device >= 0) {
        close(device);
        return 0;
    }
    int code = errno;
    if (code == EACCES || code == EPERM)
        return error_set(error, code,
                         "may not open /dev/fuse; have root run `chmod 666 /dev/fuse`, or give the "
                         "container that device");
    return error_set(error, code,
                     "cannot open /dev/fuse: %s; have root run `modprobe fuse`, or give the container that "
                     "device",
                     g_strerror(code));
}

static struct fuse_session *new_session(struct front *front)
{
    struct fuse_lowlevel_ops operations = {.init = on_init};
    attribute_operations_fill(&operations);
    name_operations_fill(&operations);
    file_operations_fill(&operations);
    lock_operations_fill(&operations);

    g_autofree char *source = g_strconcat("fsname=", front->options.name, NULL);
    char *options = NULL;
    fuse_opt_add_opt(&options, "default_permissions,subtype=shoal");
    fuse_opt_add_opt_escaped(&options, source);
    if (geteuid() == 0)
        fuse_opt_add_opt(&options, "allow_other,suid,dev");
    if (front->options.options)
        fuse_opt_add_opt(&options, front->options.options);
    struct fuse_args arguments = FUSE_ARGS_INIT(3, ((char *[]){"shoal", "-o", options, NULL}));
    struct fuse_session *session = fuse_session_new(&arguments, &operations, sizeof operations, front);
    fuse_opt_free_args(&arguments);
    free(options);
    return session;
}

/* libfuse and fusermount3 explain their failures only on standard error. */
static int mount_session(struct front *front, struct error *error)
{
    int complaints = memfd_create("complaints", MFD_CLOEXEC);
    if (complaints < 0)
        return error_from_errno(error, "making a file in memory");
    int standard_error = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    dup2(complaints, STDERR_FILENO);
    front->session = new_session(front);
    bool mounted = front->session && fuse_session_mount(front->session, front->options.mount_point) == 0;
    dup2(standard_error, STDERR_FILENO);
    close(standard_error);

    char text[sizeof error->text] = "";
    if (pread(complaints, text, sizeof text - 1, 0) <= 0)
        g_strlcpy(text, "libfuse gave no reason; is the package fuse3 installed?", sizeof text);
    close(complaints);
    return mounted ? 0 : error_set(error, EIO, "%s", g_strdelimit(g_strchomp(text), "\n", ' '));
}

static int start_serving(struct front *front, struct error *error)
{
    static const struct fuse_custom_io device_io = {.read = read_device, .writev = write_device};
    if (fuse_session_custom_io(front->session, &device_io, fuse_session_fd(front->session)) != 0)
        return error_set(error, ENOMEM, "out of memory");
    /* This asks the mount nothing. */
    struct statx root;
    if (statx(AT_FDCWD, front->options.mount_point, AT_STATX_DONT_SYNC, 0, &root) != 0)
        return error_from_errno(error, "finding the new mount");
    front->device = makedev(root.stx_dev_major, root.stx_dev_minor);
    front->cache = kernel_cache_new(front->session);
    front->layer->recall_context = front->cache;
    front->layer->on_recall = kernel_cache_recall;
    if (front_workers_start(front, error) != 0) {
        front->layer->on_recall = NULL;
        kernel_cache_stop(front->cache);
        return error->code;
    }
    raise_read_ahead(front->device);
    return 0;
}

int front_mount(const struct front_options *options, struct front **out, struct error *error)
{
    struct front *front = g_new0(struct front, 1);
    front->options = *options;
    front->layer = options->layer;
    if (mount_session(front, error) == 0 && start_serving(front, error) == 0) {
        *out = front;
        return 0;
    }
    if (front->session)
        fuse_session_unmount(front->session);
    front_free(front);
    return error->code;
}

dev_t front_device(const struct front *front)
{
    return front->device;
}

json_t *front_counters(struct front *front)
{
    json_t *counters = json_pack("{so}", "requests", front_workers_counters(front->workers));
    kernel_cache_add_counters(front->cache, counters);
    g_mutex_lock(&front->lock);
    json_object_set_new(counters, "open_files", json_integer(front->files.length));
    g_mutex_unlock(&front->lock);
    return counters;
}

/* ---- Stopping ---- */

/* Closes the device, which fails whatever still uses the mount. libfuse would also unmount the path, where
 * by now another file system may be, unless its device reports an error; so it gets a broken pipe. */
static void disconnect(struct front *front)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return;
    dup3(ends[1], fuse_session_fd(front->session), O_CLOEXEC);
    close(ends[0]);
    close(ends[1]);
    fuse_session_unmount(front->session);
}

void front_stop(struct front *front)
{
    kernel_pages_write_all(front->cache);
    front_workers_refuse(front->workers);
    kernel_cache_stop(front->cache);
    front_workers_stop(front->workers);
    disconnect(front);

    /* An unmount discards the releases that the kernel had queued, and it forgets nothing. */
    while (front->files.head)
        front_file_release(front, &(struct call){0}, front->files.head->data);
    g_autoptr(GArray) inodes = kernel_cache_forget_all(front->cache);
    for (unsigned i = 0; i < inodes->len; i++)
        front->layer->ops->forget(front->layer, g_array_index(inodes, uint64_t, i));
}

void front_free(struct front *front)
{
    if (front->session)
        fuse_session_destroy(front->session);
    if (front->cache)
        kernel_cache_free(front->cache);
    front_workers_free(front->workers);
    g_free(front);
}
