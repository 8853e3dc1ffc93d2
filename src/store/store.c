#include "store/driver.h"

#include <assert.h>
#include <errno.h>

/* One header after another, each followed by its key and its value. */
struct store_changes {
    GByteArray *bytes;
};

struct change_header {
    size_t action, key_size, value_size;
};

struct store_changes *store_changes_new(void)
{
    struct store_changes *changes = g_new(struct store_changes, 1);
    changes->bytes = g_byte_array_new();
    return changes;
}

void store_changes_free(struct store_changes *changes)
{
    if (!changes)
        return;
    g_byte_array_unref(changes->bytes);
    g_free(changes);
}

static void add_change(struct store_changes *changes, struct store_change change)
{
    struct change_header header = {change.action, change.key.size, change.value.size};
    g_byte_array_append(changes->bytes, (const uint8_t *)&header, sizeof header);
    g_byte_array_append(changes->bytes, change.key.data, change.key.size);
    g_byte_array_append(changes->bytes, change.value.data, change.value.size);
}

void store_changes_put(struct store_changes *changes, struct slice key, struct slice value)
{
    add_change(changes, (struct store_change){STORE_PUT, key, value});
}

void store_changes_delete(struct store_changes *changes, struct slice key)
{
    add_change(changes, (struct store_change){.action = STORE_DELETE, .key = key});
}

void store_changes_delete_range(struct store_changes *changes, struct slice from, struct slice to)
{
    if (slice_compare(from, to) < 0)
        add_change(changes, (struct store_change){STORE_DELETE_RANGE, from, to});
}

bool store_changes_next(const struct store_changes *changes, size_t *position, struct store_change *change)
{
    if (*position == changes->bytes->len)
        return false;
    struct change_header header;
    memcpy(&header, changes->bytes->data + *position, sizeof header);
    const uint8_t *key = changes->bytes->data + *position + sizeof header;
    change->action = header.action;
    change->key = slice_of(key, header.key_size);
    change->value = slice_of(key + header.key_size, header.value_size);
    *position += sizeof header + header.key_size + header.value_size;
    return true;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    struct error *failure = store->failure;
    store->driver->close(store);
    g_free(failure);
}

/* Of several failures at once, the first is the one remembered. */
static void mark_broken(struct store *store, const struct error *error)
{
    struct error *none = NULL;
    struct error *copy = g_memdup2(error, sizeof *error);
    if (!atomic_compare_exchange_strong(&store->failure, &none, copy))
        g_free(copy);
}

static int check_sound(struct store *store, struct error *error)
{
    const struct error *failure = store->failure;
    return failure ? error_set(error, EIO, "the store failed earlier: %s", failure->text) : 0;
}

int store_write(struct store *store, struct store_changes *changes, struct error *error)
{
    int rc = check_sound(store, error);
    if (rc == 0 && changes->bytes->len > 0)
        rc = store->driver->write(store, changes, error);
    if (rc != 0)
        mark_broken(store, error);
    g_byte_array_set_size(changes->bytes, 0);
    return rc;
}

int store_sync(struct store *store, struct error *error)
{
    int rc = check_sound(store, error);
    if (rc == 0)
        rc = store->driver->sync(store, error);
    if (rc != 0)
        mark_broken(store, error);
    /* The kernel tells of a lost page only once, and another thread may have been the one told. */
    return rc != 0 ? rc : check_sound(store, error);
}

int store_get(struct store *store, struct slice key, GBytes **value, struct error *error)
{
    return store->driver->get(store, key, value, error);
}

int store_scan(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
               store_visitor *visit, void *context, struct error *error)
{
    if (slice_compare(from, to) >= 0)
        return 0;
    return store->driver->scan(store, snapshot, from, to, visit, context, error);
}

struct store_snapshot *store_snapshot_acquire(struct store *store)
{
    return store->driver->snapshot_acquire(store);
}

void store_snapshot_release(struct store *store, struct store_snapshot *snapshot)
{
    if (snapshot)
        store->driver->snapshot_release(store, snapshot);
}

static bool is_block_name(struct slice name)
{
    return name.size >= 1 && name.size <= STORE_BLOCK_NAME_MAX;
}

static int break_if_in_doubt(struct store *store, int rc, struct error *error)
{
    if (rc != ENOTRECOVERABLE)
        return rc;
    error->code = EIO;
    mark_broken(store, error);
    return EIO;
}

int store_block_put(struct store *store, struct slice name, GBytes *content, struct error *error)
{
    assert(is_block_name(name));
    int rc = check_sound(store, error);
    if (rc == 0)
        rc = store->driver->block_put(store, name, content, error);
    return break_if_in_doubt(store, rc, error);
}

int store_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                     struct error *error)
{
    assert(is_block_name(name));
    return store->driver->block_read(store, name, offset, size, out, error);
}

int store_block_delete(struct store *store, struct slice name, struct error *error)
{
    assert(is_block_name(name));
    int rc = check_sound(store, error);
    if (rc == 0)
        rc = store->driver->block_delete(store, name, error);
    return break_if_in_doubt(store, rc, error);
}

int store_room(struct store *store, struct store_room *room, struct error *error)
{
    return store->driver->room(store, room, error);
}
