#include "table/block_disk.h"

#include <errno.h>

#include "base/log.h"
#include "table/block_frame.h"
#include "table/block_peers.h"
#include "table/block_recent.h"

enum {
    DELETED_FOR_MS = 10 * 60 * 1000,
    DELETED_COUNT_MAX = 1 << 16,
    FRESH_FOR_MS = 1500,
    FRESH_COUNT_MAX = 1 << 13,
    WAITERS_MAX = 16,
    PURGE_BATCH = 256,
    CLOCK_SAVED_EVERY_MS = 60000,
};

struct block_disk {
    struct host *host;
    struct store *store;
    struct space *space;
    struct block_index *index;
    GHashTable *busy; /* By name: a struct block_put, or NULL while the file is being erased. */
    uint64_t backlog_bytes;
    struct block_recent *deleted, *fresh;
    struct timer purge_timer;
    bool purging;
    uint64_t clock_offset_ms; /* From the host's clock, modulo 2^64. */
    struct timer clock_timer;
};

struct block_put {
    struct block_disk *disk;
    struct block_entry entry;
    GBytes *frames;
    bool mends;
    bool unwanted; /* Deleted meanwhile. */
    GQueue waiters;
    int rc;
    struct error error;
};

struct erasure {
    struct block_disk *disk;
    GArray *entries;
    host_callback *done;
    void *context;
};

static bool table_is_removed(const struct block_disk *disk, uint32_t table)
{
    const GArray *removed = block_index_removed_tables(disk->index);
    for (guint i = 0; i < removed->len; i++)
        if (g_array_index(removed, uint32_t, i) == table)
            return true;
    return false;
}

static void account(struct block_disk *disk, const struct block_entry *entry, int sign)
{
    space_account(disk->space, HALF_BLOCKS, sign * (int64_t)block_frames_size(entry->length));
}

/* ---- Erasing ---- */

static void erase_files(void *context)
{
    struct erasure *erasure = context;
    /* After a failure the entries that are left make the next start try again. */
    if (erasure->entries->len > 0)
        block_index_erase_files(erasure->disk->index, (void *)erasure->entries->data, erasure->entries->len);
}

static void on_files_erased(void *context)
{
    struct erasure *erasure = context;
    for (guint i = 0; i < erasure->entries->len; i++) {
        const struct block_entry *entry = &g_array_index(erasure->entries, struct block_entry, i);
        g_hash_table_remove(erasure->disk->busy, &entry->name);
        account(erasure->disk, entry, -1);
    }
    if (erasure->done)
        erasure->done(erasure->context);
    g_array_unref(erasure->entries);
    g_free(erasure);
}

static GArray *entries_new(size_t room)
{
    return g_array_sized_new(false, false, sizeof(struct block_entry), (guint)room);
}

/* Adds the block to `entries` if it can be erased now. They must have room, since `busy` points into them.
 * Returns whether there is any trace of it. */
static bool claim(struct block_disk *disk, const struct block_name *name, GArray *entries)
{
    if (block_disk_is_busy_with(disk, name))
        return true;
    struct block_entry entry;
    int rc = block_index_get(disk->index, name, &entry);
    if (rc == 0) {
        g_array_append_val(entries, entry);
        g_hash_table_insert(disk->busy, &g_array_index(entries, struct block_entry, entries->len - 1).name,
                            NULL);
    }
    return rc != ENOENT;
}

/* Takes the claimed entries. Returns false if they stay listed because the store has failed. */
static bool erase(struct block_disk *disk, GArray *entries, host_callback *done, void *context)
{
    bool unlisted =
        entries->len == 0 || block_index_remove(disk->index, (void *)entries->data, entries->len) == 0;
    if (!unlisted) {
        for (guint i = 0; i < entries->len; i++)
            g_hash_table_remove(disk->busy, &g_array_index(entries, struct block_entry, i).name);
        g_array_set_size(entries, 0);
    }
    struct erasure *erasure = g_new(struct erasure, 1);
    *erasure = (struct erasure){disk, entries, done, context};
    host_offload(disk->host, HOST_LANE_WRITE, erase_files, on_files_erased, erasure);
    return unlisted;
}

bool block_disk_delete(struct block_disk *disk, uint32_t table, const struct block_id *ids, size_t count,
                       host_callback *done, void *context)
{
    g_autoptr(GArray) entries = entries_new(count);
    bool any_trace = false;
    for (size_t i = 0; i < count; i++) {
        struct block_name name = block_name_of(table, &ids[i]);
        block_recent_add(disk->deleted, &name);
        struct block_put *put = g_hash_table_lookup(disk->busy, &name);
        if (put)
            put->unwanted = true;
        any_trace |= claim(disk, &name, entries);
    }
    if (any_trace)
        erase(disk, g_steal_pointer(&entries), done, context);
    return !any_trace;
}

void block_disk_drop(struct block_disk *disk, uint32_t table, const struct block_id *ids, size_t count)
{
    GArray *entries = entries_new(count);
    for (size_t i = 0; i < count; i++) {
        struct block_name name = block_name_of(table, &ids[i]);
        claim(disk, &name, entries);
    }
    erase(disk, entries, NULL, NULL);
}

static void purge(void *context);

/* By way of a timer, so that a node that stops does not wait for a whole table. */
static void schedule_purge(void *context)
{
    struct block_disk *disk = context;
    if (disk->purging)
        timer_start(disk->host, &disk->purge_timer, 0, purge, disk);
}

/* Erases the next batch of blocks of the removed tables. */
static void purge(void *context)
{
    struct block_disk *disk = context;
    const GArray *removed = block_index_removed_tables(disk->index);
    g_autoptr(GArray) found = entries_new(PURGE_BATCH);
    for (guint i = 0; i < removed->len && found->len == 0; i++) {
        struct block_range whole = {.table = g_array_index(removed, uint32_t, i)};
        block_index_list(disk->index, whole, NULL, PURGE_BATCH, found);
    }
    g_autoptr(GArray) entries = entries_new(found->len);
    for (guint i = 0; i < found->len; i++)
        claim(disk, &g_array_index(found, struct block_entry, i).name, entries);
    /* A block that is being put is erased when that ends. */
    disk->purging = entries->len > 0 && erase(disk, g_steal_pointer(&entries), schedule_purge, disk);
}

void block_disk_remove_table(struct block_disk *disk, uint32_t table)
{
    if (table_is_removed(disk, table))
        return;
    block_index_remove_table(disk->index, table);
    if (!disk->purging) {
        disk->purging = true;
        schedule_purge(disk);
    }
}

/* ---- Putting ---- */

static void put_file(void *context)
{
    struct block_put *put = context;
    const struct block_name *name = &put->entry.name;
    if (!block_frames_verify(slice_of_bytes(put->frames), &name->id, 0)) {
        log_warning("%s arrived damaged", block_name_describe(name).text);
        put->rc = EBADMSG;
    } else if (put->mends) {
        put->rc = store_block_put(put->disk->store, block_name_slice(name), put->frames, &put->error);
    } else {
        put->rc = block_index_put_file(put->disk->index, &put->entry, put->frames, &put->error);
    }
}

static Wire__BlockStatus status_of_put(int rc)
{
    switch (rc) {
    case 0:
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    case ENOSPC:
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_FULL;
    case EBADMSG:
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED;
    default:
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED;
    }
}

static void on_file_put(void *context)
{
    struct block_put *put = context;
    struct block_disk *disk = put->disk;
    const struct block_name *name = &put->entry.name;
    g_hash_table_remove(disk->busy, name);
    disk->backlog_bytes -= block_weight(g_bytes_get_size(put->frames));
    if (put->rc != EBADMSG)
        space_note_put(disk->space, put->rc == 0 ? NULL : &put->error);
    if (!put->mends) {
        if (put->rc == 0)
            put->rc = block_index_add(disk->index, &put->entry);
        if (put->rc == 0)
            block_recent_add(disk->fresh, name);
        else
            account(disk, &put->entry, -1);
    }
    if (put->unwanted || table_is_removed(disk, block_name_table(name)))
        block_disk_drop(disk, block_name_table(name), &name->id, 1);
    for (struct block_waiter *waiter; (waiter = g_queue_pop_head(&put->waiters));) {
        waiter->put = NULL;
        waiter->done(waiter->context, status_of_put(put->rc));
    }
    g_bytes_unref(put->frames);
    g_free(put);
}

/* Returns EINPROGRESS when the block is to be written, and otherwise the result of the put. */
static int admit(struct block_disk *disk, const struct block_entry *entry, enum block_put_mode mode)
{
    if (block_disk_was_deleted(disk, &entry->name))
        return 0;
    if (block_disk_is_busy_with(disk, &entry->name) || table_is_removed(disk, block_name_table(&entry->name)))
        return EBUSY;
    struct block_entry listed;
    int rc = block_index_get(disk->index, &entry->name, &listed);
    if (rc == 0 && listed.length != entry->length)
        return EBADMSG;
    if (rc != (mode == BLOCK_PUT_MEND ? 0 : ENOENT))
        return rc;
    if (space_is_resting(disk->space))
        return EBUSY;
    if (mode == BLOCK_PUT_MEND)
        return EINPROGRESS;
    if (!space_admits(disk->space, HALF_BLOCKS, block_frames_size(entry->length),
                      mode == BLOCK_PUT_ON_CREDIT))
        return ENOSPC;
    return disk->backlog_bytes < BLOCK_DISK_BACKLOG_MAX ? EINPROGRESS : EBUSY;
}

static struct block_put *start_put(struct block_disk *disk, const struct block_entry *entry, GBytes *frames,
                                   bool mends)
{
    struct block_put *put = g_new(struct block_put, 1);
    *put = (struct block_put){.disk = disk, .entry = *entry, .frames = g_bytes_ref(frames), .mends = mends};
    put->entry.stored_ms = block_disk_clock_ms(disk);
    g_hash_table_insert(disk->busy, &put->entry.name, put);
    disk->backlog_bytes += block_weight(g_bytes_get_size(frames));
    if (!mends)
        account(disk, entry, 1);
    host_offload(disk->host, HOST_LANE_WRITE, put_file, on_file_put, put);
    return put;
}

bool block_disk_put(struct block_disk *disk, const struct block_entry *entry, GBytes *frames,
                    enum block_put_mode mode, struct block_waiter *waiter, Wire__BlockStatus *status)
{
    struct block_put *put = g_hash_table_lookup(disk->busy, &entry->name);
    if (!put || put->waiters.length >= WAITERS_MAX) {
        int rc = admit(disk, entry, mode);
        if (rc != EINPROGRESS) {
            *status = status_of_put(rc);
            return true;
        }
        put = start_put(disk, entry, frames, mode == BLOCK_PUT_MEND);
    }
    waiter->put = put;
    g_queue_push_tail(&put->waiters, waiter);
    return false;
}

void block_waiter_cancel(struct block_waiter *waiter)
{
    if (waiter->put)
        g_queue_remove(&waiter->put->waiters, waiter);
    waiter->put = NULL;
}

/* ---- The rest ---- */

uint64_t block_disk_clock_ms(const struct block_disk *disk)
{
    return host_now_ms(disk->host) + disk->clock_offset_ms;
}

static void save_clock(void *context)
{
    struct block_disk *disk = context;
    block_index_save_clock(disk->index, block_disk_clock_ms(disk));
    timer_start(disk->host, &disk->clock_timer, CLOCK_SAVED_EVERY_MS, save_clock, disk);
}

int block_disk_open(struct host *host, struct store *store, struct space *space, struct block_disk **out,
                    struct error *error)
{
    struct block_index *index = NULL;
    uint64_t file_bytes = 0;
    int rc = block_index_open(store, &index, &file_bytes, error);
    if (rc != 0)
        return rc;
    space_account(space, HALF_BLOCKS, (int64_t)file_bytes);
    struct block_disk *disk = g_new(struct block_disk, 1);
    *disk = (struct block_disk){.host = host,
                                .store = store,
                                .space = space,
                                .index = index,
                                .busy = block_name_table_new(NULL),
                                .deleted = block_recent_new(host, DELETED_FOR_MS, DELETED_COUNT_MAX),
                                .fresh = block_recent_new(host, FRESH_FOR_MS, FRESH_COUNT_MAX),
                                .purging = block_index_removed_tables(index)->len > 0};
    disk->clock_offset_ms = block_index_load_clock(index) - host_now_ms(host);
    timer_start(host, &disk->clock_timer, CLOCK_SAVED_EVERY_MS, save_clock, disk);
    schedule_purge(disk);
    *out = disk;
    return 0;
}

void block_disk_close(struct block_disk *disk)
{
    timer_stop(disk->host, &disk->purge_timer);
    timer_stop(disk->host, &disk->clock_timer);
    block_recent_free(disk->deleted);
    block_recent_free(disk->fresh);
    g_hash_table_destroy(disk->busy);
    block_index_close(disk->index);
    g_free(disk);
}

struct block_index *block_disk_index(struct block_disk *disk)
{
    return disk->index;
}

bool block_disk_is_busy_with(struct block_disk *disk, const struct block_name *name)
{
    return g_hash_table_contains(disk->busy, name);
}

bool block_disk_is_clear_of(struct block_disk *disk, struct block_range range)
{
    GHashTableIter busy;
    g_hash_table_iter_init(&busy, disk->busy);
    for (gpointer key; g_hash_table_iter_next(&busy, &key, NULL);) {
        const struct block_name *name = key;
        if (block_name_table(name) == range.table && block_range_holds(range, &name->id))
            return false;
    }
    g_autoptr(GArray) found = entries_new(1);
    return block_index_list(disk->index, range, NULL, 1, found) == 0 && found->len == 0;
}

bool block_disk_was_deleted(struct block_disk *disk, const struct block_name *name)
{
    return block_recent_has(disk->deleted, name);
}

bool block_disk_is_fresh(struct block_disk *disk, const struct block_name *name)
{
    return block_recent_has(disk->fresh, name);
}

uint64_t block_disk_backlog_bytes(const struct block_disk *disk)
{
    return disk->backlog_bytes;
}
