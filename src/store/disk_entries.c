/* Entries in RocksDB. A write only copies into memory; a sync writes the log out and waits for the disk. */
#include "store/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <rocksdb/c.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/files.h"

enum {
    CACHE_BYTES = 8 << 20,
    LOG_PAGE_BYTES = 32 << 10, /* The unit in which RocksDB reads its log. */
    DELETIONS_WINDOW = 32768,
    DELETIONS_TO_COMPACT = 30000,
};

static const char tuning[] =
    /* Recycled logs would sync faster, as their size never changes, but recovery cannot tell their stale
     * tail from a torn one. Logs are preallocated, which is safe. */
    "manual_wal_flush=true; wal_recovery_mode=kPointInTimeRecovery; recycle_log_file_num=0;"
    "allow_fallocate=true; paranoid_checks=true;"
    /* Memory, and files, that do not grow with the data. */
    "write_buffer_size=8M; max_write_buffer_number=3; arena_block_size=256K; max_open_files=256;"
    "max_file_opening_threads=1; max_manifest_file_size=4M; manifest_preallocation_size=64K;"
    /* RocksDB may abort when it cannot write its own diagnostics, as on a full disk, so after opening it
     * writes none. Its errors still reach us through the calls that fail. */
    "info_log_level=HEADER_LEVEL; keep_log_file_num=1; stats_dump_period_sec=0; stats_persist_period_sec=0;"
    /* A stalled write stalls the whole node, so compaction may fall far behind first. Its output goes to
     * the disk in small steps, to keep out of the way of the log's syncs. */
    "level0_slowdown_writes_trigger=40; level0_stop_writes_trigger=60; bytes_per_sync=1M;"
    "level_compaction_dynamic_level_bytes=true; max_bytes_for_level_base=64M; target_file_size_base=16M;"
    /* Neighbouring inodes are read together, so the kernel should read ahead. */
    "advise_random_on_open=false;"
    "compression=kNoCompression; memtable_whole_key_filtering=true; memtable_prefix_bloom_size_ratio=0.02";

struct disk_entries {
    rocksdb_t *database;
    rocksdb_readoptions_t *reading;
    rocksdb_writeoptions_t *writing;
};

static struct disk_entries *entries_of(struct store *store)
{
    return ((struct disk_store *)store)->entries;
}

/* Takes RocksDB's complaint, which is NULL when all went well. */
static int take_complaint(char *complaint, const char *action, struct error *error)
{
    if (!complaint)
        return 0;
    error_set(error, EIO, "%s: %s", action, complaint);
    rocksdb_free(complaint);
    return EIO;
}

/* Indexes and filters are cut into small pieces that live in the cache, so the cache bounds them too. */
static void set_table_options(rocksdb_options_t *options)
{
    rocksdb_cache_t *cache = rocksdb_cache_create_lru(CACHE_BYTES);
    rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
    rocksdb_block_based_options_set_block_cache(table, cache);
    rocksdb_block_based_options_set_format_version(table, 5);
    rocksdb_block_based_options_set_filter_policy(table, rocksdb_filterpolicy_create_bloom_full(10));
    rocksdb_block_based_options_set_index_type(table,
                                               rocksdb_block_based_table_index_type_two_level_index_search);
    rocksdb_block_based_options_set_partition_filters(table, true);
    rocksdb_block_based_options_set_cache_index_and_filter_blocks(table, true);
    rocksdb_options_set_block_based_table_factory(options, table);
    rocksdb_block_based_options_destroy(table);
    rocksdb_cache_destroy(cache);
}

static int open_database(const char *folder, bool create, rocksdb_t **out, struct error *error)
{
    char *complaint = NULL;
    rocksdb_options_t *defaults = rocksdb_options_create();
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_get_options_from_string(defaults, tuning, options, &complaint);
    if (!complaint) {
        set_table_options(options);
        rocksdb_options_add_compact_on_deletion_collector_factory(options, DELETIONS_WINDOW,
                                                                  DELETIONS_TO_COMPACT);
        rocksdb_options_set_create_if_missing(options, create);
        *out = rocksdb_open(options, folder, &complaint);
    }
    rocksdb_options_destroy(options);
    rocksdb_options_destroy(defaults);
    return take_complaint(complaint, "open the entries", error);
}

/* 0 for a file that is not a log. */
static uint64_t log_number(const char *name)
{
    char *rest = NULL;
    uint64_t number = g_ascii_strtoull(name, &rest, 10);
    return strcmp(rest, ".log") == 0 ? number : 0;
}

static int tear_log(const char *folder, const char *name, struct error *error)
{
    /* More than a page, because the rest of a page may be skipped unread. */
    size_t size = 2 * (size_t)LOG_PAGE_BYTES;
    g_autofree char *noise = g_strnfill(size, '\xff');
    g_autofree char *path = g_build_filename(folder, name, NULL);
    int file = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (file < 0)
        return error_from_errno(error, "open %s", path);
    int rc = disk_write_all(file, slice_of(noise, size)) ? 0 : error_from_errno(error, "write %s", path);
    close(file);
    return rc;
}

/* RocksDB starts a new log without syncing the old one, so a power loss can keep the new one and cut the old
 * one short. Recovery checks that a log follows on from the one before only if that one ends torn: after a
 * cut between two writes it would leave a gap. So every log but the newest is given a torn end. */
static int tear_older_logs(const char *folder, struct error *error)
{
    g_autoptr(GDir) listing = g_dir_open(folder, 0, NULL);
    if (!listing)
        return error_from_errno(error, "list %s", folder);
    uint64_t newest = 0;
    for (const char *name; (name = g_dir_read_name(listing));)
        newest = MAX(newest, log_number(name));
    g_dir_rewind(listing);
    int rc = 0;
    for (const char *name; rc == 0 && (name = g_dir_read_name(listing));)
        if (log_number(name) != 0 && log_number(name) < newest)
            rc = tear_log(folder, name, error);
    return rc;
}

int disk_entries_open(const char *folder, bool create, struct disk_entries **out, struct error *error)
{
    rocksdb_t *database = NULL;
    int rc = create ? folder_make(folder, 0700, error) : tear_older_logs(folder, error);
    if (rc == 0)
        rc = open_database(folder, create, &database, error);
    if (rc != 0)
        return rc;
    *out = g_new(struct disk_entries, 1);
    **out = (struct disk_entries){database, rocksdb_readoptions_create(), rocksdb_writeoptions_create()};
    return 0;
}

void disk_entries_close(struct disk_entries *entries)
{
    rocksdb_close(entries->database);
    rocksdb_readoptions_destroy(entries->reading);
    rocksdb_writeoptions_destroy(entries->writing);
    g_free(entries);
}

/* RocksDB takes a NULL pointer to mean "no key" in places. */
static const char *characters(struct slice slice)
{
    return slice.data ? (const char *)slice.data : "";
}

int disk_write(struct store *store, const struct store_changes *changes, struct error *error)
{
    rocksdb_writebatch_t *batch = rocksdb_writebatch_create();
    struct store_change change;
    for (size_t position = 0; store_changes_next(changes, &position, &change);) {
        const char *key = characters(change.key);
        const char *value = characters(change.value);
        if (change.action == STORE_PUT)
            rocksdb_writebatch_put(batch, key, change.key.size, value, change.value.size);
        else if (change.action == STORE_DELETE)
            rocksdb_writebatch_delete(batch, key, change.key.size);
        else
            rocksdb_writebatch_delete_range(batch, key, change.key.size, value, change.value.size);
    }
    char *complaint = NULL;
    rocksdb_write(entries_of(store)->database, entries_of(store)->writing, batch, &complaint);
    rocksdb_writebatch_destroy(batch);
    return take_complaint(complaint, "write entries", error);
}

int disk_sync(struct store *store, struct error *error)
{
    char *complaint = NULL;
    rocksdb_flush_wal(entries_of(store)->database, true, &complaint);
    return take_complaint(complaint, "sync entries", error);
}

int disk_get(struct store *store, struct slice key, GBytes **value, struct error *error)
{
    struct disk_entries *entries = entries_of(store);
    char *complaint = NULL;
    rocksdb_pinnableslice_t *found =
        rocksdb_get_pinned(entries->database, entries->reading, characters(key), key.size, &complaint);
    if (!found)
        return complaint ? take_complaint(complaint, "read an entry", error) : ENOENT;
    size_t size = 0;
    const char *data = rocksdb_pinnableslice_value(found, &size);
    *value = g_bytes_new(data, size);
    rocksdb_pinnableslice_destroy(found);
    return 0;
}

static bool visit_current(const rocksdb_iterator_t *iterator, store_visitor *visit, void *context)
{
    struct slice key;
    struct slice value;
    key.data = (const uint8_t *)rocksdb_iter_key(iterator, &key.size);
    value.data = (const uint8_t *)rocksdb_iter_value(iterator, &value.size);
    return visit(context, key, value);
}

int disk_scan(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
              store_visitor *visit, void *context, struct error *error)
{
    rocksdb_readoptions_t *options = rocksdb_readoptions_create();
    rocksdb_readoptions_set_snapshot(options, (const rocksdb_snapshot_t *)snapshot);
    /* Without the bound, finding the end would mean stepping over every deleted key beyond it. */
    rocksdb_readoptions_set_iterate_upper_bound(options, characters(to), to.size);
    rocksdb_iterator_t *iterator = rocksdb_create_iterator(entries_of(store)->database, options);
    rocksdb_iter_seek(iterator, characters(from), from.size);
    while (rocksdb_iter_valid(iterator) && visit_current(iterator, visit, context))
        rocksdb_iter_next(iterator);
    char *complaint = NULL;
    rocksdb_iter_get_error(iterator, &complaint);
    rocksdb_iter_destroy(iterator);
    rocksdb_readoptions_destroy(options);
    return take_complaint(complaint, "scan entries", error);
}

struct store_snapshot *disk_snapshot_acquire(struct store *store)
{
    return (struct store_snapshot *)rocksdb_create_snapshot(entries_of(store)->database);
}

void disk_snapshot_release(struct store *store, struct store_snapshot *snapshot)
{
    rocksdb_release_snapshot(entries_of(store)->database, (const rocksdb_snapshot_t *)snapshot);
}
