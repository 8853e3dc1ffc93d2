/* store/store.h: one node's storage, behind a driver.
 *
 * A store has two parts. Entries are small values under ordered keys. A write to them is atomic and
 * visible at once, but durable only after a later store_sync; a crash keeps some prefix of the writes.
 * Blocks are large immutable byte strings, each durable when its put returns.
 *
 * Every function is thread-safe. Those marked "slow" wait for the disk: offload them.
 * After one failed write or sync the store is broken, and every later change fails, because the kernel
 * may have dropped what it could not write. Reads that meet damage return EIO. A block's file that
 * cannot be written breaks nothing, as nothing else depends on it.
 *
 * The first byte of a key names its owner: 'B' the index of blocks, 'G' a group's log and votes,
 * 'N' the node, 'R' replicated records. */
#pragma once
#include "base/bytes.h"
#include "base/error.h"

struct store;
struct store_snapshot;

/* Creates the folder's content when `create` is set; otherwise a missing store is ENOENT. A store of an
 * unknown format version is refused with EPROTONOSUPPORT, untouched, and one that is open with EBUSY.
 * All that a store holds when it has been opened is durable. */
int store_open_disk(const char *folder, bool create, struct store **out, struct error *error);
struct store *store_open_memory(void);
void store_close(struct store *store);

/* ---- Entries ---- */

/* Changes to apply together, in order. The slices are copied. */
struct store_changes;
struct store_changes *store_changes_new(void);
void store_changes_free(struct store_changes *changes);
void store_changes_put(struct store_changes *changes, struct slice key, struct slice value);
void store_changes_delete(struct store_changes *changes, struct slice key);
/* Keys from `from` up to but without `to`. For rare, large removals. */
void store_changes_delete_range(struct store_changes *changes, struct slice from, struct slice to);

/* Applies the changes and empties them for reuse. */
int store_write(struct store *store, struct store_changes *changes, struct error *error);
/* Slow. Makes every write that returned before this call durable. */
int store_sync(struct store *store, struct error *error);
/* ENOENT, with `error` untouched, when there is no such key. The caller owns *value. */
int store_get(struct store *store, struct slice key, GBytes **value, struct error *error);

/* Returns false to stop. The slices last until it returns. It may read the store but not write it. */
typedef bool store_visitor(void *context, struct slice key, struct slice value);
/* Visits keys from `from` up to but without `to`, in order. `snapshot` may be NULL for the present. */
int store_scan(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
               store_visitor *visit, void *context, struct error *error);
struct store_snapshot *store_snapshot_acquire(struct store *store);
void store_snapshot_release(struct store *store, struct store_snapshot *snapshot);

/* ---- Blocks. Names are 1 to 64 bytes, and their last bytes are evenly spread. ---- */

/* Slow. Whole or not at all; replaces a block of that name. A full disk is ENOSPC and breaks nothing. */
int store_block_put(struct store *store, struct slice name, GBytes *content, struct error *error);
/* Slow. Gives fewer than `size` bytes where the block ends. ENOENT when there is no such block. */
int store_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                     struct error *error);
/* Slow, and durable. A missing block is no error. */
int store_block_delete(struct store *store, struct slice name, struct error *error);

struct store_room {
    uint64_t total_bytes, free_bytes; /* Of the medium, which others may share. */
};
int store_room(struct store *store, struct store_room *room, struct error *error);
