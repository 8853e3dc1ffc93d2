/* cluster/gossip_i.h: the state that the parts of gossip share. Private to them. */
#pragma once
#include "cluster/gossip.h"
#include "proto/gossip.pb-c.h"

enum {
    CHECK_ROUNDS = 3, /* Of a period each. Others help in all but the first. */
    CHECKS_MAX = 2 * CHECK_ROUNDS,
    SAMPLES_KEPT = 16,
    SAMPLES_SENT = 8,
};

/* The latest word about one node. */
struct rumor {
    uint64_t node;
    uint64_t version;
    int64_t born_ms;  /* By this host's clock, and perhaps before its origin. */
    unsigned periods; /* Since this node heard it. */
    bool fresh;       /* The view has not been told yet. */
};

struct check {
    uint64_t node; /* 0 while unused. */
    unsigned rounds;
};

struct sample {
    uint64_t node; /* 0 while unused. */
    int64_t born_ms;
    size_t size;
    uint8_t payload[GOSSIP_PAYLOAD_MAX];
};

struct gossip {
    struct gossip_options options;
    struct host *host;
    GArray *roster;
    uint64_t generation;

    uint64_t view[GOSSIP_VIEW_SIZE]; /* First the next node by id. An empty slot holds 0. */
    struct check checks[CHECKS_MAX];
    uint64_t periods, period_due_ms;
    struct timer period_timer, flood_timer;

    GTree *rumors; /* By node. */
    uint64_t digest;

    struct sample own_sample, samples[SAMPLES_KEPT];
    gossip_sampler *sampler;
    void *sampler_context;
};

/* ---- gossip_view.c ---- */

bool roster_has(const struct gossip *gossip, uint64_t node);
/* Any node of the roster, or 0 if it is empty. */
uint64_t roster_draw(struct gossip *gossip);
/* Replaces the peers that are not up, and fills empty slots. */
void view_mend(struct gossip *gossip);
void view_shuffle(struct gossip *gossip);

/* ---- gossip_rumors.c ---- */

GTree *rumors_new(void);
bool rumors_accuse(const struct gossip *gossip, uint64_t node);
void rumors_add_accusation(struct gossip *gossip, uint64_t node);
/* Returns whether any was news. */
bool rumors_take(struct gossip *gossip, const Wire__Gossip *body);
/* Arrays of Wire__GossipRumor. After the second, none is fresh. */
GArray *rumors_all(const struct gossip *gossip);
GArray *rumors_take_fresh(struct gossip *gossip);
void rumors_age(struct gossip *gossip);
void rumors_drop_strangers(struct gossip *gossip);

/* ---- gossip_samples.c ---- */

/* The results point into the gossip. Returns how many there are. */
size_t samples_pick(struct gossip *gossip, Wire__GossipSample picked[SAMPLES_SENT]);
void samples_take(struct gossip *gossip, const Wire__Gossip *body);
