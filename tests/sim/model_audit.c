#include "sim/model_audit.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "fs/reaper.h"
#include "fs/records.h"
#include "sim/model_tree.h"
#include "table/record_store.h"

enum { PAGE_SIZE_LISTED = 16, TIDYING_MS_MAX = 8 * SWEEP_EVERY_MS, TIDYING_STEP_MS = 1000 };

/* ---- Through the mount ---- */

static void found_free(void *value)
{
    struct model_found *found = value;
    g_free((char *)found->place.name);
    g_bytes_unref(found->content);
    g_free(found->description);
    g_free(found);
}

static GBytes *read_content(struct model_caller *caller, struct attributes attributes)
{
    if (S_ISLNK(attributes.mode)) {
        char *target;
        MODEL_MUST(caller, read_link, attributes.inode, &target);
        return g_bytes_new_take(target, strlen(target));
    }
    if (!S_ISREG(attributes.mode))
        return g_bytes_new(NULL, 0);
    struct handle *handle;
    size_t size = attributes.size;
    uint8_t *bytes = g_malloc(size);
    MODEL_MUST(caller, open, attributes.inode, O_RDONLY, &handle, &attributes);
    for (size_t done = 0, got; done < size; done += got) {
        MODEL_MUST(caller, read, handle, done, MIN(size - done, LAYER_IO_MAX), bytes + done, &got,
                   &attributes);
        CHECK(got > 0);
    }
    MODEL_CALL(caller, release, handle);
    return g_bytes_new_take(bytes, size);
}

static char *describe(struct model_caller *caller, const struct model_found *found)
{
    const struct attributes *attributes = &found->attributes;
    GBytes *values[MODEL_XATTRS] = {0};
    struct slice xattrs[MODEL_XATTRS] = {0};
    for (unsigned i = 0; attributes->has_xattrs && i < MODEL_XATTRS; i++) {
        int rc = MODEL_CALL(caller, get_xattr, attributes->inode, model_xattr_name(i), &values[i]);
        model_expect(caller, rc == ENODATA ? 0 : rc, 0, "get_xattr");
        xattrs[i] = rc == 0 ? slice_of_bytes(values[i]) : (struct slice){0};
    }
    char *description =
        model_describe_file(attributes->mode, attributes->links, slice_of_bytes(found->content), xattrs);
    for (unsigned i = 0; i < MODEL_XATTRS; i++)
        g_bytes_unref(values[i]);
    return description;
}

static void visit(struct model_audit *audit, char *path, struct place place, struct attributes attributes);

static void visit_children(struct model_audit *audit, const char *path, const struct model_found *directory)
{
    struct model_caller *caller = audit->mount->callers;
    uint64_t inode = directory->attributes.inode;
    unsigned subdirectories = 0;
    struct listing listing = {0};
    for (uint64_t cursor = 0; !listing.ended;) {
        /* With attributes, a listing would leave out an entry that names nothing. */
        MODEL_MUST(caller, list, inode, cursor, PAGE_SIZE_LISTED, false, &listing);
        g_autoptr(GArray) entries = listing.entries;
        CHECK(listing.parent == directory->place.parent);
        for (size_t i = 0; i < entries->len; i++) {
            const struct listed *listed = &g_array_index(entries, struct listed, i);
            struct place place = {inode, listed->name};
            struct entry entry;
            MODEL_MUST(caller, lookup, place, &entry);
            CHECK(entry.child.inode == listed->attributes.inode);
            CHECK((entry.child.mode & S_IFMT) == (listed->attributes.mode & S_IFMT));
            subdirectories += S_ISDIR(entry.child.mode);
            visit(audit, g_strdup_printf("%s%s/", path, listed->name), place, entry.child);
            cursor = listed->cursor;
        }
    }
    CHECK(directory->attributes.links == 2 + subdirectories);
}

/* Takes the path. */
static void visit(struct model_audit *audit, char *path, struct place place, struct attributes attributes)
{
    struct model_found *found = g_new(struct model_found, 1);
    *found = (struct model_found){{place.parent, g_strdup(place.name)}, attributes, NULL, NULL};
    found->content = read_content(audit->mount->callers, attributes);
    found->description = describe(audit->mount->callers, found);
    CHECK(!g_tree_lookup(audit->found, path));
    g_tree_insert(audit->found, path, found);
    unsigned links = GPOINTER_TO_UINT(g_hash_table_lookup(audit->links, &attributes.inode)) + 1;
    g_hash_table_insert(audit->links, &found->attributes.inode, GUINT_TO_POINTER(links));
    if (S_ISDIR(attributes.mode)) {
        CHECK(links == 1);
        visit_children(audit, path, found);
    }
}

static int compare_paths(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    return strcmp(a, b);
}

struct model_audit *model_audit_new(struct sim_cluster *cluster)
{
    for (unsigned i = 0; i < cluster->options.nodes; i++)
        sim_node_crash(cluster, &cluster->nodes[i]);
    sim_cluster_heal(cluster);
    struct model_audit *audit = g_new(struct model_audit, 1);
    *audit =
        (struct model_audit){model_mount_new(cluster, WRITE_MODE_BACK),
                             g_tree_new_full(compare_paths, NULL, g_free, found_free), id_table_new(NULL)};
    struct attributes root;
    MODEL_MUST(audit->mount->callers, get_attributes, LAYER_ROOT, &root);
    visit(audit, g_strdup("/"), (struct place){LAYER_ROOT, ""}, root);
    for (GTreeNode *node = g_tree_node_first(audit->found); node; node = g_tree_node_next(node)) {
        const struct attributes *attributes = &((struct model_found *)g_tree_node_value(node))->attributes;
        CHECK(S_ISDIR(attributes->mode) ||
              attributes->links == GPOINTER_TO_UINT(g_hash_table_lookup(audit->links, &attributes->inode)));
    }
    return audit;
}

char *model_audit_describe(const struct model_audit *audit, const char *path)
{
    GPtrArray *lines = g_ptr_array_new();
    for (GTreeNode *node = g_tree_lower_bound(audit->found, path);
         node && g_str_has_prefix(g_tree_node_key(node), path); node = g_tree_node_next(node)) {
        const struct model_found *found = g_tree_node_value(node);
        const char *below = (char *)g_tree_node_key(node) + strlen(path);
        g_ptr_array_add(lines, g_strdup_printf("/%s %s", below, found->description));
    }
    return model_join_lines(lines);
}

/* ---- On the disks ---- */

struct search {
    GHashTable *reachable, *excused;
    bool emptied;
    char leftover[100];
};

static bool look_at_record(void *context, struct slice key, struct slice value G_GNUC_UNUSED)
{
    struct search *search = context;
    uint64_t object = get_be64(key.data + KEY_HEADER_SIZE - sizeof object);
    uint8_t tag = key.data[KEY_HEADER_SIZE];
    bool left;
    if (object_serial(object) == 0)
        left = tag == LEDGER_GARBAGE || tag == LEDGER_MARK || tag == LEDGER_ORPHAN;
    else
        left = inode_number_is_valid(object) &&
               (!g_hash_table_contains(search->reachable, &object) || (search->emptied && tag == TAG_ENTRY));
    if (left)
        g_snprintf(search->leftover, sizeof search->leftover, "a record of object %" PRIx64 " with tag %#x",
                   object, tag);
    return !left;
}

/* The entries are those of table/block_index.h. */
static bool look_at_block(void *context, struct slice key, struct slice value)
{
    struct search *search = context;
    CHECK(value.size >= sizeof(uint32_t) + sizeof(uint64_t));
    uint64_t owner = get_be64(value.data + sizeof(uint32_t));
    if (g_hash_table_contains(search->reachable, &owner) || g_hash_table_contains(search->excused, &owner))
        return true;
    g_snprintf(search->leftover, sizeof search->leftover, "block %016" PRIx64 " of inode %" PRIx64,
               get_be64(key.data + key.size - BLOCK_ID_SIZE), owner);
    return false;
}

/* Returns the first node that holds something it should not under that prefix, or NULL. */
static const struct sim_node *find_leftover(const struct sim_cluster *cluster, struct search *search,
                                            const char *prefix, store_visitor *look)
{
    g_autofree char *end = g_strdup(prefix);
    end[strlen(end) - 1]++;
    search->leftover[0] = '\0';
    for (const struct sim_node *node = cluster->nodes; node < cluster->nodes + cluster->options.nodes;
         node++) {
        struct error error;
        CHECK(store_scan(node->disk, NULL, slice_of_text(prefix), slice_of_text(end), look, search, &error) ==
              0);
        if (search->leftover[0])
            return node;
    }
    return NULL;
}

/* Returns a description of what stays however long one waits, or NULL. */
static char *await_no_leftover(const struct sim_cluster *cluster, struct search search, const char *prefix,
                               store_visitor *look)
{
    const struct sim_node *node;
    for (uint64_t waited_ms = 0; (node = find_leftover(cluster, &search, prefix, look));
         waited_ms += TIDYING_STEP_MS) {
        if (waited_ms > TIDYING_MS_MAX)
            return g_strdup_printf("node %" PRIu64 " keeps %s, which %s", node->member.node, search.leftover,
                                   search.emptied ? "was deleted" : "cannot be reached");
        world_run_for(cluster->world, TIDYING_STEP_MS);
    }
    return NULL;
}

static void await_tidy_records(const struct sim_cluster *cluster, struct search search)
{
    g_autofree char *leftover = await_no_leftover(cluster, search, "R", look_at_record);
    if (leftover)
        world_fail(__FILE__, __LINE__, "%s", leftover);
}

/* Only a directory whose count of entries is right can be removed. */
static void delete_everything(struct model_audit *audit)
{
    GTreeNode *root = g_tree_node_first(audit->found);
    for (GTreeNode *node = g_tree_node_last(audit->found); node != root; node = g_tree_node_previous(node)) {
        const struct model_found *found = g_tree_node_value(node);
        struct entry entry;
        MODEL_MUST(audit->mount->callers, remove, found->place, S_ISDIR(found->attributes.mode), &entry);
        model_forget(audit->mount, entry.child.inode);
        g_hash_table_remove(audit->links, &entry.child.inode);
    }
}

char *model_audit_finish(struct model_audit *audit, GHashTable *excused)
{
    struct sim_cluster *cluster = audit->mount->cluster;
    struct search search = {audit->links, excused, .emptied = false};
    await_tidy_records(cluster, search);
    delete_everything(audit);
    search.emptied = true;
    await_tidy_records(cluster, search);
    char *stray = await_no_leftover(cluster, search, "Bi", look_at_block);
    model_mount_close(audit->mount);
    model_mount_free(audit->mount);
    g_hash_table_unref(audit->links);
    g_tree_unref(audit->found);
    g_free(audit);
    return stray;
}
