/* Takes back what the kernel has cached. One thread, the revoker, does what cannot block and answers the
 * recalls. Helpers do what can, and may outlast the recall that they work for. */
#include <errno.h>

#include "base/clock.h"
#include "front/fuse_cache_private.h"

enum {
    HELPERS_MAX = 64,
    /* Each recall of a directory with live entries can stall for a second, so they must be rare. */
    UNCACHED_AFTER_RECALL_MS = 3000,
    /* Starting a drop makes the kernel discard the replies in flight. This wait lets it start before the
     * other mount's change, and so before any request that has to see that change. */
    DROP_PATIENCE_MS = 20,
    RETRY_MS = 1,
    SWEEP_MS = ENTRY_TIMEOUT_MAX_MS + MARGIN_MS,
};

/* Counted by reference, between the revoker and a helper. Its last part is under the cache's lock. */
struct revocation {
    uint64_t inode;
    struct recall *recall; /* NULL when nobody waits for it. */
    bool entries, pages;
    uint64_t created_in;  /* The parent, if the kernel may not have applied the CREATE. */
    uint64_t deadline_ms; /* From then on the helper is not waited for. */

    enum { STAGE_ATTRIBUTES, STAGE_BEFORE_HELP, STAGE_HELPING, STAGE_DONE } stage;
    uint64_t help_after_ms, due_ms;
};

static int invalidate_attributes(struct kernel_cache *cache, uint64_t inode)
{
    return -fuse_lowlevel_notify_inval_inode(cache->session, inode, -1, 0);
}

static void expire_entry(struct kernel_cache *cache, uint64_t parent, const char *name)
{
    fuse_lowlevel_notify_expire_entry(cache->session, parent, name, strlen(name),
                                      cache->can_expire ? FUSE_LL_EXPIRE_ONLY : 0);
}

/* ---- Helpers ---- */

static GString *copy_names(const struct directory *directory)
{
    GString *names = g_string_new(NULL);
    if (directory->older_names)
        g_string_append_len(names, directory->older_names->str, (gssize)directory->older_names->len);
    if (directory->names)
        g_string_append_len(names, directory->names->str, (gssize)directory->names->len);
    return names;
}

/* The names stay on record until they are expired, so that a second recall waits for them too. A rename
 * that held the directory's lock may have added one meanwhile. */
static void expire_entries(struct kernel_cache *cache, const struct revocation *revocation)
{
    g_mutex_lock(&cache->lock);
    struct directory *directory = g_hash_table_lookup(cache->directories, &revocation->inode);
    while (directory && !cache->stopping && clock_now_ms() < revocation->deadline_ms) {
        uint64_t additions = directory->additions;
        bool all_applied = directory->expire_after_ms <= clock_now_ms();
        g_autoptr(GString) names = copy_names(directory);
        g_mutex_unlock(&cache->lock);
        for (size_t at = 0; at < names->len; at += strlen(names->str + at) + 1)
            expire_entry(cache, revocation->inode, names->str + at);
        g_mutex_lock(&cache->lock);
        directory = g_hash_table_lookup(cache->directories, &revocation->inode);
        if (directory && directory->additions == additions) {
            if (all_applied)
                directory_clear(cache, directory);
            break;
        }
    }
    g_mutex_unlock(&cache->lock);
}

static void help(gpointer data, gpointer context)
{
    struct revocation *revocation = data;
    struct kernel_cache *cache = context;
    if (revocation->created_in != 0) {
        /* No entry has this name. Looking for it waits for the parent's lock, and so for the CREATE. */
        expire_entry(cache, revocation->created_in, "/");
        invalidate_attributes(cache, revocation->inode);
    }
    if (revocation->entries)
        expire_entries(cache, revocation);
    if (revocation->pages)
        kernel_pages_drop(cache, revocation->inode);

    g_mutex_lock(&cache->lock);
    revocation->stage = STAGE_DONE;
    revocation->due_ms = 0;
    g_cond_signal(&cache->revocation_due);
    g_mutex_unlock(&cache->lock);
    g_atomic_rc_box_release(revocation);
}

/* ---- The revoker. It holds the lock, except where it calls out. ---- */

static void revoke_attributes(struct kernel_cache *cache, struct revocation *revocation)
{
    g_mutex_unlock(&cache->lock);
    int code = invalidate_attributes(cache, revocation->inode);
    g_mutex_lock(&cache->lock);
    /* The kernel is about to make the inode from our reply, or to tell us that it has forgotten it. */
    uint64_t now_ms = clock_now_ms();
    if (code == ENOENT && inode_map_get(cache->inodes, revocation->inode) != 0 &&
        now_ms < cache->attributes_until_ms)
        revocation->due_ms = now_ms + RETRY_MS;
    else
        revocation->stage = STAGE_BEFORE_HELP;
}

static bool needs_help(const struct revocation *revocation)
{
    return revocation->entries || revocation->pages || revocation->created_in != 0;
}

static void start_help(struct kernel_cache *cache, struct revocation *revocation, uint64_t now_ms)
{
    if (!needs_help(revocation)) {
        revocation->stage = STAGE_DONE;
    } else if (now_ms < revocation->help_after_ms) {
        revocation->due_ms = revocation->help_after_ms;
    } else {
        revocation->stage = STAGE_HELPING;
        if (revocation->pages)
            revocation->deadline_ms = MAX(revocation->deadline_ms, now_ms + DROP_PATIENCE_MS);
        revocation->due_ms = revocation->deadline_ms;
        g_thread_pool_push(cache->helpers, g_atomic_rc_box_acquire(revocation), NULL);
    }
}

static void finish(struct kernel_cache *cache, struct revocation *revocation)
{
    inode_map_set(cache->revoking, revocation->inode, inode_map_get(cache->revoking, revocation->inode) - 1);
    cache->recalls_timed_out += revocation->stage == STAGE_HELPING;
    g_mutex_unlock(&cache->lock);
    if (revocation->recall)
        revocation->recall->done(revocation->recall);
    g_atomic_rc_box_release(revocation);
    g_mutex_lock(&cache->lock);
}

/* Returns true when the recall can be answered. */
static bool advance(struct kernel_cache *cache, struct revocation *revocation)
{
    if (revocation->stage == STAGE_HELPING)
        return true;
    if (revocation->stage == STAGE_ATTRIBUTES)
        revoke_attributes(cache, revocation);
    if (revocation->stage == STAGE_BEFORE_HELP)
        start_help(cache, revocation, clock_now_ms());
    return revocation->stage == STAGE_DONE;
}

/* Others only append to the queue, so our place in it survives giving up the lock. */
static void advance_all(struct kernel_cache *cache)
{
    for (GList *link = cache->revocations.head, *next; link; link = next) {
        struct revocation *revocation = link->data;
        bool ended = cache->stopping || (revocation->due_ms <= clock_now_ms() && advance(cache, revocation));
        next = link->next;
        if (ended) {
            g_queue_delete_link(&cache->revocations, link);
            finish(cache, revocation);
        }
    }
}

static void wait_until_due(struct kernel_cache *cache, uint64_t due_ms)
{
    for (GList *link = cache->revocations.head; link; link = link->next)
        due_ms = MIN(due_ms, ((struct revocation *)link->data)->due_ms);
    uint64_t now_ms = clock_now_ms();
    if (due_ms > now_ms && !cache->stopping)
        g_cond_wait_until(&cache->revocation_due, &cache->lock,
                          g_get_monotonic_time() + (gint64)(due_ms - now_ms) * G_TIME_SPAN_MILLISECOND);
}

static gpointer run_revoker(gpointer context)
{
    struct kernel_cache *cache = context;
    uint64_t sweep_ms = 0;
    g_mutex_lock(&cache->lock);
    while (!cache->stopping || cache->revocations.length > 0) {
        advance_all(cache);
        uint64_t now_ms = clock_now_ms();
        if (now_ms >= sweep_ms) {
            directories_sweep(cache, now_ms);
            sweep_ms = now_ms + SWEEP_MS;
        }
        wait_until_due(cache, sweep_ms);
    }
    g_mutex_unlock(&cache->lock);
    return NULL;
}

void revoker_start(struct kernel_cache *cache)
{
    cache->helpers = g_thread_pool_new(help, cache, HELPERS_MAX, FALSE, NULL);
    cache->revoker = g_thread_new("revoker", run_revoker, cache);
}

void kernel_cache_stop(struct kernel_cache *cache)
{
    g_mutex_lock(&cache->lock);
    cache->stopping = true;
    g_cond_signal(&cache->revocation_due);
    g_mutex_unlock(&cache->lock);
    g_thread_join(cache->revoker);
    g_thread_pool_free(cache->helpers, FALSE, TRUE);
}

/* ---- Starting a revocation ---- */

static void enqueue(struct kernel_cache *cache, struct revocation *plan)
{
    inode_map_set(cache->revoking, plan->inode, inode_map_get(cache->revoking, plan->inode) + 1);
    g_queue_push_tail(&cache->revocations, g_atomic_rc_box_dup(sizeof *plan, plan));
    g_cond_signal(&cache->revocation_due);
}

static void plan_entries(struct revocation *plan, struct directory *directory, uint64_t now_ms)
{
    directory->uncached_until_ms = now_ms + UNCACHED_AFTER_RECALL_MS;
    plan->entries = directory->until_ms > now_ms;
    plan->deadline_ms = directory->until_ms;
    plan->help_after_ms = MIN(directory->expire_after_ms, directory->until_ms);
}

void revoke_entries(struct kernel_cache *cache, struct directory *directory)
{
    struct revocation plan = {.inode = directory->inode, .stage = STAGE_BEFORE_HELP};
    plan_entries(&plan, directory, clock_now_ms());
    /* The other mount does not wait for this one, so expire them now, and again if that may be too early. */
    if (plan.help_after_ms > clock_now_ms())
        enqueue(cache, &plan);
    plan.help_after_ms = 0;
    enqueue(cache, &plan);
}

/* Returns false if the kernel has nothing to give back. */
static bool plan_recall(struct kernel_cache *cache, struct revocation *plan)
{
    uint64_t now_ms = clock_now_ms();
    uint64_t word = inode_map_get(cache->inodes, plan->inode);
    if (word == 0)
        return false;
    inode_map_set(cache->inodes, plan->inode, word & ~(uint64_t)(INODE_HELD | INODE_TRUSTED));
    bool held = (word & INODE_HELD) || inode_map_get(cache->revoking, plan->inode) != 0;
    plan->stage = held ? STAGE_ATTRIBUTES : STAGE_BEFORE_HELP;
    plan->pages = g_hash_table_contains(cache->pages, &plan->inode);

    struct directory *directory = g_hash_table_lookup(cache->directories, &plan->inode);
    if (directory)
        plan_entries(plan, directory, now_ms);
    const struct fresh_file *fresh = g_hash_table_lookup(cache->fresh_files, &plan->inode);
    if (fresh && fresh->until_ms > now_ms) {
        plan->created_in = fresh->parent;
        plan->deadline_ms = fresh->until_ms;
    }
    return held || needs_help(plan);
}

bool kernel_cache_recall(void *context, struct recall *recall)
{
    struct kernel_cache *cache = context;
    struct revocation plan = {.inode = recall->inode, .recall = recall};
    g_mutex_lock(&cache->lock);
    cache->recalled_at[inode_slot(recall->inode, RECALL_SLOT_BITS)] = ++cache->recalls;
    bool pending = !cache->stopping && plan_recall(cache, &plan);
    if (pending)
        enqueue(cache, &plan);
    g_mutex_unlock(&cache->lock);
    return !pending;
}
