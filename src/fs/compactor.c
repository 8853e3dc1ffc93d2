#include "fs/compactor.h"

#include <errno.h>

#include "fs/worker.h"
#include "fs/writer.h"

enum {
    FILES_MAX = 4096,
    MANY_SMALL = 16,
    REWRITE_FACTOR = 8, /* At most this many bytes are rewritten for each that was small or dead. */
    EXTENTS_MAX = 8192, /* Looked at in one step. */
};

struct candidate {
    uint64_t inode;
    struct span span; /* What is left to examine. */
    uint64_t quiet_at_ms;
    GList link;
};

struct compactor {
    struct fs *fs;
    struct worker worker;
    GHashTable *candidates;
    GQueue queue; /* The longest quiet first. */
};

struct job {
    uint64_t inode;
    struct span left;
    uint64_t block_size;
    /* What the examination found. */
    uint64_t content_change;
    bool fold;
    struct span run;
    uint8_t *data;
    struct writer writer;
};

/* ---- Examining ---- */

static uint64_t live_bytes(const GArray *around, const struct extent *extent)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < around->len; i++)
        if (block_id_equal(&g_array_index(around, struct extent, i).id, &extent->id))
            bytes += g_array_index(around, struct extent, i).size;
    return MAX(bytes, extent->size);
}

/* `around` holds every extent that can share a block with the run's. */
static bool is_wasteful(const struct extent *run, size_t count, const GArray *around)
{
    uint64_t small_count = 0;
    uint64_t small_bytes = 0;
    uint64_t dead_bytes = 0;
    const struct extent *counted = NULL;
    uint64_t live = 1;
    for (size_t i = 0; i < count; i++) {
        if (run[i].kind == EXTENT_SMALL) {
            small_count++;
            small_bytes += run[i].size;
        } else if (run[i].size * 2 < run[i].total) {
            if (!counted || !block_id_equal(&counted->id, &run[i].id))
                live = live_bytes(around, &run[i]);
            counted = &run[i];
            if (live * 2 < run[i].total)
                dead_bytes += (run[i].total - live) * run[i].size / live;
        }
    }
    uint64_t waste = dead_bytes + (small_count >= MANY_SMALL ? small_bytes : 0);
    return waste * REWRITE_FACTOR >= extent_end(&run[count - 1]) - run[0].offset;
}

/* Looks at the next stretch that has data, and moves job->left past what it has judged. */
static int find_run(struct content *content, struct job *job)
{
    g_autoptr(GArray) extents = extents_new();
    int rc = content_map(content, (struct extent_query){job->left, 1, true}, extents);
    if (rc != 0)
        return rc;
    if (extents->len == 0) {
        job->left.from = job->left.to;
        return 0;
    }
    uint64_t from = g_array_index(extents, struct extent, 0).offset;
    struct span stretch = {from, (from / job->block_size + 1) * job->block_size};
    struct span wider = {from - MIN(from, job->block_size), stretch.to + job->block_size};
    g_autoptr(GArray) around = extents_new();
    g_array_set_size(extents, 0);
    rc = content_map(content, (struct extent_query){.span = stretch, .limit = EXTENTS_MAX}, extents);
    if (rc == 0)
        rc = content_map(content, (struct extent_query){.span = wider, .limit = (size_t)3 * EXTENTS_MAX},
                         around);

    const struct extent *list = (struct extent *)extents->data;
    for (size_t first = 0, end = 1; rc == 0 && first < extents->len; first = end++) {
        while (end < extents->len && list[end].offset == extent_end(&list[end - 1]))
            end++;
        job->run = (struct span){list[first].offset, extent_end(&list[end - 1])};
        if (is_wasteful(list + first, end - first, around)) {
            job->data = g_malloc(job->run.to - job->run.from);
            return content_read(content, job->run, job->data);
        }
    }
    return rc;
}

static int examine(struct operation *operation, void *context)
{
    struct job *job = context;
    struct inode inode;
    int rc = operation->attempt > 1 ? EAGAIN : inode_load(operation, job->inode, &inode);
    if (rc != 0 || inode.attributes.links == 0)
        return rc != 0 ? rc : ESTALE;
    job->content_change = inode.attributes.content_change;
    /* Data in the tree that recent extents cover is freed only by a fold. */
    uint64_t kept_bytes = inode.tree.total + extents_data_bytes(inode.recent, inode.recent_count);
    job->fold = inode.recent_count > 0 && kept_bytes > inode.data_bytes + BLOCK_SMALL_MAX;
    if (job->fold)
        return 0;
    g_auto(scoped_content) content = content_of(operation, &inode);
    return find_run(&content, job);
}

/* ---- Rewriting ---- */

static int rewrite(struct operation *operation, void *context)
{
    struct job *job = context;
    struct inode inode;
    int rc = operation->attempt > 2 ? EAGAIN : inode_load(operation, job->inode, &inode);
    if (rc != 0 || inode.attributes.content_change != job->content_change)
        return rc != 0 ? rc : EAGAIN;
    g_auto(scoped_content) content = content_of(operation, &inode);
    rc = writer_write(&job->writer, &content, job->run.from);
    if (rc == 0 && inode.tree.kind != EXTENT_NONE)
        rc = content_fold(&content);
    if (rc == 0)
        rc = content_finish(&content, DISPOSE_IN_BACKGROUND);
    if (rc == 0)
        inode_store(operation, &inode);
    return rc;
}

/* Never buffered: were it refused later, the user's next fsync would report a loss that is none. */
static int advance(struct fs *fs, struct call *call, struct job *job)
{
    job->block_size = block_client_block_size(table_blocks(fs->options.table));
    int rc = operation_run(fs, call, TRANSACTION_READ, examine, job);
    if (rc == 0 && (job->fold || job->data)) {
        writer_init(&job->writer, slice_of(job->data, job->run.to - job->run.from), false);
        unsigned flags = TRANSACTION_WRITE | TRANSACTION_THROUGH | (job->data ? TRANSACTION_GROWS : 0);
        rc = operation_run(fs, call, flags, rewrite, job);
        writer_fini(&job->writer);
    }
    job->left.from = MAX(job->left.from, job->run.to);
    g_free(job->data);
    return rc;
}

static void step(void *context, struct call *call)
{
    struct compactor *compactor = context;
    struct host *host = compactor->fs->host;
    struct candidate *candidate = g_queue_peek_head(&compactor->queue);
    if (!candidate)
        return;
    uint64_t quiet_at_ms = candidate->quiet_at_ms;
    uint64_t now_ms = host_now_ms(host);
    if (now_ms < quiet_at_ms) {
        worker_wake(&compactor->worker, quiet_at_ms - now_ms);
        return;
    }

    struct job job = {.inode = candidate->inode, .left = candidate->span};
    host_unlock(host);
    int rc = advance(compactor->fs, call, &job);
    host_lock(host);
    /* A file that this mount wrote again meanwhile keeps all its span, and waits to be quiet again. */
    if (candidate->quiet_at_ms == quiet_at_ms) {
        candidate->span = job.left;
        if (rc != 0 || job.left.from >= job.left.to) {
            g_queue_unlink(&compactor->queue, &candidate->link);
            g_hash_table_remove(compactor->candidates, &job.inode);
        }
    }
    worker_wake(&compactor->worker, 0);
}

/* ---- The interface ---- */

struct compactor *compactor_new(struct fs *fs)
{
    struct compactor *compactor = g_new0(struct compactor, 1);
    compactor->fs = fs;
    compactor->candidates = id_table_new(g_free);
    worker_start(&compactor->worker, fs->host, step, compactor);
    return compactor;
}

void compactor_free(struct compactor *compactor)
{
    worker_stop(&compactor->worker);
    g_hash_table_unref(compactor->candidates);
    g_free(compactor);
}

struct span compactor_suspect(const struct inode *inode, struct span changed, bool covered)
{
    bool has_tree = inode->tree.kind != EXTENT_NONE;
    bool has_block = has_tree;
    bool wrote_small = false;
    size_t small_count = 0;
    for (size_t i = 0; i < inode->recent_count; i++) {
        bool small = inode->recent[i].kind == EXTENT_SMALL;
        has_block |= !small;
        small_count += small;
        wrote_small |= small && extent_overlaps(&inode->recent[i], changed);
    }
    if (!(covered && has_block) && !(wrote_small && (has_tree || small_count >= MANY_SMALL)))
        return (struct span){0};
    if (!has_tree)
        return (struct span){0, FILE_SIZE_MAX};
    /* Whole stretches, and their neighbours, into which a partly covered block can reach. */
    uint64_t first = changed.from / BLOCK_SIZE_MAX;
    uint64_t last = changed.to / BLOCK_SIZE_MAX;
    return (struct span){(first - MIN(first, 1)) * BLOCK_SIZE_MAX,
                         MIN((last + 2) * BLOCK_SIZE_MAX, FILE_SIZE_MAX)};
}

void compactor_notice(struct compactor *compactor, uint64_t inode, struct span suspect)
{
    struct host *host = compactor->fs->host;
    if (suspect.from >= suspect.to)
        return;
    host_lock(host);
    struct candidate *candidate = g_hash_table_lookup(compactor->candidates, &inode);
    if (candidate) {
        g_queue_unlink(&compactor->queue, &candidate->link);
    } else if (compactor->queue.length < FILES_MAX) {
        candidate = g_new(struct candidate, 1);
        *candidate = (struct candidate){.inode = inode, .span = suspect, .link.data = candidate};
        g_hash_table_insert(compactor->candidates, &candidate->inode, candidate);
    }
    if (candidate) {
        candidate->span =
            (struct span){MIN(candidate->span.from, suspect.from), MAX(candidate->span.to, suspect.to)};
        candidate->quiet_at_ms = host_now_ms(host) + COMPACT_QUIET_MS;
        g_queue_push_tail_link(&compactor->queue, &candidate->link);
        worker_wake(&compactor->worker, COMPACT_QUIET_MS);
    }
    host_unlock(host);
}
