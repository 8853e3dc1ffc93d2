#include "fs/content.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/tree.h"

enum {
    SEARCH_STEP = 64, /* How many extents a search looks at before it asks for more. */
    SMALL_SCAN_MIN = 3,
    SMALL_SCAN_MAX = 2048,
};

struct content content_of(struct operation *operation, struct inode *inode)
{
    return (struct content){.operation = operation,
                            .inode = inode,
                            .removed = extents_new(),
                            .detached = extents_new(),
                            .fresh = g_ptr_array_new_with_free_func(g_free)};
}

void content_fini(struct content *content)
{
    g_array_unref(content->removed);
    g_array_unref(content->detached);
    g_ptr_array_unref(content->fresh);
}

static int missing(struct content *content, const char *what)
{
    const struct attributes *attributes = &content->inode->attributes;
    return operation_contradiction(content->operation, attributes->inode, attributes->change, what);
}

/* ---- Small blocks ---- */

struct slice small_block_name(struct small_name *buffer, const struct extent *extent)
{
    buffer->data[0] = TAG_SMALL;
    put_be64(buffer->data + 1, extent_block_span(extent).from);
    memcpy(buffer->data + 9, extent->id.bytes, BLOCK_ID_SIZE);
    return slice_of(buffer->data, sizeof buffer->data);
}

int content_load_small(struct content *content, const struct extent *extent, struct slice *bytes)
{
    struct small_name name;
    GBytes *value = NULL;
    int rc = transaction_get(content->operation->transaction, content->inode->attributes.inode,
                             small_block_name(&name, extent), &value);
    if (rc != 0 && rc != ENOENT)
        return rc;
    if (rc == ENOENT || g_bytes_get_size(value) < extent->skip + extent->size)
        return missing(content, "a small block is missing");
    *bytes = slice_of(slice_of_bytes(value).data + extent->skip, extent->size);
    return 0;
}

/* ---- Reading ---- */

int content_map(struct content *content, struct extent_query query, GArray *found)
{
    const struct inode *inode = content->inode;
    for (size_t i = 0; i < inode->recent_count; i++) {
        if (!extent_overlaps(&inode->recent[i], query.span))
            continue;
        struct extent part = extent_clip(&inode->recent[i], query.span);
        struct extent_query gap = query;
        gap.span.to = part.offset;
        int rc = tree_map(content, gap, found);
        if (rc != 0 || found->len >= query.limit)
            return rc;
        g_array_append_val(found, part);
        query.span.from = extent_end(&part);
    }
    return tree_map(content, query, found);
}

static int read_blocks(struct content *content, GArray *reads)
{
    struct operation *operation = content->operation;
    if (reads->len == 0)
        return 0;
    int rc = block_client_read(table_blocks(operation->fs->options.table), operation->call,
                               &g_array_index(reads, struct block_read, 0), reads->len);
    if (rc != ENOENT)
        return rc;
    operation->call->error.code = 0;
    return missing(content, "a block is missing");
}

/* Small blocks lie in the table in the order of the file, so one scan fetches many. It is for those that
 * other mounts wrote: ours are likely to be cached, and a scan would wait for what is buffered. */
static int scan_small_blocks(struct content *content, const GArray *extents, GArray **records)
{
    struct operation *operation = content->operation;
    struct extent first = {.offset = FILE_SIZE_MAX};
    struct extent after = {0};
    size_t count = 0;
    for (size_t i = 0; i < extents->len; i++) {
        const struct extent *extent = &g_array_index(extents, struct extent, i);
        if (extent->kind == EXTENT_SMALL && !volume_made_id(operation->fs, &extent->id)) {
            first.offset = MIN(first.offset, extent_block_span(extent).from);
            after.offset = MAX(after.offset, extent_block_span(extent).from + 1);
            count++;
        }
    }
    uint64_t owner = content->inode->attributes.inode;
    if (count < SMALL_SCAN_MIN ||
        transaction_is_buffered(operation->transaction, owner, record_name(TAG_INODE)))
        return 0;
    struct small_name from;
    struct small_name to;
    return transaction_scan(operation->transaction, owner, small_block_name(&from, &first),
                            small_block_name(&to, &after), MIN(2 * count, SMALL_SCAN_MAX), records);
}

static int compare_name_with_record(const void *name, const void *record)
{
    return slice_compare(*(const struct slice *)name, slice_of_bytes(((const struct record *)record)->name));
}

static int read_small(struct content *content, const struct extent *extent, const GArray *scanned,
                      uint8_t *into)
{
    struct small_name buffer;
    struct slice name = small_block_name(&buffer, extent);
    const struct record *record = NULL;
    if (scanned && scanned->len > 0)
        record = bsearch(&name, scanned->data, scanned->len, sizeof *record, compare_name_with_record);
    struct slice bytes = slice_of_bytes(record ? record->value : NULL);
    int rc = 0;
    if (bytes.size >= extent->skip + extent->size)
        bytes.data += extent->skip;
    else
        rc = content_load_small(content, extent, &bytes);
    if (rc == 0)
        memcpy(into, bytes.data, extent->size);
    return rc;
}

int content_read(struct content *content, struct span span, uint8_t *into)
{
    g_autoptr(GArray) extents = extents_new();
    int rc = content_map(content, (struct extent_query){.span = span, .limit = SIZE_MAX}, extents);
    g_autoptr(GArray) scanned = NULL;
    if (rc == 0)
        rc = scan_small_blocks(content, extents, &scanned);
    if (rc != 0)
        return rc;

    g_autoptr(GArray) reads = g_array_new(false, false, sizeof(struct block_read));
    uint64_t filled = span.from;
    for (size_t i = 0; i < extents->len; i++) {
        const struct extent *extent = &g_array_index(extents, struct extent, i);
        uint8_t *place = into + (extent->offset - span.from);
        if (extent->offset > filled)
            memset(into + (filled - span.from), 0, extent->offset - filled);
        filled = extent_end(extent);
        if (extent->kind == EXTENT_BLOCK) {
            struct block_read read = {extent->id, extent->skip, extent->size, place};
            g_array_append_val(reads, read);
            continue;
        }
        rc = read_small(content, extent, scanned, place);
        if (rc != 0)
            return rc;
    }
    memset(into + (filled - span.from), 0, span.to - filled);
    return read_blocks(content, reads);
}

int content_seek(struct content *content, uint64_t offset, int whence, uint64_t *found)
{
    g_autoptr(GArray) extents = extents_new();
    struct extent_query query = {{offset, FILE_SIZE_MAX}, whence == SEEK_DATA ? 1 : SEARCH_STEP, true};
    size_t joined;
    do {
        g_array_set_size(extents, 0);
        int rc = content_map(content, query, extents);
        if (rc != 0)
            return rc;
        const struct extent *list = (struct extent *)extents->data;
        if (whence == SEEK_DATA) {
            *found = extents->len > 0 ? list[0].offset : 0;
            return extents->len > 0 ? 0 : ENXIO;
        }
        for (joined = 0; joined < extents->len && list[joined].offset == query.span.from; joined++)
            query.span.from = extent_end(&list[joined]);
    } while (joined == query.limit);
    *found = query.span.from;
    return 0;
}

/* ---- Changing ---- */

int content_fold(struct content *content)
{
    struct inode *inode = content->inode;
    for (size_t i = 0; i < inode->recent_count; i++) {
        int rc = tree_replace(content, extent_span(&inode->recent[i]), &inode->recent[i]);
        if (rc != 0)
            return rc;
    }
    inode->recent_count = 0;
    return 0;
}

/* Replacing can add two extents to a list. */
static int make_room(struct content *content)
{
    return content->inode->recent_count + 2 > RECENT_MAX ? content_fold(content) : 0;
}

/* Whether the extent is a longer form of a recent one, which it replaces. */
static bool continues_recent(const struct inode *inode, const struct extent *extent)
{
    return extents_refer_to(inode->recent, inode->recent_count, &extent->id);
}

int content_add(struct content *content, const struct extent *extent)
{
    struct inode *inode = content->inode;
    g_autoptr(GArray) covered = extents_new();
    int rc = content_map(content, (struct extent_query){extent_span(extent), SIZE_MAX, true}, covered);
    /* A fold would leave the shorter form in the tree, and with it a wrong idea of the block's span. */
    if (rc == 0 && !continues_recent(inode, extent))
        rc = make_room(content);
    if (rc != 0)
        return rc;
    inode->data_bytes += extent->size;
    for (size_t i = 0; i < covered->len; i++)
        inode->data_bytes -= g_array_index(covered, struct extent, i).size;
    inode->recent_count =
        extents_replace(inode->recent, inode->recent_count, extent_span(extent), extent, content->removed);
    return 0;
}

int content_punch(struct content *content, struct span span)
{
    struct inode *inode = content->inode;
    if (span.from >= span.to)
        return 0;
    /* A span that reaches the end of the file cannot split an extent in two. */
    int rc = span.to < inode->attributes.size ? make_room(content) : 0;
    if (rc != 0)
        return rc;
    inode->recent_count = extents_replace(inode->recent, inode->recent_count, span, NULL, content->removed);
    rc = tree_replace(content, span, NULL);
    /* With nothing lying over the tree, its root tells how much data there is. */
    if (rc == 0 && inode->tree.kind != EXTENT_NONE)
        rc = content_fold(content);
    inode->data_bytes = inode->tree.total + extents_data_bytes(inode->recent, inode->recent_count);
    return rc;
}

/* Extents in garbage do not count, so a block can be dropped twice, which is harmless. */
static int is_block_used(struct content *content, const struct extent *extent, bool *used)
{
    const struct inode *inode = content->inode;
    *used = extents_refer_to(inode->recent, inode->recent_count, &extent->id);
    if (*used || inode->tree.kind == EXTENT_NONE)
        return 0;
    g_autoptr(GArray) found = extents_new();
    struct extent_query query = {.span = extent_block_span(extent), .limit = SEARCH_STEP};
    for (;;) {
        int rc = tree_map(content, query, found);
        *used = extents_refer_to((struct extent *)found->data, found->len, &extent->id);
        if (rc != 0 || *used || found->len < query.limit)
            return rc;
        query.span.from = extent_end(&g_array_index(found, struct extent, found->len - 1));
        g_array_set_size(found, 0);
    }
}

static void drop_block(struct content *content, const struct extent *extent)
{
    struct transaction *transaction = content->operation->transaction;
    uint64_t owner = content->inode->attributes.inode;
    struct small_name name;
    if (extent->kind == EXTENT_SMALL)
        transaction_delete(transaction, owner, small_block_name(&name, extent));
    else
        transaction_drop_block(transaction, owner, &extent->id);
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(&((const struct extent *)a)->id, &((const struct extent *)b)->id, BLOCK_ID_SIZE);
}

int content_finish(struct content *content, size_t leaves)
{
    int rc = tree_finish(content, leaves);
    g_array_sort(content->removed, compare_ids);
    const struct extent *removed = (struct extent *)content->removed->data;
    for (size_t i = 0; rc == 0 && i < content->removed->len; i++) {
        if (i > 0 && block_id_equal(&removed[i].id, &removed[i - 1].id))
            continue;
        bool used;
        rc = is_block_used(content, &removed[i], &used);
        if (rc == 0 && !used)
            drop_block(content, &removed[i]);
    }
    return rc;
}
