/* table/block_server.h: the blocks that one node holds, for every table.
 *
 * It stores and forwards new blocks, serves reads, mends bad copies, and keeps level with the other
 * holders by anti-entropy. Who the holders are is decided by the partition's group, whose epoch every
 * write names; block_share.h explains how blocks move when it changes. Everything here runs under the host's
 * lock. */
#pragma once
#include "table/block.h"
#include "table/group.h"
#include "table/space.h"

struct block_server;

struct block_server_options {
    struct host *host;
    struct store *store;
    struct groups *groups;
    struct group_map *map;
    struct space *space;
    const struct settings *settings;
    uint64_t incarnation; /* This node's. */
};
int block_server_open(const struct block_server_options *options, struct block_server **out,
                      struct error *error);
/* Call after the host has stopped. */
void block_server_close(struct block_server *server);

/* Asks every member of the blocks' groups to delete them. `everywhere` says whether all confirmed it;
 * if not, ask again later. `done` always runs, as an event, unless the server is closed first. */
void block_server_delete(struct block_server *server, uint32_t table, const struct block_id *ids,
                         size_t count, void (*done)(void *context, bool everywhere), void *context);
/* Erases this node's blocks of a removed table, in the background. */
void block_server_remove_table(struct block_server *server, uint32_t table);

/* The gate of table/group.h: whether a leaving member has handed over its blocks, can be done without, or has
 * been declared lost. */
bool block_server_may_remove(struct block_server *server, uint64_t partition, uint64_t node);

struct block_report {
    uint64_t blocks, bytes;
    /* Equal on all of a partition's holders exactly when they hold the same blocks. */
    uint64_t digest;
    /* This node is a holder. A spare should end up with no blocks, unless a holder is full. */
    bool holder;
    bool leaving;               /* It is removed when its blocks are on every holder. */
    uint64_t outstanding_bytes; /* What a holder has yet to fetch, as far as the others' sizes tell. */
};
void block_server_report(struct block_server *server, uint64_t partition, struct block_report *report);
/* Bytes fetched from other nodes by anti-entropy and mending since the node started. */
uint64_t block_server_fetched_bytes(const struct block_server *server);
