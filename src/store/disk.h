/* store/disk.h: the two parts of a disk store, which disk.c puts together in one folder.
 *
 *     FORMAT      the version; written last when a store is created, and read first when it is opened
 *     entries/    a RocksDB database (disk_entries.c)
 *     blocks/     a file for each block (disk_blocks.c)
 *
 * The functions that take a struct store are those of struct store_driver. */
#pragma once
#include "store/driver.h"

struct disk_store {
    struct store store;
    int folder; /* Holds the lock against a second opener. */
    struct disk_entries *entries;
    struct disk_blocks *blocks;
};

int disk_entries_open(const char *folder, bool create, struct disk_entries **out, struct error *error);
void disk_entries_close(struct disk_entries *entries);
int disk_write(struct store *store, const struct store_changes *changes, struct error *error);
int disk_sync(struct store *store, struct error *error);
int disk_get(struct store *store, struct slice key, GBytes **value, struct error *error);
int disk_scan(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
              store_visitor *visit, void *context, struct error *error);
struct store_snapshot *disk_snapshot_acquire(struct store *store);
void disk_snapshot_release(struct store *store, struct store_snapshot *snapshot);

int disk_blocks_open(const char *folder, bool create, struct disk_blocks **out, struct error *error);
void disk_blocks_close(struct disk_blocks *blocks);
int disk_block_put(struct store *store, struct slice name, GBytes *content, struct error *error);
int disk_block_delete(struct store *store, struct slice name, struct error *error);
int disk_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                    struct error *error);

/* Carries on after short writes and signals. Returns false with errno set. */
bool disk_write_all(int file, struct slice bytes);
