/* table/block_client_i.h: what the files of the block client share.
 *
 *     OPEN -> WAITING -> SENDING -> DURABLE
 *                ^          |
 *                +-promise- NO_ROOM */
#pragma once
#include "table/block_client.h"
#include "table/block_peers.h"

enum draft_state { DRAFT_OPEN, DRAFT_WAITING, DRAFT_SENDING, DRAFT_DURABLE, DRAFT_NO_ROOM };

struct block_draft {
    struct block_client *client;
    struct block_name name;
    uint64_t owner;
    unsigned references;
    enum draft_state state;
    bool promised, kept, was_sent;
    bool growing;      /* A task is appending, without the lock. */
    bool flush_wanted; /* Meanwhile. */

    /* The first `length` bytes never change, so whoever holds a reference to the buffer may read them
     * without the lock. */
    GBytes *buffer;
    uint8_t *frames;
    size_t length, length_max;
    size_t length_reported; /* By block_draft_take_growth. */

    GList link;            /* While WAITING. */
    struct upload *upload; /* While SENDING. */
};

struct block_client {
    struct host *host;
    struct group_map *map;
    const struct settings *settings;
    uint32_t table;
    struct block_peers *peers;
    struct block_pool *pool;
    size_t block_size; /* As last seen in the map. */

    GHashTable *drafts; /* By name. */
    uint64_t dirty_bytes;
    uint64_t streaming_owner; /* Of the last draft that filled up. */
    host_callback *progress;
    void *context;
    struct timer progress_timer;

    GQueue waiting;
    uint64_t sending_bytes;
    unsigned uploads_started;

    uint64_t read_ms; /* How long the slower of the recent reads took. */
};

/* The members of a block's group, in the order in which to try them. */
struct block_route {
    uint64_t partition, epoch;
    unsigned count;
    uint64_t nodes[GROUP_MEMBERS_MAX];
};
/* Holders before spares, but those that answer before those that do not. `turn` picks among equals. The
 * route is empty while the group is not known. */
void block_client_route(struct block_client *client, const struct block_name *name, unsigned turn,
                        struct block_route *route);

/* Queues a sealed draft. The upload ends in block_draft_finish, unless it is stopped. */
void block_upload_start(struct block_draft *draft);
void block_upload_stop(struct block_draft *draft);
void block_draft_finish(struct block_draft *draft, enum draft_state state);
