/* node/create.h: makes the folder of a new node. A failure leaves nothing behind, and after a crash the same
 * call can simply be made again. */
#pragma once
#include "node/client.h"

/* Already checked for their form. */
struct new_node {
    const char *path;
    const char *name;      /* NULL for the machine's, made unique. */
    const char *listen;    /* NULL for loopback. */
    const char *advertise; /* May be NULL. */
    uint64_t capacity_bytes;
    char **labels;
    bool in_memory;
};

/* Both give the node's entry in the catalog, without its labels. */

/* The first node of a new cluster, with an admin ticket in its folder. */
int node_create_first(const struct new_node *wish, struct catalog_node *made, struct error *error);
/* Lists the node in the client's cluster. No group counts on it until it has served. */
int node_create_joined(const struct new_node *wish, struct client *client, struct catalog_node *made,
                       struct error *error);
