/* table/block_server_i.h: what the files of the block server share. */
#pragma once
#include "table/block_disk.h"
#include "table/block_pace.h"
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
    const struct settings *settings;
    uint64_t incarnation;
    struct block_disk *disk;
    struct block_index *index;
    struct block_peers *peers;

    GHashTable *writes; /* By name. */
    uint64_t write_bytes, read_bytes;
    GQueue deletions;
    struct block_mender *mender;
    struct block_leveller *leveller;
    struct block_shares *shares;
    struct block_pace repair_pace;
    uint64_t busy_until_ms; /* With clients. */
    uint64_t fetched_bytes;
};

/* ---- block_server.c ---- */

enum { BLOCK_NO_SLOT = GROUP_MEMBERS_MAX };

/* The slots hold first the holders, then the spares, and last those that are leaving. */
struct block_members {
    uint64_t partition;
    struct group_hint hint;
    unsigned holders;
    unsigned staying; /* Holders and spares. */
    unsigned self;    /* This node's slot. */
};
/* False unless this node is a committed member of that partition of blocks. Any number is safe to ask for. */
bool block_server_members(struct block_server *server, uint64_t partition, struct block_members *members);
/* The same, but where this node has no group at all it gives the map's hint and BLOCK_NO_SLOT. */
bool block_server_role(struct block_server *server, uint64_t partition, struct block_members *members);
bool block_members_equal(const struct block_members *a, const struct block_members *b);
/* How many copies make a block durable. */
unsigned block_write_quorum(const struct block_members *members);
/* The partition of the block's group on this node, which may have split before or after the map's. Without
 * such a group it is the map's, or 0. */
uint64_t block_server_locate(struct block_server *server, const struct block_name *name);

void block_server_note_client(struct block_server *server);
bool block_server_is_busy(const struct block_server *server);

/* Answers and frees a request about one block. `name` is NULL for a malformed one. */
void block_server_answer(struct block_server *server, struct message *request, const struct block_name *name,
                         Wire__BlockStatus status, GBytes *frames);
/* False when the field is not a batch of ids. */
bool block_ids_parse(ProtobufCBinaryData field, const struct block_id **ids, size_t *count);

struct block_listing {
    Wire__BlockListed blocks[BLOCK_BATCH_MAX];
    Wire__BlockListed *pointers[BLOCK_BATCH_MAX];
};
/* The listing points into `entries`. */
void block_server_fill_listing(struct block_server *server, const GArray *entries,
                               struct block_listing *listing);

/* Asks another node for a whole block. */
void block_server_fetch(struct block_server *server, struct block_ask *ask, uint64_t node,
                        const struct block_name *name);
/* Stores what the reply to that brought, and frees it. Returns like block_disk_put. */
bool block_server_put_fetched(struct block_server *server, struct message *reply,
                              const struct block_entry *entry, enum block_put_mode mode,
                              struct block_waiter *waiter, Wire__BlockStatus *status);

/* ---- block_read.c ---- */

host_handler block_handle_read;
/* Slow, and without the lock. Whether the file is whole and sound. */
bool block_file_is_sound(struct store *store, const struct block_entry *entry);

/* ---- block_audited.c ---- */

host_handler block_handle_audit;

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
/* Some member has yet to be asked for it for the first time. */
bool block_mender_is_trying(const struct block_mender *mender, const struct block_name *name);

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
    bool fell_short; /* A block could not be fetched, or a range compared. */
};
/* Called from an event when the pass is over. Frees it. */
void block_leveller_end_pass(struct block_leveller *leveller, struct block_pass_result result);

/* ---- block_pull.c: a holder fetches what another member has and it lacks ---- */

host_handler block_handle_survey;
struct block_pull *block_pull_start(struct block_server *server, uint64_t partition, uint64_t source);
void block_pull_free(struct block_pull *pull);

/* ---- block_shed.c: a node that is no holder drops what every holder has ---- */

host_handler block_handle_confirm;
/* NULL when there is nothing to ask about. */
struct block_shedding *block_shedding_start(struct block_server *server, const struct block_members *members);
void block_shedding_free(struct block_shedding *shedding);
