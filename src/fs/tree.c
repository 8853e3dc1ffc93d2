#include "fs/tree.h"

#include <assert.h>
#include <errno.h>

#include "proto/fs.pb-c.h"

struct node {
    struct block_id id;
    size_t count;
    struct extent extents[TREE_NODE_MAX + 2]; /* A change can overfill it by two before it is split. */
};

struct slice tree_node_name(struct node_name *buffer, const struct block_id *id)
{
    buffer->data[0] = TAG_NODE;
    memcpy(buffer->data + 1, id->bytes, BLOCK_ID_SIZE);
    return slice_of(buffer->data, sizeof buffer->data);
}

static uint64_t owner_of(const struct content *content)
{
    return content->inode->attributes.inode;
}

static bool is_leaf(const struct node *node)
{
    return node->count == 0 || node->extents[0].kind != EXTENT_NODE;
}

/* ---- Nodes ---- */

static bool find_fresh(const struct content *content, const struct block_id *id, unsigned *index)
{
    for (*index = 0; *index < content->fresh->len; ++*index)
        if (block_id_equal(&((struct node *)content->fresh->pdata[*index])->id, id))
            return true;
    return false;
}

bool tree_decode(struct slice value, struct extent *extents, size_t *count)
{
    g_autoptr(unpacked) record = protobuf_unpack(&disk__tree_node__descriptor, value);
    if (!record ||
        !extents_decode(slice_of_field(((Disk__TreeNode *)record)->extents), extents, TREE_NODE_MAX, count))
        return false;
    for (size_t i = 1; i < *count; i++)
        if ((extents[i].kind == EXTENT_NODE) != (extents[0].kind == EXTENT_NODE))
            return false;
    return *count > 0;
}

/* ENOENT when there is no such node. */
static int load_node(struct content *content, const struct block_id *id, struct node *node)
{
    node->count = 0;
    unsigned index;
    if (find_fresh(content, id, &index)) {
        *node = *(struct node *)content->fresh->pdata[index];
        return 0;
    }
    struct node_name name;
    GBytes *value;
    int rc = transaction_get(content->operation->transaction, owner_of(content), tree_node_name(&name, id),
                             &value);
    if (rc != 0 || tree_decode(slice_of_bytes(value), node->extents, &node->count))
        return rc;
    return operation_damaged(content->operation, owner_of(content), "impossible extents in its tree");
}

/* For the nodes of the tree itself, which must exist and be in order. */
static int load_live_node(struct content *content, const struct block_id *id, unsigned depth,
                          struct node *node)
{
    int rc = load_node(content, id, node);
    if (rc == ENOENT)
        return operation_contradiction(content->operation, owner_of(content),
                                       content->inode->attributes.change, "a node of its tree is missing");
    if (rc != 0)
        return rc;
    bool sound = depth < TREE_DEPTH_MAX;
    for (size_t i = 1; sound && i < node->count; i++)
        sound = extent_end(&node->extents[i - 1]) <= node->extents[i].offset;
    return sound ? 0 : operation_damaged(content->operation, owner_of(content), "its tree is out of order");
}

static void delete_node(struct content *content, const struct block_id *id)
{
    unsigned index;
    struct node_name name;
    if (find_fresh(content, id, &index))
        g_ptr_array_remove_index_fast(content->fresh, index);
    else
        transaction_delete(content->operation->transaction, owner_of(content), tree_node_name(&name, id));
}

/* Returns the extent that refers to the new node. */
static struct extent make_node(struct content *content, const struct extent *extents, size_t count)
{
    assert(count > 0 && count <= TREE_NODE_MAX);
    struct node *node = g_new(struct node, 1);
    node->id = volume_new_id(content->operation->fs);
    node->count = count;
    memcpy(node->extents, extents, count * sizeof *extents);
    g_ptr_array_add(content->fresh, node);

    struct span span = extent_span(&extents[0]);
    for (size_t i = 1; i < count; i++)
        span = (struct span){MIN(span.from, extents[i].offset), MAX(span.to, extent_end(&extents[i]))};
    return (struct extent){.kind = EXTENT_NODE,
                           .offset = span.from,
                           .size = span.to - span.from,
                           .total = extents_data_bytes(extents, count),
                           .id = node->id};
}

static void stage_node(struct content *content, const struct node *node)
{
    uint8_t bytes[TREE_NODE_MAX * EXTENT_STORED_SIZE];
    struct node_name name;
    Disk__TreeNode record = DISK__TREE_NODE__INIT;
    record.extents = field_of_slice(extents_encode(node->extents, node->count, bytes));
    record_store(content->operation, owner_of(content), tree_node_name(&name, &node->id), &record);
}

/* ---- Reading ---- */

// NOLINTNEXTLINE(misc-no-recursion): TREE_DEPTH_MAX bounds it.
static int map_extent(struct content *content, const struct extent *extent, const struct extent_query *query,
                      unsigned depth, GArray *found)
{
    if (found->len >= query->limit || !extent_overlaps(extent, query->span))
        return 0;
    if (extent->kind != EXTENT_NODE || (query->coarse && extent->total == extent->size)) {
        struct extent part = extent_clip(extent, query->span);
        g_array_append_val(found, part);
        return 0;
    }
    g_autofree struct node *node = g_new(struct node, 1);
    int rc = load_live_node(content, &extent->id, depth, node);
    for (size_t i = 0; rc == 0 && i < node->count; i++)
        rc = map_extent(content, &node->extents[i], query, depth + 1, found);
    return rc;
}

int tree_map(struct content *content, struct extent_query query, GArray *found)
{
    if (content->inode->tree.kind == EXTENT_NONE || query.span.from >= query.span.to)
        return 0;
    return map_extent(content, &content->inode->tree, &query, 0, found);
}

/* ---- Changing ---- */

struct replacement {
    struct span span;
    const struct extent *added;
};

static void append(struct node *node, struct extent extent)
{
    assert(node->count < G_N_ELEMENTS(node->extents));
    node->extents[node->count++] = extent;
}

/* Gives `parent` no node, one or two for the extents. */
static void append_as_nodes(struct content *content, const struct node *node, struct span changed,
                            struct node *parent)
{
    size_t left = node->count;
    if (node->count > TREE_NODE_MAX) {
        /* A file that grows at its end leaves full nodes behind. */
        bool at_end = extent_end(&node->extents[node->count - 1]) <= changed.to;
        left = at_end ? TREE_NODE_MAX : node->count / 2;
    }
    if (left > 0)
        append(parent, make_node(content, node->extents, left));
    if (left < node->count)
        append(parent, make_node(content, node->extents + left, node->count - left));
}

/* Appends to `parent` whatever takes the place of the node that `reference` names. */
// NOLINTNEXTLINE(misc-no-recursion): TREE_DEPTH_MAX bounds it.
static int replace_under(struct content *content, const struct extent *reference, struct replacement change,
                         unsigned depth, struct node *parent)
{
    if (!change.added && !extent_overlaps(reference, change.span)) {
        append(parent, *reference);
        return 0;
    }
    if (!change.added && change.span.from <= reference->offset && extent_end(reference) <= change.span.to) {
        g_array_append_val(content->detached, *reference);
        return 0;
    }
    g_autofree struct node *node = g_new(struct node, 1);
    int rc = load_live_node(content, &reference->id, depth, node);
    if (rc != 0)
        return rc;
    delete_node(content, &reference->id);
    if (is_leaf(node)) {
        node->count =
            extents_replace(node->extents, node->count, change.span, change.added, content->removed);
        append_as_nodes(content, node, change.span, parent);
        return 0;
    }

    size_t taker = 0;
    while (taker + 1 < node->count && node->extents[taker + 1].offset <= change.span.from)
        taker++;
    g_autofree struct node *changed = g_new(struct node, 1);
    changed->count = 0;
    for (size_t i = 0; rc == 0 && i < node->count; i++) {
        struct replacement part = {change.span, i == taker ? change.added : NULL};
        rc = replace_under(content, &node->extents[i], part, depth + 1, changed);
    }
    /* A root with a single child is of no use. */
    if (depth == 0 && changed->count == 1)
        append(parent, changed->extents[0]);
    else
        append_as_nodes(content, changed, change.span, parent);
    return rc;
}

int tree_replace(struct content *content, struct span span, const struct extent *added)
{
    struct extent *root = &content->inode->tree;
    if (root->kind == EXTENT_NONE) {
        if (added)
            *root = make_node(content, added, 1);
        return 0;
    }
    g_autofree struct node *top = g_new(struct node, 1);
    top->count = 0;
    int rc = replace_under(content, root, (struct replacement){span, added}, 0, top);
    if (rc != 0)
        return rc;
    if (top->count > 1)
        *root = make_node(content, top->extents, top->count);
    else
        *root = top->count == 1 ? top->extents[0] : (struct extent){0};
    return 0;
}

/* ---- Garbage ---- */

static int dispose(struct content *content, GArray *stack, size_t leaves)
{
    g_autofree struct node *node = g_new(struct node, 1);
    for (size_t nodes = leaves * TREE_NODE_MAX; stack->len > 0 && leaves > 0 && nodes > 0; nodes--) {
        struct block_id id = g_array_index(stack, struct extent, stack->len - 1).id;
        g_array_set_size(stack, stack->len - 1);
        int rc = load_node(content, &id, node);
        /* Either the inode has changed and this attempt cannot commit, or there is nothing to delete. */
        if (rc == ENOENT)
            continue;
        if (rc != 0)
            return rc;
        delete_node(content, &id);
        g_array_append_vals(is_leaf(node) ? content->removed : stack, node->extents, node->count);
        if (is_leaf(node))
            leaves--;
    }
    return 0;
}

/* Packs from the bottom, so that what comes next stays near the top. */
static struct extent pack_stack(struct content *content, GArray *stack)
{
    while (stack->len > 1) {
        unsigned count = MIN(stack->len, TREE_NODE_MAX);
        struct extent packed = make_node(content, (struct extent *)stack->data, count);
        g_array_remove_range(stack, 1, count - 1);
        g_array_index(stack, struct extent, 0) = packed;
    }
    return stack->len == 1 ? g_array_index(stack, struct extent, 0) : (struct extent){0};
}

int tree_finish(struct content *content, size_t leaves)
{
    struct inode *inode = content->inode;
    GArray *stack = content->detached;
    bool had_garbage = inode->garbage.kind != EXTENT_NONE;
    if (had_garbage)
        g_array_prepend_val(stack, inode->garbage);
    int rc = stack->len > 0 ? dispose(content, stack, leaves) : 0;
    if (rc != 0)
        return rc;
    inode->garbage = pack_stack(content, stack);
    if (!had_garbage && inode->garbage.kind != EXTENT_NONE)
        content->operation->left_garbage = owner_of(content);
    for (unsigned i = 0; i < content->fresh->len; i++)
        stage_node(content, content->fresh->pdata[i]);
    return 0;
}
