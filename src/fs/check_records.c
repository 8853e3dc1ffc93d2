/* Checks one inode against its own records, and a file against its blocks. */
#include <errno.h>
#include <inttypes.h>

#include "fs/checker.h"
#include "fs/tree.h"

enum { STRAYS_AT_ONCE = 2048, READS_AT_ONCE = 8 };

/* Any record but the inode's own and its entries. */
struct held {
    GBytes *name;
    GBytes *node; /* The value, for a tree node only. */
    size_t size;
    bool used;
};

/* Bytes of a file that cannot be read. */
struct loss {
    uint64_t bytes, first_offset;
};

struct survey {
    struct inode *inode;
    bool unreadable, strays_left;
    GArray *held;   /* In order of name. */
    GArray *blocks; /* The extents in blocks that a reader can come to. */
    uint64_t entries, subdirectories, data_bytes;
    struct loss loss;
    bool disordered;
};

static void add_loss(struct loss *loss, uint64_t offset, uint64_t bytes)
{
    loss->first_offset = loss->bytes == 0 ? offset : MIN(loss->first_offset, offset);
    loss->bytes += bytes;
}

/* ---- Records ---- */

static void clear_held(void *value)
{
    struct held *held = value;
    g_bytes_unref(held->name);
    g_bytes_unref(held->node);
}

static int hold_record(void *context, const struct record *record)
{
    struct survey *survey = context;
    struct slice name = slice_of_bytes(record->name);
    struct listed listed;
    if (name.data[0] == TAG_ENTRY && S_ISDIR(survey->inode->attributes.mode) &&
        entry_decode(record, &listed)) {
        survey->entries++;
        survey->subdirectories += S_ISDIR(listed.attributes.mode);
        g_free(listed.name);
    } else if (!slice_equal(name, record_name(TAG_INODE)) && !slice_equal(name, record_name(TAG_SWEEPS))) {
        struct held held = {.name = g_bytes_ref(record->name),
                            .node = name.data[0] == TAG_NODE ? g_bytes_ref(record->value) : NULL,
                            .size = g_bytes_get_size(record->value)};
        g_array_append_val(survey->held, held);
    }
    return 0;
}

static int compare_name_with_held(const void *name, const void *held)
{
    return slice_compare(*(const struct slice *)name, slice_of_bytes(((const struct held *)held)->name));
}

static struct held *find_held(const struct survey *survey, struct slice name)
{
    if (survey->held->len == 0)
        return NULL;
    return bsearch(&name, survey->held->data, survey->held->len, sizeof(struct held), compare_name_with_held);
}

/* NULL when absent. */
static struct held *use_held(const struct survey *survey, struct slice name)
{
    struct held *held = find_held(survey, name);
    if (held)
        held->used = true;
    return held;
}

/* ---- Extents ---- */

static uint64_t bytes_in_sight(const struct inode *inode, const struct extent *extent)
{
    uint64_t bytes = extent->size;
    for (size_t i = 0; i < inode->recent_count; i++)
        if (extent_overlaps(&inode->recent[i], extent_span(extent)))
            bytes -= extent_clip(&inode->recent[i], extent_span(extent)).size;
    return bytes;
}

static void survey_data(struct survey *survey, const struct extent *extent, uint64_t in_sight)
{
    struct small_name name;
    const struct held *small =
        extent->kind == EXTENT_SMALL ? use_held(survey, small_block_name(&name, extent)) : NULL;
    if (in_sight == 0)
        return;
    survey->data_bytes += in_sight;
    survey->disordered |= extent_end(extent) > survey->inode->attributes.size;
    if (extent->kind == EXTENT_BLOCK)
        g_array_append_val(survey->blocks, *extent);
    else if (!small || small->size < extent->skip + extent->size)
        add_loss(&survey->loss, extent->offset, in_sight);
}

static bool fits_reference(const struct extent *reference, const struct extent *extents, size_t count)
{
    for (size_t i = 1; i < count; i++)
        if (extent_end(&extents[i - 1]) > extents[i].offset)
            return false;
    return extents[0].offset == reference->offset &&
           extent_end(&extents[count - 1]) == extent_end(reference) &&
           extents_data_bytes(extents, count) == reference->total;
}

/* Of garbage it only notes which records are in use. A node is entered once, so this ends. */
static void survey_tree(struct survey *survey, const struct extent *root, bool is_garbage)
{
    g_autoptr(GArray) stack = extents_new();
    g_array_append_vals(stack, root, root->kind == EXTENT_NODE);
    while (stack->len > 0) {
        struct extent extent = g_array_index(stack, struct extent, stack->len - 1);
        g_array_set_size(stack, stack->len - 1);
        if (extent.kind != EXTENT_NODE) {
            survey_data(survey, &extent, is_garbage ? 0 : bytes_in_sight(survey->inode, &extent));
            continue;
        }
        struct node_name name;
        struct held *held = find_held(survey, tree_node_name(&name, &extent.id));
        struct extent extents[TREE_NODE_MAX];
        size_t count;
        if (held && held->used) {
            survey->disordered = true;
        } else if (held && tree_decode(slice_of_bytes(held->node), extents, &count)) {
            held->used = true;
            survey->disordered |= !is_garbage && !fits_reference(&extent, extents, count);
            g_array_append_vals(stack, extents, count);
        } else if (!is_garbage) {
            add_loss(&survey->loss, extent.offset, MAX(extent.total, 1));
        }
    }
}

/* ---- Judging. Those that return a bool say whether they changed the inode. ---- */

static bool judge_count(struct trial *trial, const char *what, uint64_t recorded, uint64_t real)
{
    return recorded != real &&
           trial_mend(trial, DAMAGE_COUNT, "it counts %" PRIu64 " %s and has %" PRIu64, recorded, what, real);
}

static void condemn_loss(struct trial *trial, struct loss loss, const char *cause)
{
    if (loss.bytes > 0)
        trial_condemn(trial, DAMAGE_CONTENT,
                      "%" PRIu64 " bytes cannot be read, the first at offset %" PRIu64 ": %s", loss.bytes,
                      loss.first_offset, cause);
}

static bool judge_directory(struct trial *trial, const struct survey *survey)
{
    struct inode *inode = survey->inode;
    bool changed = judge_count(trial, "entries", inode->entries, survey->entries);
    inode->entries = survey->entries;
    if (inode->attributes.links == 0)
        return changed;
    changed |= judge_count(trial, "links", inode->attributes.links, 2 + survey->subdirectories);
    inode->attributes.links = (uint32_t)(2 + survey->subdirectories);
    return changed;
}

static bool judge_file(struct trial *trial, struct survey *survey)
{
    struct inode *inode = survey->inode;
    for (size_t i = 0; i < inode->recent_count; i++)
        survey_data(survey, &inode->recent[i], inode->recent[i].size);
    survey_tree(survey, &inode->tree, false);
    survey_tree(survey, &inode->garbage, true);
    condemn_loss(trial, survey->loss, "their records are missing or damaged");
    if (survey->disordered)
        trial_condemn(trial, DAMAGE_CONTENT, "its extents contradict each other or its size");
    if (survey->loss.bytes > 0 || survey->disordered ||
        !judge_count(trial, "bytes of data", inode->data_bytes, survey->data_bytes))
        return false;
    inode->data_bytes = survey->data_bytes;
    return true;
}

static bool judge_extras(struct trial *trial, const struct survey *survey)
{
    struct attributes *attributes = &survey->inode->attributes;
    use_held(survey, record_name(TAG_LOCKS));
    if (S_ISLNK(attributes->mode) && !use_held(survey, record_name(TAG_TARGET)))
        trial_condemn(trial, DAMAGE_CONTENT, "the target of the symbolic link is missing");
    bool has_xattrs = use_held(survey, record_name(TAG_XATTRS)) != NULL;
    /* Mending this could open the file to those whom a lost ACL kept out. */
    if (attributes->has_xattrs && !has_xattrs)
        trial_condemn(trial, DAMAGE_CONTENT, "its xattrs are missing");
    if (attributes->has_xattrs || !has_xattrs ||
        !trial_mend(trial, DAMAGE_COUNT, "it has xattrs and says not"))
        return false;
    attributes->has_xattrs = true;
    return true;
}

static bool judge_strays(struct trial *trial, struct survey *survey)
{
    /* They could be what a broken tree has lost hold of. */
    if (survey->loss.bytes > 0 || survey->disordered)
        return false;
    const struct held *held = (struct held *)survey->held->data;
    size_t strays = 0;
    for (size_t i = 0; i < survey->held->len; i++)
        strays += !held[i].used;
    if (strays == 0 || !trial_mend(trial, DAMAGE_STRAY, "nothing refers to %zu of its records", strays))
        return false;
    survey->strays_left = strays > STRAYS_AT_ONCE;
    for (size_t i = 0, deleted = 0; deleted < MIN(strays, STRAYS_AT_ONCE); i++) {
        if (!held[i].used) {
            transaction_delete(trial->operation->transaction, trial->inode, slice_of_bytes(held[i].name));
            deleted++;
        }
    }
    return true;
}

static int judge_records(struct trial *trial)
{
    struct survey *survey = trial->context;
    struct inode *inode = survey->inode;
    *survey = (struct survey){.inode = inode, .held = survey->held, .blocks = survey->blocks};
    g_array_set_size(survey->held, 0);
    g_array_set_size(survey->blocks, 0);
    int rc = trial_load(trial, trial->inode, inode);
    survey->unreadable = rc == EIO;
    if (rc == 0)
        rc = record_each(trial->operation, trial->inode, 0, hold_record, survey);
    if (rc != 0)
        return rc;
    if (inode->attributes.inode == 0) {
        if (survey->held->len > 0)
            trial_condemn(trial, DAMAGE_STRAY, "%u records are left of it, which may hold data",
                          survey->held->len);
        return 0;
    }
    bool changed = false;
    if (S_ISDIR(inode->attributes.mode))
        changed = judge_directory(trial, survey);
    else if (S_ISREG(inode->attributes.mode))
        changed = judge_file(trial, survey);
    changed |= judge_extras(trial, survey);
    changed |= judge_strays(trial, survey);
    if (changed)
        inode_store(trial->operation, inode);
    return 0;
}

/* ---- Blocks ---- */

/* A block that has been dropped is never used again. So one that the file used both before and after it was
 * found missing is truly lost. */
static int judge_bad_blocks(struct trial *trial)
{
    const GArray *bad = trial->context;
    struct inode inode;
    int rc = trial_load(trial, trial->inode, &inode);
    if (rc != 0 || inode.attributes.links == 0)
        return rc;
    g_auto(scoped_content) content = content_of(trial->operation, &inode);
    g_autoptr(GArray) now = extents_new();
    struct loss loss = {0};
    for (size_t i = 0; rc == 0 && i < bad->len; i++) {
        const struct extent *extent = &g_array_index(bad, struct extent, i);
        g_array_set_size(now, 0);
        trial->operation->call->waiting_since_ms = 0;
        rc =
            content_map(&content, (struct extent_query){.span = extent_span(extent), .limit = SIZE_MAX}, now);
        for (size_t j = 0; j < now->len; j++) {
            const struct extent *part = &g_array_index(now, struct extent, j);
            if (block_id_equal(&part->id, &extent->id))
                add_loss(&loss, part->offset, part->size);
        }
    }
    condemn_loss(trial, loss, "their blocks are missing, too short or have no sound copy");
    return rc;
}

static int read_extents(struct checker *checker, const struct extent *extents, size_t count, uint8_t *room)
{
    struct block_read reads[READS_AT_ONCE];
    for (size_t i = 0; i < count; i++) {
        reads[i] = (struct block_read){extents[i].id, extents[i].skip, extents[i].size, room};
        room += extents[i].size;
    }
    checker->call->waiting_since_ms = 0;
    return block_client_read(table_blocks(checker->options->table), checker->call, reads, count);
}

static int find_bad_blocks(struct checker *checker, const struct extent *extents, size_t count, GArray *bad)
{
    uint64_t bytes = extents_data_bytes(extents, count);
    g_autofree uint8_t *room = g_malloc(bytes);
    checker->totals->blocks += count;
    checker->totals->bytes += bytes;
    int rc = read_extents(checker, extents, count, room);
    if (rc != ENOENT && rc != EIO)
        return rc;
    for (size_t i = 0; i < count; i++) {
        rc = read_extents(checker, &extents[i], 1, room);
        if (rc == ENOENT || rc == EIO)
            g_array_append_val(bad, extents[i]);
        else if (rc != 0)
            return rc;
    }
    return 0;
}

static int check_blocks(struct checker *checker, uint64_t number, const GArray *blocks)
{
    g_autoptr(GArray) bad = extents_new();
    int rc = 0;
    for (size_t at = 0; rc == 0 && at < blocks->len; at += READS_AT_ONCE) {
        rc = find_bad_blocks(checker, &g_array_index(blocks, struct extent, at),
                             MIN(blocks->len - at, READS_AT_ONCE), bad);
        checker_show_progress(checker);
    }
    if (rc != 0 || bad->len == 0)
        return rc;
    return trial_run((struct trial){checker, number, .context = bad}, judge_bad_blocks);
}

int check_records(struct checker *checker, uint64_t number, struct inode *inode, bool *unreadable)
{
    g_autoptr(GArray) held = g_array_new(false, false, sizeof(struct held));
    g_array_set_clear_func(held, clear_held);
    g_autoptr(GArray) blocks = extents_new();
    struct survey survey = {.inode = inode, .held = held, .blocks = blocks};
    uint64_t mended;
    int rc;
    do {
        mended = checker->totals->mended;
        rc = trial_run((struct trial){checker, number, .context = &survey}, judge_records);
    } while (rc == 0 && survey.strays_left && checker->totals->mended > mended);
    *unreadable = survey.unreadable;
    if (survey.unreadable)
        inode->attributes = (struct attributes){0};
    return rc == 0 ? check_blocks(checker, number, blocks) : rc;
}
