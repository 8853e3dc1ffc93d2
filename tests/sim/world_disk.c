/* A memory store that remembers how to undo what is not yet durable. */
#include "sim/world.h"

#include <errno.h>

#include "store/driver.h"

struct block_undo {
    GBytes *name, *content; /* `content` is NULL when there was no such block. */
};

struct disk {
    struct store store;
    struct store *memory;
    uint64_t size_bytes;
    bool off;
    int put_failure;
    GQueue entry_undos; /* One struct store_changes for each write that may be lost, the newest last. */
    GQueue block_undos; /* Only while the power is off. */
};

static struct disk *disk_of(struct store *store)
{
    return (struct disk *)store;
}

static uint64_t free_bytes(struct disk *disk)
{
    struct store_room room;
    struct error error;
    CHECK(store_room(disk->memory, &room, &error) == 0);
    return disk->size_bytes - MIN(room.total_bytes - room.free_bytes, disk->size_bytes);
}

static bool remember_entry(void *undo, struct slice key, struct slice value)
{
    store_changes_put(undo, key, value);
    return true;
}

static void remember_what_changes(struct disk *disk, const struct store_change *change,
                                  struct store_changes *undo)
{
    struct error error;
    g_autoptr(GBytes) value = NULL;
    if (change->action == STORE_DELETE_RANGE)
        CHECK(store_scan(disk->memory, NULL, change->key, change->value, remember_entry, undo, &error) == 0);
    else if (store_get(disk->memory, change->key, &value, &error) == 0)
        store_changes_put(undo, change->key, slice_of_bytes(value));
    else
        store_changes_delete(undo, change->key);
}

static int disk_write(struct store *store, const struct store_changes *changes, struct error *error)
{
    struct disk *disk = disk_of(store);
    struct store_changes *undo = store_changes_new();
    struct store_change change;
    for (size_t position = 0; store_changes_next(changes, &position, &change);)
        remember_what_changes(disk, &change, undo);
    g_queue_push_tail(&disk->entry_undos, undo);
    return disk->memory->driver->write(disk->memory, changes, error);
}

static void make_durable(struct disk *disk, uint64_t writes)
{
    for (; writes > 0; writes--)
        store_changes_free(g_queue_pop_head(&disk->entry_undos));
}

static int disk_sync(struct store *store, struct error *error G_GNUC_UNUSED)
{
    struct disk *disk = disk_of(store);
    if (!disk->off)
        make_durable(disk, disk->entry_undos.length);
    return 0;
}

static int disk_get(struct store *store, struct slice key, GBytes **value, struct error *error)
{
    return store_get(disk_of(store)->memory, key, value, error);
}

static int disk_scan(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
                     store_visitor *visit, void *context, struct error *error)
{
    return store_scan(disk_of(store)->memory, snapshot, from, to, visit, context, error);
}

static struct store_snapshot *disk_snapshot_acquire(struct store *store)
{
    return store_snapshot_acquire(disk_of(store)->memory);
}

static void disk_snapshot_release(struct store *store, struct store_snapshot *snapshot)
{
    store_snapshot_release(disk_of(store)->memory, snapshot);
}

static int disk_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                           struct error *error)
{
    return store_block_read(disk_of(store)->memory, name, offset, size, out, error);
}

static void remember_block(struct disk *disk, struct slice name)
{
    if (!disk->off)
        return;
    struct error error;
    struct block_undo *undo = g_new0(struct block_undo, 1);
    undo->name = slice_copy(name);
    int rc = store_block_read(disk->memory, name, 0, SIZE_MAX, &undo->content, &error);
    CHECK(rc == 0 || rc == ENOENT);
    g_queue_push_tail(&disk->block_undos, undo);
}

static int disk_block_put(struct store *store, struct slice name, GBytes *content, struct error *error)
{
    struct disk *disk = disk_of(store);
    if (disk->put_failure != 0)
        return error_set(error, disk->put_failure, "the disk is spoilt");
    if (g_bytes_get_size(content) > free_bytes(disk))
        return error_set(error, ENOSPC, "the disk is full");
    remember_block(disk, name);
    return store_block_put(disk->memory, name, content, error);
}

static int disk_block_delete(struct store *store, struct slice name, struct error *error)
{
    remember_block(disk_of(store), name);
    return store_block_delete(disk_of(store)->memory, name, error);
}

static int disk_room(struct store *store, struct store_room *room, struct error *error G_GNUC_UNUSED)
{
    *room = (struct store_room){disk_of(store)->size_bytes, free_bytes(disk_of(store))};
    return 0;
}

static void undo_lost_work(struct disk *disk)
{
    struct error error;
    for (struct store_changes *undo; (undo = g_queue_pop_tail(&disk->entry_undos));) {
        CHECK(store_write(disk->memory, undo, &error) == 0);
        store_changes_free(undo);
    }
    for (struct block_undo *undo; (undo = g_queue_pop_tail(&disk->block_undos));) {
        if (undo->content)
            CHECK(store_block_put(disk->memory, slice_of_bytes(undo->name), undo->content, &error) == 0);
        else
            CHECK(store_block_delete(disk->memory, slice_of_bytes(undo->name), &error) == 0);
        g_bytes_unref(undo->name);
        g_bytes_unref(undo->content);
        g_free(undo);
    }
}

static void disk_close(struct store *store)
{
    struct disk *disk = disk_of(store);
    undo_lost_work(disk);
    store_close(disk->memory);
    g_free(disk);
}

static const struct store_driver disk_driver = {
    .close = disk_close,
    .write = disk_write,
    .sync = disk_sync,
    .get = disk_get,
    .scan = disk_scan,
    .snapshot_acquire = disk_snapshot_acquire,
    .snapshot_release = disk_snapshot_release,
    .block_put = disk_block_put,
    .block_delete = disk_block_delete,
    .block_read = disk_block_read,
    .room = disk_room,
};

struct store *world_new_disk(struct world *world G_GNUC_UNUSED)
{
    struct disk *disk = g_new0(struct disk, 1);
    disk->store.driver = &disk_driver;
    disk->memory = store_open_memory();
    disk->size_bytes = UINT64_C(1) << 40;
    return &disk->store;
}

void world_resize_disk(struct store *disk, uint64_t size_bytes)
{
    disk_of(disk)->size_bytes = size_bytes;
}

void world_spoil_disk(struct store *disk, int code)
{
    disk_of(disk)->put_failure = code;
}

void world_power_off(struct world *world, struct store *disk)
{
    struct disk *state = disk_of(disk);
    if (!state->off)
        make_durable(state, world_random(world, state->entry_undos.length + 1));
    state->off = true;
}

void world_power_on(struct world *world G_GNUC_UNUSED, struct store *disk)
{
    struct disk *state = disk_of(disk);
    if (state->off)
        undo_lost_work(state);
    else
        make_durable(state, state->entry_undos.length);
    state->off = false;
}
