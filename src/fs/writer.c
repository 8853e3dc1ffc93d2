#include "fs/writer.h"

#include <assert.h>

struct held_draft {
    struct block_draft *draft;
    struct slice data; /* The part of the writer's data that is all of the draft; empty if it holds more. */
};

void writer_init(struct writer *writer, struct slice data, bool may_join)
{
    *writer = (struct writer){.data = data,
                              .may_join = may_join,
                              .pieces = extents_new(),
                              .drafts = g_array_new(false, false, sizeof(struct held_draft))};
}

static void release_drafts(struct writer *writer)
{
    for (size_t i = 0; i < writer->drafts->len; i++)
        block_draft_release(g_array_index(writer->drafts, struct held_draft, i).draft);
    g_array_set_size(writer->drafts, 0);
}

void writer_fini(struct writer *writer)
{
    release_drafts(writer);
    g_array_unref(writer->drafts);
    g_array_unref(writer->pieces);
}

struct block_draft *writer_ref_draft(const struct writer *writer, const struct extent *piece)
{
    for (size_t i = 0;; i++) {
        assert(i < writer->drafts->len);
        struct block_draft *draft = g_array_index(writer->drafts, struct held_draft, i).draft;
        if (block_id_equal(block_draft_id(draft), &piece->id))
            return block_draft_ref(draft);
    }
}

static struct block_client *blocks_of(const struct content *content)
{
    return table_blocks(content->operation->fs->options.table);
}

static struct block_draft *hold(struct writer *writer, struct block_draft *draft, struct slice data)
{
    struct held_draft held = {draft, data};
    g_array_append_val(writer->drafts, held);
    return draft;
}

/* Drafts that were joined with something depend on what an earlier attempt read. */
static void release_joined_drafts(struct writer *writer)
{
    for (unsigned i = writer->drafts->len; i-- > 0;) {
        struct held_draft *held = &g_array_index(writer->drafts, struct held_draft, i);
        if (held->data.size == 0) {
            block_draft_release(held->draft);
            g_array_remove_index(writer->drafts, i);
        }
    }
}

/* Makes the transaction fail if a sweep comes before it commits. See fs/sweep.h. */
static int guard_against_sweeps(struct writer *writer, struct content *content)
{
    uint64_t sweeps;
    int rc = inode_load_sweeps(content->operation, content->inode->attributes.inode, &sweeps);
    if (rc == 0 && sweeps != writer->sweeps) {
        release_drafts(writer);
        writer->sweeps = sweeps;
    }
    return rc;
}

static struct block_draft *draft_of(struct writer *writer, struct content *content, struct slice data)
{
    for (size_t i = 0; i < writer->drafts->len; i++) {
        const struct held_draft *held = &g_array_index(writer->drafts, struct held_draft, i);
        if (held->data.data == data.data && held->data.size == data.size)
            return held->draft;
    }
    return hold(writer, block_draft_start(blocks_of(content), content->inode->attributes.inode, data), data);
}

static void use_draft(struct content *content, struct block_draft *draft, struct extent *extent)
{
    extent->kind = EXTENT_BLOCK;
    extent->id = *block_draft_id(draft);
    transaction_use_block(content->operation->transaction, draft);
}

static void put_small(struct content *content, const struct extent *extent, GBytes *bytes)
{
    struct small_name name;
    transaction_put(content->operation->transaction, content->inode->attributes.inode,
                    small_block_name(&name, extent), bytes);
}

static struct extent start_block(struct writer *writer, struct content *content, uint64_t offset,
                                 struct slice data)
{
    struct extent extent = {.kind = EXTENT_SMALL, .offset = offset, .size = data.size, .total = data.size};
    if (data.size > BLOCK_SMALL_MAX) {
        use_draft(content, draft_of(writer, content, data), &extent);
    } else {
        extent.id = volume_new_id(content->operation->fs);
        put_small(content, &extent, slice_copy(data));
    }
    return extent;
}

/* Only an extent that is the whole of its block may grow, or the block's other extents would be left with a
 * wrong idea of its span. */
static const struct extent *find_continued(const struct inode *inode, uint64_t offset)
{
    for (size_t i = inode->recent_count; i-- > 0;)
        if (extent_end(&inode->recent[i]) == offset)
            return inode->recent[i].size == inode->recent[i].total ? &inode->recent[i] : NULL;
    return NULL;
}

/* The small block keeps its id while it stays small: a reader of the shorter extent finds the same bytes. */
static int join_small(struct writer *writer, struct content *content, const struct extent *before,
                      struct slice data, struct extent *joined)
{
    struct slice old = {0};
    struct small_name name;
    int rc = content_load_small(content, before, &old);
    uint64_t owner = content->inode->attributes.inode;
    if (rc != 0 ||
        !transaction_is_buffered(content->operation->transaction, owner, small_block_name(&name, before)))
        return rc;

    *joined = *before;
    joined->size = joined->total = old.size + data.size;
    uint8_t *bytes = g_malloc(joined->size);
    memcpy(bytes, old.data, old.size);
    memcpy(bytes + old.size, data.data, data.size);
    if (joined->size <= BLOCK_SMALL_MAX) {
        put_small(content, joined, g_bytes_new_take(bytes, joined->size));
        return 0;
    }
    struct block_draft *draft = block_draft_start(blocks_of(content), owner, slice_of(bytes, joined->size));
    use_draft(content, hold(writer, draft, slice_of(NULL, 0)), joined);
    g_free(bytes);
    return 0;
}

/* Leaves *joined as it is when the data cannot join what lies before it. */
static int join(struct writer *writer, struct content *content, uint64_t offset, size_t block_size,
                struct extent *joined)
{
    const struct extent *before = find_continued(content->inode, offset);
    if (!before || before->size >= block_size)
        return 0;
    struct slice data = slice_of(writer->data.data, MIN(writer->data.size, block_size - before->size));
    if (before->kind == EXTENT_SMALL) {
        /* A block that another client wrote is not buffered here, so do not fetch it to find out. */
        bool ours = volume_made_id(content->operation->fs, &before->id);
        bool may_be_buffered = ours && content->operation->fs->options.write_mode != WRITE_MODE_SYNC;
        return may_be_buffered ? join_small(writer, content, before, data, joined) : 0;
    }
    struct block_draft *draft = block_draft_extend(blocks_of(content), &before->id, before->size, data);
    if (draft) {
        *joined = *before;
        joined->size = joined->total = before->size + data.size;
        use_draft(content, hold(writer, draft, slice_of(NULL, 0)), joined);
    }
    return 0;
}

int writer_write(struct writer *writer, struct content *content, uint64_t offset)
{
    release_joined_drafts(writer);
    g_array_set_size(writer->pieces, 0);
    size_t block_size = block_client_block_size(blocks_of(content));
    /* Joining is only for what is buffered, and then the count is cached. */
    bool may_draft = writer->data.size > BLOCK_SMALL_MAX ||
                     transaction_is_buffered(content->operation->transaction,
                                             content->inode->attributes.inode, record_name(TAG_INODE));
    int rc = may_draft ? guard_against_sweeps(writer, content) : 0;
    for (size_t done = 0; rc == 0 && done < writer->data.size;) {
        struct extent extent = {0};
        if (done == 0 && may_draft && writer->may_join)
            rc = join(writer, content, offset, block_size, &extent);
        if (rc != 0)
            return rc;
        if (extent.kind == EXTENT_NONE) {
            struct slice data = slice_of(writer->data.data + done, MIN(writer->data.size - done, block_size));
            extent = start_block(writer, content, offset + done, data);
        }
        struct extent piece = extent_clip(&extent, (struct span){offset + done, FILE_SIZE_MAX});
        g_array_append_val(writer->pieces, piece);
        done += piece.size;
        rc = content_add(content, &extent);
    }
    return rc;
}
