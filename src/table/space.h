/* table/space.h: how full a node is, and the credit that lets clients buffer writes.
 *
 * A node leases part of its free space to each client that asks. A client buffers a change only against
 * such credit, and the node then accepts it even if it has filled up meanwhile, out of a reserve. Without
 * credit the client writes through, so a full volume is reported by the call that writes.
 *
 * A grant is at most a quarter of the free space that is not lent to others, so grants shrink as a node
 * fills. A client may use the least of its grants, as any node may get all that it writes; a node that has
 * been silent for a moment is left out while others answer.
 *
 * Writes without credit may use up the capacity whatever has been lent, so that idle clients cannot make a
 * volume look full. Writes on credit can therefore exceed the capacity, by at most what was lent. The medium
 * is never overdrawn like that. It has a reserve of 1/32 (from 64 MiB to 1 GiB): records may use a quarter
 * of it, writes on credit three quarters, and the rest is for the store itself.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/group_map.h"
#include "cluster/settings.h"
#include "net/host.h"
#include "store/store.h"

/* ---- On a node ---- */

struct space;
/* A capacity of 0 means whatever the medium has. */
struct space *space_new(struct host *host, struct store *store, const struct settings *settings,
                        uint64_t capacity_bytes);
void space_free(struct space *space);

/* Reports live bytes that came or went. */
void space_account(struct space *space, enum half half, int64_t change_bytes);
/* Whether to accept that many more bytes. Blocks are refused a little before records, so that a full node
 * still has room for its log, for deletes and for repair. */
bool space_admits(struct space *space, enum half half, uint64_t bytes, bool on_credit);
/* Reports how the medium took a block: NULL if it did. After an error the disk rests for a while, in which it
 * is given no block. ENOSPC only corrects the measure of what is free. */
void space_note_put(struct space *space, const struct error *error);
bool space_is_resting(const struct space *space);
/* The last such error, until a block is stored again; otherwise NULL. */
const char *space_failure(const struct space *space);

void space_set_capacity(struct space *space, uint64_t capacity_bytes);
/* For blocks. */
uint64_t space_free_bytes(struct space *space);
uint64_t space_used_bytes(const struct space *space);
uint64_t space_capacity_bytes(const struct space *space);

/* ---- On a client ---- */

struct credit;
/* Keeps asking the table's nodes for up to `wanted_bytes`, which may be 0 just to learn the totals. */
struct credit *credit_new(struct host *host, struct group_map *map, uint32_t table, uint64_t wanted_bytes);
/* Gives the credit back. */
void credit_free(struct credit *credit);

/* False, with nothing taken, when there is not that much. */
bool credit_take(struct credit *credit, uint64_t bytes);
/* Bytes taken earlier have reached the nodes, which now count them as used. */
void credit_settle(struct credit *credit, uint64_t bytes);

struct volume_room {
    uint64_t total_bytes, free_bytes; /* Of users' data, so after dividing by the copies. */
};
/* Blocks, giving up the lock, until the nodes in reach have answered afresh. */
int credit_measure_room(struct credit *credit, struct call *call, uint64_t timeout_ms,
                        struct volume_room *room);
