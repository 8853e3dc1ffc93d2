/* table/table.h: a client's way into one table.
 *
 * Records are read and changed in transactions (table/transaction.h). Under a token the table answers from
 * its cache and buffers changes; without one it asks the home each time. Callers need not care which.
 * Buffered transactions reach the cluster in the order they were made, many to one atomic change, so a
 * crash leaves the table as it was after one of them.
 *
 * These are blocking calls for tasks: make them without the host's lock. All are thread-safe. Any that
 * waits for the cluster can fail with EINTR or ETIMEDOUT, with ESTALE if the table has been removed, and
 * with EIO; each fills call->error. */
#pragma once
#include "table/block_client.h"
#include "table/keys.h"
#include "table/space.h"

struct table;

struct table_hooks {
    /* Whatever was learned about the object under a token must be forgotten. Runs under the host's lock,
     * so it must not block or call the table. Answer with table_recalled, from a task or inside the hook by
     * returning true. */
    bool (*recall)(void *context, uint64_t object);
    /* Buffered transactions were refused, because this client had expired and another changed what they
     * had read. Their notes wait in table_take_refused. Runs under the host's lock. */
    void (*refused)(void *context);
    void *context;
};

struct table_options {
    struct host *host;
    struct group_map *map; /* Must know the table's shape. */
    const struct settings *settings;
    uint32_t id;
    bool use_tokens; /* Without them nothing is cached or buffered, and pins do nothing. */
    bool write_back; /* Buffer changes where tokens allow it. */
    /* Limits; 0 picks the default. */
    uint64_t cache_bytes, dirty_bytes;
    unsigned tokens_max;
};

/* Does not wait for the cluster. A host opens at most one table that uses tokens, ever. */
struct table *table_open(const struct table_options *options);
/* NULL removes them; no hook is running when this returns. */
void table_set_hooks(struct table *table, const struct table_hooks *hooks);
/* Gives the tokens back, waiting a moment for the homes to hear of it. What is still buffered is lost, so
 * call table_sync_all first. No other call may be running. */
void table_close(struct table *table);

struct host *table_host(struct table *table);
struct block_client *table_blocks(struct table *table);
int table_measure_room(struct table *table, struct call *call, struct volume_room *room);

/* Returns when every transaction that touched the object is durable, and so all buffered before them.
 * EIO, once, if one of them was refused. */
int table_sync(struct table *table, struct call *call, uint64_t id);
/* Returns when every transaction so far is durable or refused. */
int table_sync_all(struct table *table, struct call *call);

void table_recalled(struct table *table, uint64_t id);
/* The notes (GBytes) of the transactions refused since the last call, oldest first. The blocks that they
 * used are durable. The caller frees the array. */
GPtrArray *table_take_refused(struct table *table);

/* A pin says "in use here", for as long as this client lives: transaction_require_unused fails everywhere.
 * It costs no message while any token on the object is held. Pins nest. An object may be gone by the time
 * it is pinned, so read it afterwards. */
int table_pin(struct table *table, struct call *call, uint64_t id);
void table_unpin(struct table *table, uint64_t id);
/* True when no other client has the object pinned or has looked at it lately. Never waits. */
bool table_is_alone_with(struct table *table, uint64_t id);
/* Whether the client with that host id still holds its lease at the object's home. One that pins the
 * object does, until it closes the table or has been silent for a whole lease. */
int table_client_is_alive(struct table *table, struct call *call, uint64_t object, uint64_t client,
                          bool *alive);

enum table_prefetch {
    TABLE_PREFETCH_EXCLUSIVE = 1, /* For changing them. */
    TABLE_PREFETCH_HEAVY = 2,     /* With their heavy records, where those total 64 KiB or less. */
};
/* Brings many objects into the cache with one round trip per partition, skipping those already there and
 * those that another client would have to give up. Returns at once; a transaction that needs one of them
 * waits for that same reply. */
void table_prefetch(struct table *table, const uint64_t *ids, size_t count, unsigned flags);

/* Appends to `objects` (uint64_t) up to `limit` of those marked by transaction_set_orphan that are above
 * `after`, in order. Buffered changes do not show. */
int table_list_orphans(struct table *table, struct call *call, uint64_t after, size_t limit, GArray *objects);

/* The same for all objects that have a record, and perhaps a few that a change was about to create. */
int table_list_objects(struct table *table, struct call *call, uint64_t after, size_t limit, GArray *objects);

struct table_counters {
    uint64_t reads, changes; /* Round trips for records; atomic changes sent. */
    uint64_t buffered, written_through, conflicts, refused; /* Transactions. */
    uint64_t leases_lost, recalls, tokens, cache_bytes, dirty_bytes;
};
void table_get_counters(struct table *table, struct table_counters *counters);
