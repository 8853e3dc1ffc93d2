/* table/server.h: everything that one node does for tables: groups, homes, blocks and space.
 *
 * The running node and the simulator both build on this. It runs under the host's lock. */
#pragma once
#include "table/block_server.h"
#include "table/group.h"
#include "table/scrub.h"
#include "table/space.h"

struct table_server_options {
    struct host *host;
    struct store *store;
    struct group_map *map;
    const struct settings *settings;
    struct member self;
    uint64_t capacity_bytes; /* 0 for whatever the medium has. */
    /* The store has failed; the node must stop. */
    void (*broken)(void *context, const struct error *error);
    void *context;
    /* Limits; 0 picks the default. */
    unsigned log_entries_kept, tokens_max;
    uint64_t session_kept_ms; /* The same on every node; see table/session.h. */
};

/* The parts are the server's, and are there to be used. */
struct table_server {
    struct groups *groups;
    struct block_server *blocks;
    struct space *space;
    struct homes *homes;
    struct scrubber *scrubber;
};

int table_server_open(const struct table_server_options *options, struct table_server **out,
                      struct error *error);
/* Call after the host has stopped. */
void table_server_close(struct table_server *server);
/* Erases all that this node holds of a removed table. */
void table_server_remove_table(struct table_server *server, uint32_t table);
/* True while a group that is home here still has blocks to delete or a change to finish. */
bool table_server_is_tidying(struct table_server *server, struct group *group);
