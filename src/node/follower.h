/* node/follower.h: keeps one process's copy of the catalog current, and what follows from it: the address
 * book, the group map and the settings.
 *
 * It asks "anything newer than mine?", which the node asked holds until there is, or for FOLLOW_HOLD_MS.
 * Until its copy is confirmed it seeks the steward. From then on the steward is left in peace: a node asks
 * nothing until gossip names a peer with a newer catalog, and a client keeps one question open with a node
 * picked at random, for as long as that one is in touch with the rest. Nothing needs a quorum.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/catalog.h"
#include "net/loop.h"
#include "node/routing.h"

enum { FOLLOW_HOLD_MS = 1000 };

struct follower {
    /* Others may read these. The map and the settings keep their addresses. */
    struct host *host;
    struct catalog *catalog; /* NULL until the first arrives. */
    struct group_map *map;
    struct finder *finder;
    struct settings settings;
    bool confirmed;           /* The copy has been as new as the steward's since the last doubt. */
    struct error refusal;     /* Why the last copy that arrived was not taken; its code is 0 otherwise. */
    struct condition changed; /* Woken when any of the above changes. */

    /* Private. */
    struct loop *loop;
    host_callback *adopted;
    void *context;
    GArray *contacts; /* The ids (uint64_t) of the nodes to ask. */
    uint64_t source;  /* The one to ask next, or 0. */
    uint64_t asked, answered, shunned;
    bool holding;   /* The open question may be held. */
    bool placed;    /* It has left the steward. */
    unsigned moves; /* From one node to another. */
    uint64_t request;
    unsigned failures;
    struct timer pause;
};

/* `adopted`, which may be NULL, is called each time the catalog has been replaced. */
void follower_init(struct follower *follower, struct loop *loop, host_callback *adopted, void *context);
/* Call after the loop has stopped, and after all that uses the map. */
void follower_fini(struct follower *follower);

/* Asks this node next. The address book must know it. */
void follower_introduce(struct follower *follower, uint64_t node);
/* Asks this node, which has a newer catalog, at once. */
void follower_fetch(struct follower *follower, uint64_t node);
/* The process has been away: its copy is unconfirmed until the steward is heard again. */
void follower_doubt(struct follower *follower);
/* Takes a reference if the catalog is newer. `confirmed` says that it was just read from the table. */
void follower_offer(struct follower *follower, struct catalog *catalog, bool confirmed);
