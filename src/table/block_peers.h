/* table/block_peers.h: requests about blocks, and which nodes are worth sending them to.
 *
 * A timeout cannot tell a paused node from a busy disk: a short one floods a loaded cluster with duplicates,
 * and a long one stalls on a node that is gone. So while a request is overdue its node is probed, which
 * needs no disk. A node that answers is waited for. One that stays silent for 1.2 s is avoided until it
 * answers again, and its requests are reported as stalled but stay open. When such a request turns out to
 * have been stuck behind a slow link, that patience grows for a while.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "net/host.h"
#include "table/block_name.h"

struct block_peers;

/* One request. Embed it, zeroed, in what it serves; it can be used again once it has ended. */
struct block_ask {
    /* Runs once, unless the request is cancelled, and owns the reply. NULL means that none will come. */
    void (*done)(void *context, struct message *reply);
    /* Optional. The node has fallen silent. */
    void (*stalled)(void *context);
    void *context;
    /* Optional. The request ends early if the node is not working on this block: it or its reply was lost. */
    const struct block_name *storing;

    /* For reading. */
    uint64_t node;
    bool is_open, is_stalled;

    /* Private. */
    struct block_peer *peer;
    GList link;
    uint64_t number, bulk_bytes, age_ms, arrived_by_age_ms;
    size_t place_in_probe; /* From 1. */
};

struct block_peers *block_peers_new(struct host *host);
/* Every request must have ended. */
void block_peers_free(struct block_peers *peers);

void block_ask_send(struct block_peers *peers, struct block_ask *ask, const struct request *request);
/* Harmless unless it is open. */
void block_ask_cancel(struct block_ask *ask);

/* Best first. */
enum block_standing { BLOCK_PEER_SOUND, BLOCK_PEER_SLOW, BLOCK_PEER_AVOIDED };
enum block_standing block_peer_standing(struct block_peers *peers, uint64_t node);
/* Another node did better: prefer the others for a few seconds. */
void block_peer_mark_slow(struct block_peers *peers, uint64_t node);
/* A read took that long. A node that keeps taking far longer than one of its `rivals` is marked slow. */
void block_peer_note_read(struct block_peers *peers, uint64_t node, uint64_t took_ms, const uint64_t *rivals,
                          unsigned count);
/* There is reason to think it is gone: avoid it until it answers a probe. */
void block_peer_doubt(struct block_peers *peers, uint64_t node);
/* The memory that open requests to the node hold. */
uint64_t block_peer_backlog_bytes(struct block_peers *peers, uint64_t node);

/* What a block in flight counts against a limit in bytes, so that the limit bounds their number too. */
static inline uint64_t block_weight(size_t size)
{
    return MAX(size, (size_t)128 << 10);
}
