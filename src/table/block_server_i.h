/* table/block_server_i.h: what the files of the block server share. */
#pragma once
#include "table/block_disk.h"
#include "table/block_peers.h"
#include "table/block_server.h"

/* The most ids or entries in one message. */
enum { BLOCK_BATCH_MAX = 256 };

struct block_server {
    struct host *host;
    struct store *store;
    struct groups *groups;
    struct group_map *map;
    struct space *space;
    struct block_disk *disk;
    struct block_index *index;
    struct block_peers *peers;

    GHashTable *writes; /* By name. */
    uint64_t write_bytes, read_bytes;
    GQueue deletions;
    struct block_mender *mender;
    struct block_leveller *leveller;
    uint64_t fetched_bytes;
};

/* ---- block_server.c ---- */

struct block_members {
    uint64_t partition;
    struct group_hint hint;
    unsigned holders; /* The first slots. */
    unsigned self;    /* This node's slot. */
};
/* False unless this node is a committed member of that partition of blocks. Any number is safe to ask for. */
bool block_server_members(struct block_server *server, uint64_t partition, struct block_members *members);
/* Answers and frees a request about one block. `name` is NULL for a malformed one. */
void block_server_answer(struct block_server *server, struct message *request, const struct block_name *name,
                         Wire__BlockStatus status, GBytes *frames);
/* False when the field is not a batch of ids. */
bool block_ids_parse(ProtobufCBinaryData field, const struct block_id **ids, size_t *count);

/* Asks another node for a whole block. */
void block_server_fetch(struct block_server *server, struct block_ask *ask, uint64_t node,
                        const struct block_name *name);
/* Stores what the reply to that brought, and frees it. Returns like block_disk_put. */
bool block_server_put_fetched(struct block_server *server, struct message *reply,
                              const struct block_entry *entry, enum block_put_mode mode,
                              struct block_waiter *waiter, Wire__BlockStatus *status);

/* ---- block_read.c ---- */

host_handler block_handle_read;

/* ---- block_write.c ---- */

host_handler block_handle_write, block_handle_copy, block_handle_probe;
bool block_is_being_forwarded(struct block_server *server, const struct block_name *name);
void block_writes_abandon(struct block_server *server);

/* ---- block_delete.c ---- */

host_handler block_handle_delete;
void block_deletions_abandon(struct block_server *server);

/* ---- block_mend.c ---- */

struct block_mender *block_mender_new(struct block_server *server);
void block_mender_free(struct block_mender *mender);
/* This node's copy is damaged. It stays until a sound one replaces it, since most of it may be good. */
void block_mender_add(struct block_mender *mender, const struct block_name *name);
bool block_mender_has(const struct block_mender *mender, const struct block_name *name);

/* ---- block_level.c, which runs one pull or shedding at a time ---- */

host_handler block_handle_digests;
struct block_leveller *block_leveller_new(struct block_server *server);
void block_leveller_free(struct block_leveller *leveller);
/* Some holder may lack a block: compare with the other members soon. */
void block_leveller_nudge(struct block_leveller *leveller, const struct block_members *members);

/* Each outweighs those before it. */
enum block_pass_end {
    BLOCK_PASS_SETTLED,    /* Another pass would do nothing until a digest changes. */
    BLOCK_PASS_AGAIN,      /* In the next period. */
    BLOCK_PASS_AGAIN_SOON, /* Something passing was in the way. */
};
struct block_pass_result {
    enum block_pass_end end;
    unsigned requests, blocks_moved;
};
/* Called from an event when the pass is over. Frees it. */
void block_leveller_end_pass(struct block_leveller *leveller, struct block_pass_result result);

/* ---- block_pull.c: a holder fetches what another member has and it lacks ---- */

host_handler block_handle_survey;
struct block_pull *block_pull_start(struct block_server *server, uint64_t partition, uint64_t source);
void block_pull_free(struct block_pull *pull);

/* ---- block_shed.c: a spare drops what every holder has ---- */

host_handler block_handle_confirm;
/* NULL when there is nothing to ask about. */
struct block_shedding *block_shedding_start(struct block_server *server, const struct block_members *members);
void block_shedding_free(struct block_shedding *shedding);
