/* table/block_client.h: writes and reads the blocks of one table.
 *
 * A block starts as a draft in memory, which can grow until it is full or someone needs it durable. Then
 * it is sealed and sent, once, to one holder, which passes it on. It is durable when a majority of its
 * copies are on disk. Every byte read is checked against the checksum that its writer made. */
#pragma once
#include "cluster/group_map.h"
#include "cluster/settings.h"
#include "net/host.h"
#include "table/block.h"

struct block_client;
struct block_draft;

/* ---- With the host's lock held ---- */

/* `progress` runs, as an event, whenever a draft has become durable or has failed. */
struct block_client *block_client_new(struct host *host, struct group_map *map,
                                      const struct settings *settings, uint32_t table,
                                      host_callback *progress, void *context);
/* Every draft must have been released. */
void block_client_free(struct block_client *client);
/* The memory held by drafts. Even a durable one keeps its bytes, and serves reads, until it is released: a
 * block that nothing refers to yet can be swept off the nodes. */
uint64_t block_client_dirty_bytes(const struct block_client *client);

/* Takes another reference. Unlike block_draft_release, these two need the lock. */
struct block_draft *block_draft_ref(struct block_draft *draft);
void block_draft_unref(struct block_draft *draft);
/* A change that refers to the draft is buffered, so it must get through: it is sent on credit, as soon as
 * it is full, and tried for as long as it takes. */
void block_draft_promise(struct block_draft *draft);
/* A change that refers to the draft may have been committed. A draft released without this is deleted. */
void block_draft_keep(struct block_draft *draft);
/* The user's bytes added to the draft since the last call of this. */
size_t block_draft_take_growth(struct block_draft *draft);
/* Seals and sends the draft if that has not happened. Returns 0 when it is durable, EINPROGRESS until
 * then, and ENOSPC when it was not promised and too few nodes have room. */
int block_draft_flush(struct block_draft *draft);

/* ---- From a task, without the lock ---- */

/* The most that one block of this table holds. */
size_t block_client_block_size(struct block_client *client);
/* Starts a draft with a copy of `data`, at least one byte, for the object `owner`. The caller holds a
 * reference. */
struct block_draft *block_draft_start(struct block_client *client, uint64_t owner, struct slice data);
/* Adds `data` to the block `id` if that is still an open draft of exactly `size` bytes with room for all
 * of it, and returns a reference. Returns NULL otherwise. */
struct block_draft *block_draft_extend(struct block_client *client, const struct block_id *id, size_t size,
                                       struct slice data);
const struct block_id *block_draft_id(const struct block_draft *draft);
void block_draft_release(struct block_draft *draft);

struct block_read {
    struct block_id id;
    size_t offset, size;
    uint8_t *into;
};
/* Does all the reads in parallel, from drafts or from the nodes. ENOENT when every member says that it has
 * no such block or one remembers deleting it, and EIO when no copy is sound or that long. Nothing is written
 * to `into` after it returns. */
int block_client_read(struct block_client *client, struct call *call, const struct block_read *reads,
                      size_t count);
