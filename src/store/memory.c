/* A store in memory. A snapshot shares the entries but copies the tree, so its cost grows with the store. */
#include "store/driver.h"

#include <errno.h>
#include <unistd.h>

/* Immutable and counted. The key comes first, so that a tree can be searched with a bare slice. */
struct entry {
    struct slice key;
    GBytes *value;
    uint8_t key_bytes[];
};

struct memory_store {
    struct store store;
    GRecMutex mutex; /* Recursive, because a visitor may read. */
    GTree *entries, *blocks;
    uint64_t held_bytes, total_bytes;
};

static struct memory_store *memory_of(struct store *store)
{
    return (struct memory_store *)store;
}

static int compare_keys(gconstpointer a, gconstpointer b, gpointer unused G_GNUC_UNUSED)
{
    return slice_compare(*(const struct slice *)a, *(const struct slice *)b);
}

static void entry_clear(gpointer entry)
{
    g_bytes_unref(((struct entry *)entry)->value);
}

static void entry_release(gpointer entry)
{
    g_atomic_rc_box_release_full(entry, entry_clear);
}

static uint64_t entry_size(const struct entry *entry)
{
    return entry->key.size + g_bytes_get_size(entry->value);
}

static GTree *tree_new(void)
{
    return g_tree_new_full(compare_keys, NULL, NULL, entry_release);
}

static void remove_key(struct memory_store *memory, GTree *tree, struct slice key)
{
    const struct entry *entry = g_tree_lookup(tree, &key);
    if (!entry)
        return;
    memory->held_bytes -= entry_size(entry);
    g_tree_remove(tree, &key);
}

/* Takes the reference to `value`. */
static void put_key(struct memory_store *memory, GTree *tree, struct slice key, GBytes *value)
{
    struct entry *entry = g_atomic_rc_box_alloc(sizeof *entry + key.size);
    entry->key = slice_of(memcpy(entry->key_bytes, key.data, key.size), key.size);
    entry->value = value;
    const struct entry *old = g_tree_lookup(tree, &key);
    memory->held_bytes += entry_size(entry) - (old ? entry_size(old) : 0);
    g_tree_replace(tree, entry, entry);
}

static bool is_before(GTreeNode *node, struct slice end)
{
    return node && compare_keys(g_tree_node_key(node), &end, NULL) < 0;
}

static void remove_range(struct memory_store *memory, struct slice from, struct slice to)
{
    for (GTreeNode *node; is_before(node = g_tree_lower_bound(memory->entries, &from), to);)
        remove_key(memory, memory->entries, ((const struct entry *)g_tree_node_value(node))->key);
}

static int memory_write(struct store *store, const struct store_changes *changes,
                        struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    struct store_change change;
    for (size_t position = 0; store_changes_next(changes, &position, &change);) {
        if (change.action == STORE_PUT)
            put_key(memory, memory->entries, change.key, slice_copy(change.value));
        else if (change.action == STORE_DELETE)
            remove_key(memory, memory->entries, change.key);
        else
            remove_range(memory, change.key, change.value);
    }
    return 0;
}

static int memory_sync(struct store *store G_GNUC_UNUSED, struct error *error G_GNUC_UNUSED)
{
    return 0;
}

static int memory_get(struct store *store, struct slice key, GBytes **value,
                      struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    const struct entry *entry = g_tree_lookup(memory->entries, &key);
    if (!entry)
        return ENOENT;
    *value = g_bytes_ref(entry->value);
    return 0;
}

static int memory_scan(struct store *store, struct store_snapshot *snapshot, struct slice from,
                       struct slice to, store_visitor *visit, void *context,
                       struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    GTree *tree = snapshot ? (GTree *)snapshot : memory->entries;
    for (GTreeNode *node = g_tree_lower_bound(tree, &from); is_before(node, to);
         node = g_tree_node_next(node)) {
        const struct entry *entry = g_tree_node_value(node);
        if (!visit(context, entry->key, slice_of_bytes(entry->value)))
            break;
    }
    return 0;
}

static gboolean share_entry(gpointer key, gpointer entry, gpointer tree)
{
    g_tree_insert(tree, key, g_atomic_rc_box_acquire(entry));
    return FALSE;
}

static struct store_snapshot *memory_snapshot_acquire(struct store *store)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    GTree *copy = tree_new();
    g_tree_foreach(memory->entries, share_entry, copy);
    return (struct store_snapshot *)copy;
}

static void memory_snapshot_release(struct store *store G_GNUC_UNUSED, struct store_snapshot *snapshot)
{
    g_tree_unref((GTree *)snapshot);
}

static int memory_block_put(struct store *store, struct slice name, GBytes *content,
                            struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    put_key(memory, memory->blocks, name, g_bytes_ref(content));
    return 0;
}

static int memory_block_delete(struct store *store, struct slice name, struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    remove_key(memory, memory->blocks, name);
    return 0;
}

static int memory_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                             struct error *error)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    const struct entry *block = g_tree_lookup(memory->blocks, &name);
    if (!block)
        return error_set(error, ENOENT, "no such block");
    size_t length = g_bytes_get_size(block->value);
    offset = MIN(offset, length);
    *out = g_bytes_new_from_bytes(block->value, offset, MIN(size, length - offset));
    return 0;
}

static int memory_room(struct store *store, struct store_room *room, struct error *error G_GNUC_UNUSED)
{
    struct memory_store *memory = memory_of(store);
    g_autoptr(GRecMutexLocker) locker = g_rec_mutex_locker_new(&memory->mutex);
    room->total_bytes = memory->total_bytes;
    room->free_bytes = memory->total_bytes - MIN(memory->held_bytes, memory->total_bytes);
    return 0;
}

static void memory_close(struct store *store)
{
    struct memory_store *memory = memory_of(store);
    g_tree_unref(memory->entries);
    g_tree_unref(memory->blocks);
    g_rec_mutex_clear(&memory->mutex);
    g_free(memory);
}

static const struct store_driver memory_driver = {
    .close = memory_close,
    .write = memory_write,
    .sync = memory_sync,
    .get = memory_get,
    .scan = memory_scan,
    .snapshot_acquire = memory_snapshot_acquire,
    .snapshot_release = memory_snapshot_release,
    .block_put = memory_block_put,
    .block_delete = memory_block_delete,
    .block_read = memory_block_read,
    .room = memory_room,
};

struct store *store_open_memory(void)
{
    struct memory_store *memory = g_new0(struct memory_store, 1);
    memory->store.driver = &memory_driver;
    g_rec_mutex_init(&memory->mutex);
    memory->entries = tree_new();
    memory->blocks = tree_new();
    memory->total_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return &memory->store;
}
