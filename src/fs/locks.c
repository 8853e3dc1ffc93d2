#include "fs/locks.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "fs/calls.h"
#include "fs/lock_list.h"
#include "fs/worker.h"
#include "proto/fs.pb-c.h"

enum { BACKOFF_FIRST_MS = 2, BACKOFF_MAX_MS = 250, INTERRUPT_POLL_MS = 20, UNLOCK_RETRY_MS = 500 };

/* An owner that took locks through a handle. */
struct holder {
    struct lock everything; /* The F_UNLCK that would drop them. */
    struct open_handle *handle;
};

struct unlocker {
    struct fs *fs;
    struct worker worker;
    GQueue files; /* Of struct open_file. */
};

/* ---- The record ---- */

static int load_locks(struct operation *operation, uint64_t inode, GArray *list)
{
    g_autoptr(unpacked) message = NULL;
    int rc = record_load(operation, inode, record_name(TAG_LOCKS), &disk__file_locks__descriptor, &message);
    if (rc != 0)
        return rc == ENOENT ? 0 : rc;
    const Disk__FileLocks *record = message;
    for (size_t i = 0; i < record->n_locks; i++) {
        const Disk__FileLock *stored = record->locks[i];
        struct lock lock = {stored->client,
                            {.kind = stored->flock ? LOCK_KIND_FLOCK : LOCK_KIND_RANGE,
                             .type = stored->exclusive ? F_WRLCK : F_RDLCK,
                             .first = stored->first,
                             .last = stored->last,
                             .owner = stored->owner,
                             .pid = stored->pid}};
        g_array_append_val(list, lock);
    }
    return 0;
}

static void store_locks(struct operation *operation, uint64_t inode, const GArray *list)
{
    g_autofree Disk__FileLock *items = g_new(Disk__FileLock, list->len);
    g_autofree Disk__FileLock **pointers = g_new(Disk__FileLock *, list->len);
    for (size_t i = 0; i < list->len; i++) {
        const struct lock *lock = &g_array_index(list, struct lock, i);
        pointers[i] = &items[i];
        disk__file_lock__init(&items[i]);
        items[i].client = lock->client;
        items[i].owner = lock->range.owner;
        items[i].flock = lock->range.kind == LOCK_KIND_FLOCK;
        items[i].exclusive = lock->range.type == F_WRLCK;
        items[i].first = lock->range.first;
        items[i].last = lock->range.last;
        items[i].pid = lock->range.pid;
    }
    Disk__FileLocks record = DISK__FILE_LOCKS__INIT;
    record.n_locks = list->len;
    record.locks = pointers;
    record_store(operation, inode, record_name(TAG_LOCKS), &record);
}

/* ---- What this mount holds. All with the host's lock. ---- */

static struct lock everything_of(struct lock lock)
{
    lock.range.type = F_UNLCK;
    lock.range.first = 0;
    lock.range.last = UINT64_MAX;
    return lock;
}

static struct holder *holder_at(const struct open_file *file, size_t index)
{
    return &g_array_index(file->holders, struct holder, index);
}

static void forget_idle_holders(struct open_file *file)
{
    for (unsigned i = file->holders->len; i-- > 0;) {
        struct open_handle *handle = holder_at(file, i)->handle;
        if (lock_list_has_owner(file->held, &holder_at(file, i)->everything))
            continue;
        g_array_remove_index_fast(file->holders, i);
        bool locking = false;
        for (size_t j = 0; j < file->holders->len; j++)
            locking |= holder_at(file, j)->handle == handle;
        handle->locking = locking;
    }
}

static void remember_grant(struct open_handle *handle, const struct lock *lock)
{
    struct open_file *file = handle->file;
    lock_list_apply(file->held, lock);
    file->grants++;
    handle->locking = true;
    for (size_t i = 0; i < file->holders->len; i++)
        if (holder_at(file, i)->handle == handle && lock_same_owner(&holder_at(file, i)->everything, lock))
            return;
    struct holder holder = {everything_of(*lock), handle};
    g_array_append_val(file->holders, holder);
}

/* Returns whether the record must now be told. */
static bool give_up(struct open_file *file, const struct lock *lock)
{
    if (!file->held || !lock_list_weaken(file->held, lock))
        return false;
    file->untold = true;
    forget_idle_holders(file);
    return true;
}

static void notice_losses(struct open_file *file, const GArray *recorded)
{
    for (size_t i = 0; file->held && i < file->held->len;) {
        const struct lock *held = &g_array_index(file->held, struct lock, i++);
        if (lock_list_covers(recorded, held))
            continue;
        struct lock everything = everything_of(*held);
        for (size_t j = 0; j < file->holders->len; j++)
            if (lock_same_owner(&holder_at(file, j)->everything, &everything))
                holder_at(file, j)->handle->lost = true;
        give_up(file, &everything);
        i = 0;
    }
}

void locks_wake_waiters(struct fs *fs, struct open_file *file)
{
    file->wakeups++;
    condition_wake_all(fs->host, &file->locks_changed);
}

/* ---- Transactions ---- */

/* Gives the other clients' locks from the record, and this mount's from its memory. */
static int load_current(struct operation *operation, struct open_file *file, GArray *list)
{
    struct host *host = operation->fs->host;
    host_lock(host);
    uint64_t grants = file->grants;
    host_unlock(host);
    int rc = load_locks(operation, file->inode, list);
    if (rc != 0)
        return rc;

    host_lock(host);
    /* A lock granted while the record was being read would seem to be missing from it. */
    rc = file->grants == grants ? 0 : TRANSACTION_AGAIN;
    if (rc == 0)
        notice_losses(file, list);
    lock_list_remove_client(list, host_id(host));
    if (file->held)
        g_array_append_vals(list, file->held->data, file->held->len);
    host_unlock(host);
    return rc;
}

static int check_not_lost(struct call *call, const struct open_handle *handle)
{
    if (!handle->lost)
        return 0;
    return error_set(&call->error, EIO,
                     "a lock on inode %" PRIu64 " was lost while this mount was out of touch",
                     handle->handle.inode);
}

int locks_fence(struct operation *operation, struct open_handle *handle)
{
    int rc = 0;
    if (handle->locking && !handle->lost) {
        g_autoptr(GArray) list = lock_list_new();
        rc = load_current(operation, handle->file, list);
    }
    return rc == 0 ? check_not_lost(operation->call, handle) : rc;
}

struct locking {
    struct open_file *file;
    struct open_handle *handle; /* NULL when the record is only to be brought up to date. */
    struct lock wanted, conflict;
    bool staged; /* An attempt got as far as changing the record. */
};

/* EAGAIN if a live client's lock is in the way. Dead clients that were in the way leave the list. */
static int clear_way(struct operation *operation, struct locking *locking, GArray *list)
{
    struct fs *fs = operation->fs;
    for (const struct lock *other; (other = lock_list_find_conflict(list, &locking->wanted));) {
        bool alive = true;
        int rc = 0;
        if (other->client != locking->wanted.client)
            rc = table_client_is_alive(fs->options.table, operation->call, locking->file->inode,
                                       other->client, &alive);
        if (rc != 0)
            return rc;
        if (alive) {
            locking->conflict = *other;
            return EAGAIN;
        }
        lock_list_remove_client(list, other->client);
    }
    return 0;
}

static int probe(struct operation *operation, void *context)
{
    struct locking *locking = context;
    g_autoptr(GArray) list = lock_list_new();
    int rc = load_current(operation, locking->file, list);
    /* Asking this has the table tell of a recall, which wakes the waiters. */
    transaction_valid_until(operation->transaction, locking->file->inode);
    return rc == 0 ? clear_way(operation, locking, list) : rc;
}

/* The record stays even when it is empty: a change that timed out and arrives late then finds it altered. */
static int change_record(struct operation *operation, void *context)
{
    struct locking *locking = context;
    struct inode inode;
    g_autoptr(GArray) list = lock_list_new();
    int rc = load_current(operation, locking->file, list);
    if (rc == 0)
        rc = inode_load(operation, locking->file->inode, &inode);
    if (rc == 0 && locking->handle)
        rc = check_not_lost(operation->call, locking->handle);
    if (rc == 0 && locking->handle)
        rc = clear_way(operation, locking, list);
    if (rc != 0)
        return rc;
    if (locking->handle)
        lock_list_apply(list, &locking->wanted);
    if (list->len > (locking->handle ? FILE_LOCKS_MAX : 4 * FILE_LOCKS_MAX))
        return ENOLCK;
    store_locks(operation, locking->file->inode, list);
    locking->staged = true;
    return 0;
}

/* With the host's lock, which it gives up meanwhile. */
static int take_turn_and_change(struct fs *fs, struct call *call, struct locking *locking)
{
    struct open_file *file = locking->file;
    int rc = 0;
    while (rc == 0 && file->changing)
        rc = condition_wait_call(fs->host, &file->locks_changed, call, STALL_LONG_MS);
    if (rc != 0 || (!locking->handle && !file->untold))
        return rc;

    bool untold = file->untold;
    file->changing = true;
    file->untold = locking->staged = false;
    host_unlock(fs->host);
    rc = operation_run(fs, call, TRANSACTION_WRITE, change_record, locking);
    host_lock(fs->host);
    file->changing = false;

    if (rc == 0 && locking->handle)
        remember_grant(locking->handle, &locking->wanted);
    /* ESTALE means that the record has gone with its inode. */
    if (rc != 0 && rc != ESTALE && (untold || locking->staged))
        file->untold = true;
    if (rc == 0 && untold)
        file->wakeups++;
    condition_wake_all(fs->host, &file->locks_changed);
    return rc;
}

/* With the host's lock, from a caller that has a use of the file. */
static void retry_if_untold(struct fs *fs, struct open_file *file)
{
    if (!file->untold || file->retry_queued)
        return;
    file->retry_queued = true;
    file->uses++;
    g_queue_push_tail(&fs->unlocker->files, file);
    worker_wake(&fs->unlocker->worker, 0);
}

/* With the host's lock. For its user an unlock cannot fail, so it waits for the cluster only as long as an
 * interrupted call would, and not at all while earlier ones are waiting. */
static void tell_record(struct fs *fs, struct open_file *file)
{
    struct call brief = {.interrupted = true};
    if (fs->unlocker->files.length == 0)
        take_turn_and_change(fs, &brief, &(struct locking){.file = file});
    retry_if_untold(fs, file);
}

/* ---- The calls ---- */

static int prepare(struct fs *fs, struct handle *handle, const struct file_lock *lock,
                   struct locking *locking)
{
    *locking = (struct locking){
        .file = handle_of(handle)->file, .handle = handle_of(handle), .wanted = {host_id(fs->host), *lock}};
    if (lock->kind == LOCK_KIND_FLOCK) {
        locking->wanted.range.first = 0;
        locking->wanted.range.last = INT64_MAX;
    }
    bool known = lock->type == F_RDLCK || lock->type == F_WRLCK || lock->type == F_UNLCK;
    return known && locking->wanted.range.first <= locking->wanted.range.last ? 0 : EINVAL;
}

int fs_test_lock(struct layer *layer, struct call *call, struct handle *handle, struct file_lock *lock)
{
    struct locking locking;
    int rc = prepare(fs_of(layer), handle, lock, &locking);
    if (rc == 0)
        rc = operation_run(fs_of(layer), call, TRANSACTION_READ, probe, &locking);
    if (rc == 0)
        lock->type = F_UNLCK;
    if (rc != EAGAIN)
        return rc;
    *lock = locking.conflict.range;
    if (locking.conflict.client != locking.wanted.client)
        lock->pid = 0;
    return 0;
}

/* With the host's lock. */
static int try_lock(struct fs *fs, struct call *call, struct locking *locking)
{
    struct open_file *file = locking->file;
    give_up(file, &locking->wanted);
    int rc = take_turn_and_change(fs, call, locking);
    /* A flock that cannot be converted is dropped, as on Linux, or two sharers would wait for each other. */
    struct lock everything = everything_of(locking->wanted);
    if (rc == EAGAIN && everything.range.kind == LOCK_KIND_FLOCK && give_up(file, &everything))
        tell_record(fs, file);
    retry_if_untold(fs, file);
    return rc;
}

/* With the host's lock. Ends early if there has been a wakeup since `wakeups` was read. */
static int pause_for(struct fs *fs, struct call *call, struct open_file *file, uint64_t wakeups,
                     uint64_t backoff_ms)
{
    uint64_t until_ms = host_now_ms(fs->host) + backoff_ms / 2 + host_random(fs->host) % backoff_ms;
    while (!call->interrupted && file->wakeups == wakeups) {
        uint64_t now_ms = host_now_ms(fs->host);
        if (now_ms >= until_ms)
            break;
        condition_wait(fs->host, &file->locks_changed, MIN(until_ms - now_ms, INTERRUPT_POLL_MS));
    }
    /* Waiting for a holder is not waiting for the cluster. */
    call->waiting_since_ms = 0;
    return call->interrupted ? EINTR : 0;
}

/* With the host's lock. A waiter only reads until the way is clear, so as to disturb the holder less. */
static int acquire(struct fs *fs, struct call *call, struct locking *locking, bool wait)
{
    struct open_file *file = locking->file;
    if (!file->held) {
        file->held = lock_list_new();
        file->holders = g_array_new(false, false, sizeof(struct holder));
    }
    uint64_t wakeups = file->wakeups;
    int rc = try_lock(fs, call, locking);
    for (uint64_t backoff_ms = BACKOFF_FIRST_MS; rc == EAGAIN && wait;
         backoff_ms = MIN(2 * backoff_ms, BACKOFF_MAX_MS)) {
        rc = pause_for(fs, call, file, wakeups, backoff_ms);
        if (rc != 0)
            break;
        wakeups = file->wakeups;
        host_unlock(fs->host);
        rc = operation_run(fs, call, TRANSACTION_READ, probe, locking);
        host_lock(fs->host);
        if (rc == 0)
            rc = try_lock(fs, call, locking);
    }
    return rc;
}

int fs_set_lock(struct layer *layer, struct call *call, struct handle *handle, const struct file_lock *lock,
                bool wait)
{
    struct fs *fs = fs_of(layer);
    struct locking locking;
    int rc = prepare(fs, handle, lock, &locking);
    if (rc != 0)
        return rc;
    struct open_file *file = locking.file;
    host_lock(fs->host);
    /* Weakening the middle of a lock makes more locks. */
    bool crowded = file->held && file->held->len >= 2 * FILE_LOCKS_MAX && locking.wanted.range.first > 0;
    if (crowded)
        rc = ENOLCK;
    else if (lock->type != F_UNLCK)
        rc = acquire(fs, call, &locking, wait);
    else if (give_up(file, &locking.wanted))
        tell_record(fs, file);
    host_unlock(fs->host);
    return rc;
}

void locks_drop_owner(struct fs *fs, struct open_handle *handle, uint64_t owner)
{
    struct lock everything =
        everything_of((struct lock){host_id(fs->host), {.kind = LOCK_KIND_RANGE, .owner = owner}});
    host_lock(fs->host);
    if (give_up(handle->file, &everything))
        tell_record(fs, handle->file);
    host_unlock(fs->host);
}

/* Takes one of the handle's holders off the file's list. */
static bool take_holder(struct open_handle *handle, struct lock *everything)
{
    struct open_file *file = handle->file;
    for (unsigned i = 0; file->holders && i < file->holders->len; i++) {
        if (holder_at(file, i)->handle == handle) {
            *everything = holder_at(file, i)->everything;
            g_array_remove_index_fast(file->holders, i);
            return true;
        }
    }
    return false;
}

void locks_drop_handle(struct fs *fs, struct open_handle *handle)
{
    struct open_file *file = handle->file;
    host_lock(fs->host);
    for (struct lock everything; take_holder(handle, &everything);) {
        bool shared = false;
        for (size_t i = 0; i < file->holders->len; i++)
            shared |= lock_same_owner(&holder_at(file, i)->everything, &everything);
        if (!shared)
            give_up(file, &everything);
    }
    if (file->untold && !file->retry_queued)
        tell_record(fs, file);
    host_unlock(fs->host);
}

/* ---- The unlocker ---- */

static void retry_unlock(void *context, struct call *call)
{
    struct unlocker *unlocker = context;
    struct fs *fs = unlocker->fs;
    struct open_file *file = g_queue_peek_head(&unlocker->files);
    if (!file)
        return;
    take_turn_and_change(fs, call, &(struct locking){.file = file});
    bool told = !file->untold && !file->changing;
    g_queue_pop_head(&unlocker->files);
    if (told) {
        worker_note_progress(&unlocker->worker);
        file->retry_queued = false;
        open_file_release(fs, file);
    } else {
        g_queue_push_tail(&unlocker->files, file);
    }
    if (unlocker->files.length > 0)
        worker_wake(&unlocker->worker, told ? 0 : UNLOCK_RETRY_MS);
}

struct unlocker *unlocker_new(struct fs *fs)
{
    struct unlocker *unlocker = g_new0(struct unlocker, 1);
    unlocker->fs = fs;
    worker_start(&unlocker->worker, fs->host, retry_unlock, unlocker);
    return unlocker;
}

void unlocker_free(struct unlocker *unlocker)
{
    worker_stop(&unlocker->worker);
    g_queue_clear(&unlocker->files);
    g_free(unlocker);
}

static bool has_files(void *context)
{
    return ((struct unlocker *)context)->files.length > 0;
}

int unlocker_drain(struct unlocker *unlocker, struct call *call)
{
    host_lock(unlocker->fs->host);
    int rc = worker_drain(&unlocker->worker, call, has_files, STALL_BRIEF_MS);
    host_unlock(unlocker->fs->host);
    return rc;
}
