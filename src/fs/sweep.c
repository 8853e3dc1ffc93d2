#include "fs/sweep.h"

#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/reaper.h"
#include "fs/tree.h"
#include "table/block_audit.h"

enum {
    BLOCKS_AT_ONCE = 16384, /* The owner of several of these is read only once. */
    ORPHANS_AT_ONCE = 16384,
    PAUSE_MS = 5, /* Before each request. */
    POLL_MS = 1000,
    ATTEMPTS_MAX = 4,
};

struct sweeper {
    struct sweeper_options options;
    struct task *task;
    /* Under the host's lock. */
    struct settings settings; /* The task's copy, whose timeout becomes 0 to end the call in progress. */
    struct condition woken;
    bool stopping;
    /* The task's own. */
    struct call call;
    uint64_t grace_ms;
};

/* ---- One owner ---- */

struct inquiry {
    uint64_t owner;
    const struct block_found *blocks; /* In order of id. */
    size_t count;
    bool *used; /* For each of the blocks. */
};

static int compare_blocks(const void *first, const void *second)
{
    const struct block_found *a = first;
    const struct block_found *b = second;
    if (a->owner != b->owner)
        return a->owner < b->owner ? -1 : 1;
    return memcmp(&a->id, &b->id, sizeof a->id);
}

static void note_uses(struct inquiry *inquiry, const struct extent *extents, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct block_found key = {.owner = inquiry->owner, .id = extents[i].id};
        const struct block_found *found =
            bsearch(&key, inquiry->blocks, inquiry->count, sizeof key, compare_blocks);
        if (found)
            inquiry->used[found - inquiry->blocks] = true;
    }
}

/* Every node counts, whether it is of the tree, of the garbage or astray. */
static int note_uses_of_node(void *inquiry, const struct record *record)
{
    struct extent extents[TREE_NODE_MAX];
    size_t count;
    if (!tree_decode(slice_of_bytes(record->value), extents, &count))
        return EIO;
    note_uses(inquiry, extents, count);
    return 0;
}

static int drop_unused(struct operation *operation, const struct inquiry *inquiry)
{
    if (!memchr(inquiry->used, false, inquiry->count))
        return 0;
    uint64_t sweeps;
    int rc = inode_load_sweeps(operation, inquiry->owner, &sweeps);
    if (rc != 0)
        return rc;
    inode_store_sweeps(operation, inquiry->owner, sweeps + 1);
    for (size_t i = 0; i < inquiry->count; i++)
        if (!inquiry->used[i])
            transaction_drop_block(operation->transaction, inquiry->owner, &inquiry->blocks[i].id);
    return 0;
}

static int inquire(struct operation *operation, void *context)
{
    struct inquiry *inquiry = context;
    memset(inquiry->used, false, inquiry->count);
    struct inode inode;
    int rc =
        operation->attempt > ATTEMPTS_MAX ? EAGAIN : inode_load_remains(operation, inquiry->owner, &inode);
    if (rc == 0)
        note_uses(inquiry, inode.recent, inode.recent_count);
    else if (rc != ESTALE || operation->call->error.code != 0)
        return rc;
    if (!memchr(inquiry->used, false, inquiry->count))
        return 0;
    rc = record_each(operation, inquiry->owner, TAG_NODE, note_uses_of_node, inquiry);
    return rc == 0 ? drop_unused(operation, inquiry) : rc;
}

/* Whatever fails is met again in the next round. */
static void sweep_owner(struct fs *volume, struct call *call, const struct block_found *blocks, size_t count)
{
    g_autofree bool *used = g_new(bool, count);
    struct inquiry inquiry = {blocks->owner, blocks, count, used};
    if (!inode_number_is_valid(blocks->owner) ||
        operation_run(volume, call, TRANSACTION_WRITE | TRANSACTION_THROUGH, inquire, &inquiry) != 0)
        return;
    size_t unused = 0;
    for (size_t i = 0; i < count; i++)
        unused += !used[i];
    if (unused > 0)
        log_info("deleting %zu abandoned blocks of inode %" PRIu64, unused, blocks->owner);
}

/* ---- The task. Without the host's lock. ---- */

/* Returns false when it is time to stop. Readies the call for its next use. */
static bool rest(struct sweeper *sweeper, uint64_t duration_ms)
{
    host_lock(sweeper->options.host);
    if (!sweeper->stopping)
        condition_wait(sweeper->options.host, &sweeper->woken, duration_ms);
    bool going_on = !sweeper->stopping;
    if (going_on)
        sweeper->settings = *sweeper->options.settings;
    sweeper->grace_ms = MAX(sweeper->settings.gc_grace_ms, sweeper->settings.lease_ms);
    host_unlock(sweeper->options.host);
    sweeper->call.waiting_since_ms = 0;
    sweeper->call.error.code = 0;
    return going_on;
}

static void sweep_owners(struct sweeper *sweeper, struct fs *volume, GArray *list)
{
    g_array_sort(list, compare_blocks);
    const struct block_found *blocks = (struct block_found *)list->data;
    for (size_t first = 0, end = 1; first < list->len && rest(sweeper, PAUSE_MS); first = end++) {
        while (end < list->len && blocks[end].owner == blocks[first].owner)
            end++;
        sweep_owner(volume, &sweeper->call, blocks + first, end - first);
    }
    g_array_set_size(list, 0);
}

static void sweep_blocks(struct sweeper *sweeper, struct fs *volume, uint64_t partition)
{
    g_autoptr(GArray) page = g_array_new(false, false, sizeof(struct block_found));
    g_autoptr(GArray) old = g_array_new(false, false, sizeof(struct block_found));
    struct block_cursor cursor = {0};
    put_be32(cursor.after.bytes, partition_first_prefix(partition) << 8);
    /* At the end of a partition the cursor stands on its last possible id. */
    struct block_id end;
    memset(&end, 0xff, sizeof end);
    put_be32(end.bytes, (partition_end_prefix(partition) << 8) - 1);
    while (!cursor.is_at_end && memcmp(&cursor.after, &end, sizeof end) < 0 && rest(sweeper, PAUSE_MS)) {
        g_array_set_size(page, 0);
        if (block_audit_list(table_blocks(volume->options.table), &sweeper->call, &cursor, page) != 0)
            break;
        for (size_t i = 0; i < page->len; i++) {
            const struct block_found *block = &g_array_index(page, struct block_found, i);
            if (block->known_ms >= sweeper->grace_ms)
                g_array_append_val(old, *block);
        }
        if (old->len >= BLOCKS_AT_ONCE)
            sweep_owners(sweeper, volume, old);
    }
    sweep_owners(sweeper, volume, old);
}

static void sweep_orphans(struct sweeper *sweeper, struct fs *volume)
{
    g_autoptr(GArray) orphans = g_array_new(false, false, sizeof(uint64_t));
    uint64_t after = 0;
    do {
        g_array_set_size(orphans, 0);
        if (table_list_orphans(volume->options.table, &sweeper->call, after, ORPHANS_AT_ONCE, orphans) != 0)
            return;
        for (size_t i = 0; i < orphans->len; i++) {
            after = g_array_index(orphans, uint64_t, i);
            if (!rest(sweeper, i == 0 ? REAP_GRACE_MS : PAUSE_MS))
                return;
            reaper_finish(volume, &sweeper->call, after);
        }
    } while (orphans->len == ORPHANS_AT_ONCE);
}

static void sweep_partition(struct sweeper *sweeper, uint64_t partition)
{
    struct table *table = table_open(&(struct table_options){.host = sweeper->options.host,
                                                             .map = sweeper->options.map,
                                                             .settings = &sweeper->settings,
                                                             .id = partition_table(partition)});
    struct fs volume;
    volume_attach(&volume, table);
    /* In a table that is no volume of this format, blocks may follow other rules. */
    if (volume_check_format(&volume, &sweeper->call) == 0) {
        if (partition_half(partition) == HALF_BLOCKS)
            sweep_blocks(sweeper, &volume, partition);
        else
            sweep_orphans(sweeper, &volume);
    }
    table_close(table);
}

static void note_duty(void *partitions, struct group *group)
{
    uint64_t partition = group_partition(group);
    if (group_has_lease(group) && partition_table(partition) != CATALOG_TABLE &&
        (partition_half(partition) == HALF_BLOCKS || partition_holds_object(partition, LAYER_ROOT)))
        g_array_append_val(partitions, partition);
}

static void run(void *context)
{
    struct sweeper *sweeper = context;
    struct host *host = sweeper->options.host;
    g_autoptr(GArray) partitions = g_array_new(false, false, sizeof(uint64_t));
    /* In steps, since the grace may be changed meanwhile. */
    for (uint64_t rested_ms = POLL_MS; rest(sweeper, POLL_MS); rested_ms += POLL_MS) {
        if (rested_ms < sweeper->grace_ms)
            continue;
        rested_ms = 0;
        g_array_set_size(partitions, 0);
        host_lock(host);
        groups_each(sweeper->options.groups, note_duty, partitions);
        host_unlock(host);
        for (size_t i = 0; i < partitions->len && rest(sweeper, PAUSE_MS); i++)
            sweep_partition(sweeper, g_array_index(partitions, uint64_t, i));
    }
}

struct sweeper *sweeper_start(const struct sweeper_options *options)
{
    struct sweeper *sweeper = g_new0(struct sweeper, 1);
    sweeper->options = *options;
    sweeper->task = host_spawn(options->host, run, sweeper);
    return sweeper;
}

void sweeper_stop(struct sweeper *sweeper)
{
    struct host *host = sweeper->options.host;
    host_lock(host);
    sweeper->stopping = true;
    sweeper->settings.timeout_ms = 0;
    sweeper->call.interrupted = true;
    condition_wake_all(host, &sweeper->woken);
    host_unlock(host);
    host_join(host, sweeper->task);
    g_free(sweeper);
}
