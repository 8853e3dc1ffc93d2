/* table/block_disk.h: puts and erases this node's own copies, off the event loop.
 *
 * At most one piece of disk work is under way for a block. Space is counted from the moment a block is
 * admitted, so that many puts together cannot overfill the node. Everything here runs under the host's lock.
 */
#pragma once
#include "proto/block.pb-c.h"
#include "table/block_index.h"
#include "table/space.h"

/* Puts are refused for now while this much waits for the disk. */
enum { BLOCK_DISK_BACKLOG_MAX = 256 << 20 };

struct block_disk;
int block_disk_open(struct host *host, struct store *store, struct space *space, struct block_disk **out,
                    struct error *error);
/* Call after the host has stopped. */
void block_disk_close(struct block_disk *disk);
/* For looking only. */
struct block_index *block_disk_index(struct block_disk *disk);

/* Waits for a put. Embed it, zeroed, in what it serves. */
struct block_waiter {
    void (*done)(void *context, Wire__BlockStatus status);
    void *context;
    struct block_put *put; /* Not NULL while it waits. */
};

enum block_put_mode {
    BLOCK_PUT_NEW,
    BLOCK_PUT_ON_CREDIT,
    BLOCK_PUT_MEND, /* Replaces the file of a listed block. */
};
/* Verifies the frames and makes them durable. Returns false if the waiter will hear the result. Otherwise
 * `*status` has it: OK when the block is here already, or was deleted and so is needed no more. */
bool block_disk_put(struct block_disk *disk, const struct block_entry *entry, GBytes *frames,
                    enum block_put_mode mode, struct block_waiter *waiter, Wire__BlockStatus *status);
/* The put goes on. Harmless for one that is not waiting. */
void block_waiter_cancel(struct block_waiter *waiter);

/* Erases the blocks and remembers them as deleted. Returns true, and that is all, if there was no trace of
 * any. Otherwise `done` runs later as an event, by when a put that was under way may not yet be undone. */
bool block_disk_delete(struct block_disk *disk, uint32_t table, const struct block_id *ids, size_t count,
                       host_callback *done, void *context);
/* Erases copies that are surplus here. They are unlisted at once, and may be put again later. */
void block_disk_drop(struct block_disk *disk, uint32_t table, const struct block_id *ids, size_t count);
void block_disk_remove_table(struct block_disk *disk, uint32_t table);

bool block_disk_is_busy_with(struct block_disk *disk, const struct block_name *name);
/* No block of the range is listed, nor being put or erased. */
bool block_disk_is_clear_of(struct block_disk *disk, struct block_range range);
/* Deletions are remembered for ten minutes, the last 65,536 of them, and not across a restart. */
bool block_disk_was_deleted(struct block_disk *disk, const struct block_name *name);
/* Put so lately that its other copies are probably still on their way. */
bool block_disk_is_fresh(struct block_disk *disk, const struct block_name *name);
/* How long this node has run in all its life. A crash sets it back by up to a minute, or to the last sync. */
uint64_t block_disk_clock_ms(const struct block_disk *disk);
uint64_t block_disk_backlog_bytes(const struct block_disk *disk);
