#include "fs/reaper.h"

#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/content.h"
#include "fs/worker.h"

enum {
    GATHER_MS = 10, /* Lets a burst of unlinks share one waking, and still be in the same write-back. */
    CHORES_AT_ONCE = 256,
    CHORES_MAX = 1 << 18, /* Any more are left to the sweep. */
    SWEEP_PAGE = 1024,
    ATTEMPTS_MAX = 4, /* Against a writer, who deletes garbage too. */
};

enum chore_kind {
    CHORE_INSPECT,       /* Find out what it needs. */
    CHORE_REAP_IF_ALONE, /* Otherwise after the grace. */
    CHORE_REAP,
    CHORE_DISPOSE, /* Of garbage. */
};

struct chore {
    uint64_t inode, due_ms;
    enum chore_kind kind;
};

struct adopted {
    uint64_t inode;
    bool forgotten; /* But still open. */
};

struct reaper {
    struct fs *fs;
    struct worker worker;
    GHashTable *adopted;
    GQueue prompt, graced; /* Of struct chore, each in the order that they are due. */
    size_t in_hand;        /* Chores that have left the queues and are not done. */
    uint64_t sweep_due_ms, swept_up_to;
};

/* ---- Transactions ---- */

struct reaping {
    uint64_t inode;
    bool orphan, has_garbage;
};

static int inspect(struct operation *operation, void *context)
{
    struct reaping *reaping = context;
    struct inode inode;
    int rc = inode_load_remains(operation, reaping->inode, &inode);
    reaping->orphan = rc == 0 && inode.attributes.links == 0;
    reaping->has_garbage = rc == 0 && inode.garbage.kind != EXTENT_NONE;
    return rc;
}

static int delete_if_present(struct transaction *transaction, uint64_t number, enum record_tag tag)
{
    GBytes *value;
    int rc = transaction_get(transaction, number, record_name(tag), &value);
    if (rc == 0)
        transaction_delete(transaction, number, record_name(tag));
    return rc == ENOENT ? 0 : rc;
}

static int delete_inode(struct operation *operation, const struct inode *inode)
{
    struct transaction *transaction = operation->transaction;
    uint64_t number = inode->attributes.inode;
    int rc = delete_if_present(transaction, number, TAG_LOCKS);
    if (rc == 0 && S_ISREG(inode->attributes.mode))
        rc = delete_if_present(transaction, number, TAG_SWEEPS);
    if (inode->attributes.has_xattrs)
        transaction_delete(transaction, number, record_name(TAG_XATTRS));
    if (S_ISLNK(inode->attributes.mode))
        transaction_delete(transaction, number, record_name(TAG_TARGET));
    transaction_delete(transaction, number, record_name(TAG_INODE));
    transaction_set_orphan(transaction, number, false);
    return rc;
}

/* One step: a large file takes several. With reaping->orphan the first makes all of its content garbage. */
static int reap(struct operation *operation, void *context)
{
    struct reaping *reaping = context;
    struct inode inode;
    reaping->has_garbage = false;
    int rc =
        operation->attempt > ATTEMPTS_MAX ? EAGAIN : inode_load_remains(operation, reaping->inode, &inode);
    if (rc != 0)
        return rc;
    g_auto(scoped_content) content = content_of(operation, &inode);
    if (reaping->orphan && inode.attributes.links == 0 && !inode.reaping) {
        transaction_require_unused(operation->transaction, reaping->inode);
        inode.reaping = true;
        rc = content_punch(&content, (struct span){0, FILE_SIZE_MAX});
    } else if (inode.garbage.kind == EXTENT_NONE) {
        return 0;
    }
    if (rc == 0)
        rc = content_finish(&content, DISPOSE_IN_BACKGROUND);
    if (rc != 0)
        return rc;
    operation->left_garbage = 0;
    reaping->has_garbage = inode.garbage.kind != EXTENT_NONE;
    if (inode.reaping && !reaping->has_garbage)
        return delete_inode(operation, &inode);
    inode_store(operation, &inode);
    return 0;
}

int reaper_finish(struct fs *fs, struct call *call, uint64_t inode)
{
    struct reaping reaping = {.inode = inode, .orphan = true};
    int rc;
    do {
        call->waiting_since_ms = 0;
        rc = operation_run(fs, call, TRANSACTION_WRITE, reap, &reaping);
    } while (rc == 0 && reaping.has_garbage && !call->interrupted);
    return rc;
}

/* ---- Chores. With the host's lock, unless they say otherwise. ---- */

static void add_chore(struct reaper *reaper, enum chore_kind kind, uint64_t inode)
{
    if (reaper->prompt.length + reaper->graced.length >= CHORES_MAX)
        return;
    struct chore *chore = g_new(struct chore, 1);
    *chore = (struct chore){.inode = inode, .kind = kind};
    if (kind == CHORE_REAP)
        chore->due_ms = host_now_ms(reaper->fs->host) + REAP_GRACE_MS;
    g_queue_push_tail(kind == CHORE_REAP ? &reaper->graced : &reaper->prompt, chore);
    worker_wake(&reaper->worker, kind == CHORE_REAP ? REAP_GRACE_MS : GATHER_MS);
}

static bool is_in_use(const struct reaper *reaper, uint64_t inode)
{
    return g_hash_table_contains(reaper->adopted, &inode) || g_hash_table_contains(reaper->fs->files, &inode);
}

/* Without the lock. Leaves in *reaping what the inode still needs. */
static int run_chore(struct fs *fs, struct call *call, enum chore_kind kind, struct reaping *reaping)
{
    if (kind == CHORE_INSPECT)
        return operation_run(fs, call, TRANSACTION_READ, inspect, reaping);
    reaping->orphan = kind != CHORE_DISPOSE;
    if (kind == CHORE_REAP_IF_ALONE && !table_is_alone_with(fs->options.table, reaping->inode))
        return 0;
    int rc = operation_run(fs, call, TRANSACTION_WRITE, reap, reaping);
    reaping->orphan = false;
    return rc;
}

/* Whatever fails here stays on the list of orphans, for its last closer or a sweep. */
static bool do_chore(struct reaper *reaper, struct call *call, const struct chore *chore)
{
    struct fs *fs = reaper->fs;
    if ((chore->kind == CHORE_REAP || chore->kind == CHORE_REAP_IF_ALONE) && is_in_use(reaper, chore->inode))
        return true;
    struct reaping reaping = {.inode = chore->inode};
    call->waiting_since_ms = 0;
    call->error.code = 0;
    host_unlock(fs->host);
    int rc = run_chore(fs, call, chore->kind, &reaping);
    host_lock(fs->host);
    if (rc == 0 && reaping.has_garbage)
        add_chore(reaper, CHORE_DISPOSE, chore->inode);
    if (rc == 0 && reaping.orphan && !is_in_use(reaper, chore->inode))
        add_chore(reaper, CHORE_REAP, chore->inode);
    if (rc == EIO)
        log_warning("delete inode %" PRIu64 ": %s", chore->inode, call->error.text);
    return rc != EINTR && rc != ETIMEDOUT;
}

static size_t take_due(GQueue *queue, uint64_t now_ms, struct chore *chores, size_t limit)
{
    size_t count = 0;
    while (count < limit && queue->head && ((struct chore *)queue->head->data)->due_ms <= now_ms) {
        g_autofree struct chore *chore = g_queue_pop_head(queue);
        chores[count++] = *chore;
    }
    return count;
}

static void prefetch(struct fs *fs, const struct chore *chores, size_t count, enum chore_kind kind,
                     unsigned flags)
{
    uint64_t inodes[CHORES_AT_ONCE];
    size_t wanted = 0;
    for (size_t i = 0; i < count; i++)
        if (chores[i].kind == kind)
            inodes[wanted++] = chores[i].inode;
    if (wanted > 1) {
        host_unlock(fs->host);
        table_prefetch(fs->options.table, inodes, wanted, flags);
        host_lock(fs->host);
    }
}

static void sweep(struct reaper *reaper, struct call *call)
{
    struct fs *fs = reaper->fs;
    g_autoptr(GArray) orphans = g_array_new(false, false, sizeof(uint64_t));
    uint64_t after = reaper->swept_up_to;
    host_unlock(fs->host);
    int rc = table_list_orphans(fs->options.table, call, after, SWEEP_PAGE, orphans);
    host_lock(fs->host);
    for (size_t i = 0; rc == 0 && i < orphans->len; i++)
        add_chore(reaper, CHORE_INSPECT, g_array_index(orphans, uint64_t, i));
    bool more = rc == 0 && orphans->len == SWEEP_PAGE;
    reaper->swept_up_to = more ? g_array_index(orphans, uint64_t, orphans->len - 1) : 0;
    uint64_t pause_ms = more ? 0 : SWEEP_EVERY_MS / 2 + host_random(fs->host) % SWEEP_EVERY_MS;
    reaper->sweep_due_ms = host_now_ms(fs->host) + pause_ms;
}

static void step(void *context, struct call *call)
{
    struct reaper *reaper = context;
    struct fs *fs = reaper->fs;
    struct chore chores[CHORES_AT_ONCE];
    uint64_t now_ms = host_now_ms(fs->host);
    size_t count = take_due(&reaper->graced, now_ms, chores, CHORES_AT_ONCE / 2);
    count += take_due(&reaper->prompt, now_ms, chores + count, CHORES_AT_ONCE - count);
    reaper->in_hand = count;
    prefetch(fs, chores, count, CHORE_INSPECT, 0);
    prefetch(fs, chores, count, CHORE_REAP, TABLE_PREFETCH_EXCLUSIVE);
    for (size_t i = 0; i < count && !call->interrupted && do_chore(reaper, call, &chores[i]); i++)
        worker_note_progress(&reaper->worker);
    reaper->in_hand = 0;
    if (count == 0 && now_ms >= reaper->sweep_due_ms)
        sweep(reaper, call);

    const struct chore *next = g_queue_peek_head(reaper->prompt.head ? &reaper->prompt : &reaper->graced);
    uint64_t due_ms = next ? MIN(next->due_ms, reaper->sweep_due_ms) : reaper->sweep_due_ms;
    now_ms = host_now_ms(fs->host);
    worker_wake(&reaper->worker, due_ms > now_ms ? due_ms - now_ms : 0);
}

/* ---- The interface ---- */

struct reaper *reaper_new(struct fs *fs)
{
    struct reaper *reaper = g_new0(struct reaper, 1);
    reaper->fs = fs;
    reaper->adopted = id_table_new(g_free);
    worker_start(&reaper->worker, fs->host, step, reaper);
    host_lock(fs->host);
    reaper->sweep_due_ms = host_now_ms(fs->host) + SWEEP_FIRST_MS;
    worker_wake(&reaper->worker, SWEEP_FIRST_MS);
    host_unlock(fs->host);
    return reaper;
}

void reaper_free(struct reaper *reaper)
{
    worker_stop(&reaper->worker);
    g_queue_clear_full(&reaper->prompt, g_free);
    g_queue_clear_full(&reaper->graced, g_free);
    g_hash_table_unref(reaper->adopted);
    g_free(reaper);
}

static bool has_chores(void *context)
{
    const struct reaper *reaper = context;
    return reaper->prompt.length + reaper->graced.length + reaper->in_hand > 0;
}

int reaper_drain(struct reaper *reaper, struct call *call)
{
    host_lock(reaper->fs->host);
    int rc = worker_drain(&reaper->worker, call, has_chores, STALL_BRIEF_MS);
    host_unlock(reaper->fs->host);
    return rc;
}

void reaper_adopt(struct reaper *reaper, uint64_t inode)
{
    struct adopted *adopted = g_new0(struct adopted, 1);
    adopted->inode = inode;
    host_lock(reaper->fs->host);
    g_hash_table_replace(reaper->adopted, &adopted->inode, adopted);
    host_unlock(reaper->fs->host);
}

static void let_go(struct reaper *reaper, uint64_t inode)
{
    g_hash_table_remove(reaper->adopted, &inode);
    add_chore(reaper, CHORE_REAP_IF_ALONE, inode);
}

void reaper_forget(struct reaper *reaper, uint64_t inode)
{
    host_lock(reaper->fs->host);
    struct adopted *adopted = g_hash_table_lookup(reaper->adopted, &inode);
    if (adopted && g_hash_table_contains(reaper->fs->files, &inode))
        adopted->forgotten = true;
    else if (adopted)
        let_go(reaper, inode);
    host_unlock(reaper->fs->host);
}

void reaper_inspect(struct reaper *reaper, uint64_t inode)
{
    host_lock(reaper->fs->host);
    add_chore(reaper, CHORE_INSPECT, inode);
    host_unlock(reaper->fs->host);
}

void reaper_closed(struct reaper *reaper, uint64_t inode, bool may_be_orphan)
{
    const struct adopted *adopted = g_hash_table_lookup(reaper->adopted, &inode);
    if (adopted && adopted->forgotten)
        let_go(reaper, inode);
    else if (!adopted && may_be_orphan)
        add_chore(reaper, CHORE_INSPECT, inode);
}
