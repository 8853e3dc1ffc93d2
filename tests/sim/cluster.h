/* sim/cluster.h: table servers and clients in a simulated world, with one table and no catalog. */
#pragma once
#include "sim/world.h"
#include "table/server.h"
#include "table/table.h"

enum { SIM_TABLE = 2, SIM_NODES_MAX = 8, SIM_CLIENTS_MAX = 8 };

struct sim_node {
    struct member member;
    struct store *disk;
    uint64_t capacity_bytes; /* Read at each start. */
    /* NULL while the node is down. */
    struct host *host;
    struct group_map *map;
    struct table_server *server;
    struct sim_cluster *cluster;
    struct timer keeper;
};

struct sim_client {
    struct host *host; /* NULL for a free slot. */
    struct group_map *map;
    struct table *table;
    bool isolated;
};

struct sim_cluster_options {
    unsigned nodes;           /* Every group has three of them, or all if there are fewer. */
    struct table_shape shape; /* Zeroes give 4 partitions of records, 2 of blocks, 3 copies and 128 KiB. */
    uint64_t capacity_bytes;
    unsigned log_entries_kept, tokens_max;
    uint64_t session_kept_ms;
};

struct sim_cluster {
    struct world *world;
    struct settings settings;
    struct sim_cluster_options options;
    struct sim_node nodes[SIM_NODES_MAX];
    struct sim_client clients[SIM_CLIENTS_MAX];
    uint64_t clients_started;
    /* What nodes are told from time to time, once there has been a split or a move. */
    unsigned bits[2];
    uint64_t moves;
};

struct sim_cluster *sim_cluster_new(uint64_t seed, const struct sim_cluster_options *options);
/* Closes the clients that are left. */
void sim_cluster_free(struct sim_cluster *cluster);

/* Cuts the power: writes that were not synced may vanish. */
void sim_node_crash(struct sim_cluster *cluster, struct sim_node *node);
void sim_node_start(struct sim_cluster *cluster, struct sim_node *node);
/* The node that is home of the partition with a lease, or NULL. */
struct sim_node *sim_home_of(struct sim_cluster *cluster, uint64_t partition);

/* Has every partition of the half split once more. Nodes hear of it one by one, and clients from nodes. */
void sim_cluster_split(struct sim_cluster *cluster, enum half half);
/* Plans other members and homes for the groups of records. Each keeps its first founder, so that it is found.
 */
void sim_cluster_move(struct sim_cluster *cluster);

/* Fills in the host, map, settings and id of the options. */
struct sim_client *sim_client_open(struct sim_cluster *cluster, struct table_options options);
/* Cuts the client off for good. Its tasks run on until their calls fail. */
void sim_client_isolate(struct sim_cluster *cluster, struct sim_client *client);
/* Its tasks must have been joined. */
void sim_client_close(struct sim_cluster *cluster, struct sim_client *client);

/* Does one random bad thing, or undoes one: crashes, restarts, pauses, one-way and two-way splits, loss
 * and delay. Clients are cut off and paused too, but never closed. */
void sim_cluster_disturb(struct sim_cluster *cluster);
/* Undoes them all. */
void sim_cluster_heal(struct sim_cluster *cluster);
