/* cluster/gossip.h: which nodes are alive, and news for all of them, with no special node.
 *
 * The view is the next live node in order of id, so that every node is watched by someone, and a few drawn at
 * random from the roster, of which one is replaced now and then. Each `gossip-period` a node checks on the
 * former and on one of the latter. A peer that stays silent, also to others who are asked to try, is accused.
 *
 * An accusation floods the views. Whoever hears it takes the node for suspect, and for down once it has stood
 * for GOSSIP_SUSPECT_PERIODS of the hearer's own periods. Only the accused can refute it. So no verdict is
 * ever taken on trust: stale news, as after a split, makes a live node suspect for a moment and never down.
 * Every check carries a digest of the accusations that stand, and two nodes that differ exchange them all,
 * which is how a node catches up. A node that was itself stalled drops the checks that it had begun.
 *
 * States are hints for planners and people. Nothing that keeps data safe depends on them.
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/settings.h"
#include "net/host.h"

enum { GOSSIP_VIEW_SIZE = 5, GOSSIP_SUSPECT_PERIODS = 6, GOSSIP_PAYLOAD_MAX = 32 };

struct gossip;

struct gossip_options {
    struct host *host;
    const struct settings *settings;
    /* Both may be NULL. */
    void (*behind)(void *context, uint64_t peer); /* That peer has a newer catalog than this node. */
    host_callback *was_away; /* This node was stalled for long, or accused, and may have missed news. */
    void *context;
};

struct gossip *gossip_new(const struct gossip_options *options);
void gossip_free(struct gossip *gossip);

/* The ids (uint64_t) of the cluster's nodes, ascending; this node need not be among them. It keeps a
 * reference, so the array must not change. News of any other node is forgotten and ignored. */
void gossip_set_roster(struct gossip *gossip, GArray *ids);
/* The generation of the catalog that this node can hand out. A higher one is told to the view at once. */
void gossip_set_generation(struct gossip *gossip, uint64_t generation);
/* Returns how many peers the view has. */
unsigned gossip_view(const struct gossip *gossip, uint64_t peers[GOSSIP_VIEW_SIZE]);

/* ---- Who is alive ---- */

enum peer_state { PEER_UP, PEER_SUSPECT, PEER_DOWN };

struct peer_status {
    uint64_t node;
    enum peer_state state; /* Up unless there is news to the contrary. */
    uint64_t silent_ms;    /* Since it was accused, whenever this node heard of that; 0 while it is up. */
};

struct peer_status gossip_status(const struct gossip *gossip, uint64_t node);
/* A struct peer_status for each node that is not up, in order of id. The caller frees the array. */
GArray *gossip_absent(const struct gossip *gossip);

/* ---- Samples ----
 *
 * A node that has set a payload sends it with each check, and the others pass a few on at random. A node
 * gets some 30 samples a period, with repeats, and more of its neighbours than of the rest. */

struct gossip_sample {
    uint64_t node;   /* Another node, which is up. */
    uint64_t age_ms; /* Since that node gave out this payload. An older sample may follow a newer one. */
    struct slice payload;
};
typedef void gossip_sampler(void *context, const struct gossip_sample *sample);

/* Copies up to GOSSIP_PAYLOAD_MAX bytes. With none, as at the start, this node is not sampled. */
void gossip_set_payload(struct gossip *gossip, struct slice payload);
/* There is one sampler; NULL removes it. */
void gossip_watch_samples(struct gossip *gossip, gossip_sampler *sampler, void *context);
