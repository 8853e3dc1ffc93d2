/* node/running.h: the state that the parts of a running node share. Private to them. */
#pragma once
#include "cluster/ticket.h"
#include "fs/sweep.h"
#include "net/discovery.h"
#include "node/editor.h"
#include "node/folder.h"
#include "node/node.h"
#include "node/publisher.h"
#include "table/server.h"

struct node {
    /* Fixed once the node has started. */
    struct folder *folder;
    struct ticket *credentials;
    struct store *store;
    struct loop *loop;
    struct host *host;
    struct catalog_node self; /* As the catalog should have it. */
    bool lost_everything;     /* It keeps its data in memory, and no other node had any. */
    char *via;
    void (*broken)(void);
    struct responder *responder;
    struct error responder_failure; /* The node does without. */
    struct editor *editor;
    struct task *keeper, *steward;
    struct sweeper *sweeper;

    /* Guarded by the host's lock. */
    struct follower follower;
    struct gossip *gossip;
    struct timer idle_timer;
    struct table_server *server;
    struct publisher *publisher;
    struct catalog *applied; /* The last catalog that the keeper has acted on. */
    struct condition steward_wake;
    bool steward_poked;
    bool stopping;
    struct error failure;
};

/* With the lock held. */
void node_fail(void *context, const struct error *error);
bool node_is_registered(const struct node *node, const struct catalog *catalog);

/* Founds the groups and removes the tables that the catalog calls for. With the lock held. */
void keeper_apply(struct node *node, struct catalog *catalog);
/* The task that saves each new catalog and acts on it. It never waits for the network. */
void keeper_run(void *context);
/* The task that keeps this node's entry in the catalog right, and plans while it is the catalog's home. */
void steward_run(void *context);
/* Makes the steward look again at once. With the lock held. */
void steward_poke(struct node *node);
/* The handler of ReportRequest. */
void report_answer(void *context, struct message *message);
