/* node/node.h: one running node: its folder and store, the network, the table server and the catalog.
 *
 * A node resumes from its own copy of the catalog, so it starts without a quorum. It runs on threads of its
 * own until node_stop. */
#pragma once
#include "base/error.h"

struct node;

struct node_options {
    const char *path;
    /* These two replace the kept ones for good; NULL keeps them. Port 0 keeps the port if that is free. */
    const char *listen, *advertise;
    const char *via; /* A node to greet, for when no address in the catalog is right any more; or NULL. */
    /* The store has failed, and the node must be stopped. Runs on any thread, and must not block. */
    void (*broken)(void);
};

/* Returns once the node listens. It logs nothing before node_introduce. */
int node_start(const struct node_options *options, struct node **out, struct error *error);
/* Logs who and where the node is, and what it may have lost. */
void node_introduce(const struct node *node);
/* Frees the node, whose folder stays locked until the process ends. Fails if the store broke while it ran. */
int node_stop(struct node *node, struct error *error);
