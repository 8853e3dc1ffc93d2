/* fcntl, OFD and flock locks. */
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>

#include "base/clock.h"
#include "front/fuse_private.h"

/* ---- Locks that are about to go ----
 *
 * An flock or OFD lock goes with its file's RELEASE, which close(2) does not wait for. So a request that
 * meets a conflict waits for the files here that were closed a moment ago, and asks once more. */

static uint64_t begin_locking(struct front *front, struct front_file *file)
{
    g_mutex_lock(&front->lock);
    if (!file->locking_link.data) {
        file->locking_link.data = file;
        g_queue_push_tail_link(&front->locking_files, &file->locking_link);
    }
    uint64_t released = front->locking_files_released;
    g_mutex_unlock(&front->lock);
    return released;
}

void locks_expect_release(struct front *front, struct front_file *file, uint64_t patience_ms)
{
    g_mutex_lock(&front->lock);
    if (file->locking_link.data)
        file->closing_until_ms = clock_now_ms() + patience_ms;
    g_mutex_unlock(&front->lock);
}

void locks_released(struct front *front, struct front_file *file)
{
    g_mutex_lock(&front->lock);
    if (file->locking_link.data) {
        g_queue_unlink(&front->locking_files, &file->locking_link);
        front->locking_files_released++;
        g_cond_broadcast(&front->locking_file_released);
    }
    g_mutex_unlock(&front->lock);
}

static uint64_t closing_until_ms(const struct front *front, const struct front_file *asker)
{
    uint64_t until_ms = 0;
    for (const GList *link = front->locking_files.head; link; link = link->next) {
        const struct front_file *file = link->data;
        if (file != asker && file->inode == asker->inode)
            until_ms = MAX(until_ms, file->closing_until_ms);
    }
    return until_ms;
}

/* Returns true if any locks may have gone since begin_locking returned `released`. */
static bool wait_for_closed_files(struct front *front, const struct front_file *asker, uint64_t released)
{
    g_mutex_lock(&front->lock);
    uint64_t limit_ms = closing_until_ms(front, asker);
    for (;;) {
        uint64_t now_ms = clock_now_ms(), until_ms = MIN(limit_ms, closing_until_ms(front, asker));
        if (until_ms <= now_ms)
            break;
        g_cond_wait_until(&front->locking_file_released, &front->lock,
                          g_get_monotonic_time() + (gint64)(until_ms - now_ms) * G_TIME_SPAN_MILLISECOND);
    }
    bool any = front->locking_files_released != released;
    g_mutex_unlock(&front->lock);
    return any;
}

/* ---- Requests ---- */

struct waiter {
    struct handle *handle;
    struct file_lock lock;
};

static void wait_for_lock(struct front_request *request, void *context)
{
    g_autofree struct waiter *waiter = context;
    reply_status(request, LAYER_CALL(request, set_lock, waiter->handle, &waiter->lock, true));
}

static void set_lock(fuse_req_t fuse, const struct fuse_file_info *info, const struct file_lock *lock,
                     bool wait)
{
    struct front_request *request = request_of(fuse);
    struct front_file *file = front_file_of(request->front, info);
    uint64_t released = begin_locking(request->front, file);
    int code = LAYER_CALL(request, set_lock, file->handle, lock, false);
    if (code == EAGAIN && wait) {
        struct waiter *waiter = g_new(struct waiter, 1);
        *waiter = (struct waiter){file->handle, *lock};
        if (request_continue_aside(request, wait_for_lock, waiter))
            return;
        g_free(waiter);
        code = error_set(&request->call.error, ENOLCK, "no thread is left to wait for the lock");
    } else if (code == EAGAIN && wait_for_closed_files(request->front, file, released)) {
        code = LAYER_CALL(request, set_lock, file->handle, lock, false);
    }
    reply_status(request, code);
}

static struct file_lock range_lock_of(const struct fuse_file_info *info, const struct flock *range)
{
    return (struct file_lock){
        .kind = LOCK_KIND_RANGE,
        .type = range->l_type,
        .first = (uint64_t)range->l_start,
        .last = range->l_len == 0 ? INT64_MAX : (uint64_t)range->l_start + (uint64_t)range->l_len - 1,
        .owner = info->lock_owner,
        .pid = (uint32_t)range->l_pid,
    };
}

static void on_setlk(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info, struct flock *range,
                     int wait)
{
    (void)inode;
    struct file_lock lock = range_lock_of(info, range);
    set_lock(fuse, info, &lock, wait);
}

static void on_flock(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info, int operation)
{
    (void)inode;
    struct file_lock lock = {
        .kind = LOCK_KIND_FLOCK,
        .type = F_UNLCK,
        .last = INT64_MAX,
        .owner = info->lock_owner,
        .pid = (uint32_t)fuse_req_ctx(fuse)->pid,
    };
    if (operation & (LOCK_SH | LOCK_EX))
        lock.type = operation & LOCK_EX ? F_WRLCK : F_RDLCK;
    set_lock(fuse, info, &lock, !(operation & LOCK_NB));
}

static void on_getlk(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info, struct flock *range)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct front_file *file = front_file_of(request->front, info);
    uint64_t released = begin_locking(request->front, file);
    struct file_lock lock = range_lock_of(info, range);
    int code = LAYER_CALL(request, test_lock, file->handle, &lock);
    if (code == 0 && lock.type != F_UNLCK && wait_for_closed_files(request->front, file, released)) {
        lock = range_lock_of(info, range);
        code = LAYER_CALL(request, test_lock, file->handle, &lock);
    }
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    struct flock found = {
        .l_type = (short)lock.type,
        .l_start = (off_t)lock.first,
        .l_len = lock.last >= INT64_MAX ? 0 : (off_t)(lock.last - lock.first + 1),
        .l_pid = (pid_t)lock.pid,
    };
    fuse_reply_lock(fuse, &found);
}

void lock_operations_fill(struct fuse_lowlevel_ops *operations)
{
    operations->getlk = on_getlk;
    operations->setlk = on_setlk;
    operations->flock = on_flock;
}
