#include "table/block_peers.h"

#include <assert.h>

#include "proto/block.pb-c.h"

enum {
    TICK_MS = 100,
    OVERDUE_MS = 300, /* Also the pause between two probes of a node. */
    PATIENCE_MS = 1200,
    PATIENCE_MS_MAX = 8 * PATIENCE_MS,
    PATIENCE_KEPT_MS = 30000,
    SLOW_FOR_MS = 3000,
    /* Smaller differences are ignored, so that each block keeps being read from one node's page cache. */
    SLOWER_TIMES = 3,
    SLOWER_BY_US = 10000,
    /* An avoided node is probed for this long after it was last wanted. */
    INTEREST_MS = 10000,
    PROBE_NAMES_MAX = 64,
    /* A probe overtakes blocks. One is taken for lost only when even a link this slow would have carried it.
     */
    SLOWEST_BYTES_PER_MS = 256,
};

/* Ages and silence are counted in ticks, so that a pause of this process is blamed on nobody else. */
struct block_peer {
    uint64_t node;
    struct block_peers *peers;
    GQueue asks;                        /* Oldest first. */
    uint64_t bulk_bytes, backlog_bytes; /* Of the asks: as they are, and by block_weight. */
    uint64_t silent_ms;
    bool avoided;
    uint64_t slow_until_ms, wanted_until_ms;
    uint64_t probe, next_probe_ms;
    uint64_t read_us; /* A moving average; 0 before the first read. */
};

struct block_peers {
    struct host *host;
    GHashTable *by_node;
    GPtrArray *all;
    struct timer tick;
    uint64_t patience_ms, patience_until_ms;
};

static void tick(void *context);

struct block_peers *block_peers_new(struct host *host)
{
    struct block_peers *peers = g_new0(struct block_peers, 1);
    peers->host = host;
    peers->by_node = id_table_new(NULL);
    peers->all = g_ptr_array_new_with_free_func(g_free);
    peers->patience_ms = PATIENCE_MS;
    return peers;
}

void block_peers_free(struct block_peers *peers)
{
    for (guint i = 0; i < peers->all->len; i++) {
        struct block_peer *peer = peers->all->pdata[i];
        assert(g_queue_is_empty(&peer->asks));
        host_cancel(peers->host, peer->probe);
    }
    timer_stop(peers->host, &peers->tick);
    g_hash_table_destroy(peers->by_node);
    g_ptr_array_unref(peers->all);
    g_free(peers);
}

static struct block_peer *get_peer(struct block_peers *peers, uint64_t node)
{
    struct block_peer *peer = g_hash_table_lookup(peers->by_node, &node);
    if (!peer) {
        peer = g_new0(struct block_peer, 1);
        peer->node = node;
        peer->peers = peers;
        g_hash_table_insert(peers->by_node, &peer->node, peer);
        g_ptr_array_add(peers->all, peer);
    }
    return peer;
}

static void keep_ticking(struct block_peers *peers)
{
    if (!timer_is_running(&peers->tick))
        timer_start(peers->host, &peers->tick, TICK_MS, tick, peers);
}

static void avoid(struct block_peer *peer)
{
    peer->avoided = true;
    peer->wanted_until_ms = host_now_ms(peer->peers->host) + INTEREST_MS;
    keep_ticking(peer->peers);
}

static void hear(struct block_peer *peer)
{
    struct block_peers *peers = peer->peers;
    bool was_awaited = false;
    for (GList *link = peer->asks.head; link && peer->avoided; link = link->next) {
        struct block_ask *ask = link->data;
        was_awaited |= ask->is_stalled;
        ask->is_stalled = false;
    }
    /* Going elsewhere did not help, or the request would have been cancelled. */
    if (was_awaited) {
        peers->patience_ms = MIN(2 * peers->patience_ms, PATIENCE_MS_MAX);
        peers->patience_until_ms = host_now_ms(peers->host) + PATIENCE_KEPT_MS;
    }
    peer->avoided = false;
    peer->silent_ms = 0;
}

static uint64_t weight_of(const struct block_ask *ask)
{
    return ask->bulk_bytes > 0 ? block_weight(ask->bulk_bytes) : 0;
}

void block_ask_cancel(struct block_ask *ask)
{
    if (!ask->is_open)
        return;
    host_cancel(ask->peer->peers->host, ask->number);
    g_queue_unlink(&ask->peer->asks, &ask->link);
    ask->peer->bulk_bytes -= ask->bulk_bytes;
    ask->peer->backlog_bytes -= weight_of(ask);
    ask->is_open = false;
    ask->is_stalled = false;
}

static void end_ask(struct block_ask *ask, struct message *reply)
{
    block_ask_cancel(ask);
    ask->done(ask->context, reply);
}

static void on_reply(void *context, struct message *reply)
{
    struct block_ask *ask = context;
    ask->number = 0;
    if (reply)
        hear(ask->peer);
    else
        avoid(ask->peer);
    end_ask(ask, reply);
}

void block_ask_send(struct block_peers *peers, struct block_ask *ask, const struct request *request)
{
    assert(!ask->is_open);
    ask->node = request->to;
    ask->is_open = true;
    ask->peer = get_peer(peers, request->to);
    ask->link = (GList){.data = ask};
    ask->bulk_bytes = slice_of_bytes(request->bulk).size;
    ask->age_ms = 0;
    ask->place_in_probe = 0;
    ask->number = host_request(peers->host, request, on_reply, ask);
    g_queue_push_tail_link(&ask->peer->asks, &ask->link);
    ask->peer->bulk_bytes += ask->bulk_bytes;
    ask->peer->backlog_bytes += weight_of(ask);
    ask->arrived_by_age_ms = OVERDUE_MS + ask->peer->bulk_bytes / SLOWEST_BYTES_PER_MS;
    keep_ticking(peers);
}

static struct block_ask *find_lost(const struct block_peer *peer, const Wire__BlockFlags *working)
{
    for (GList *link = peer->asks.head; link; link = link->next) {
        struct block_ask *ask = link->data;
        size_t place = ask->place_in_probe;
        if (place > 0 && place <= working->n_flags && !working->flags[place - 1])
            return ask;
    }
    return NULL;
}

static void on_probe_reply(void *context, struct message *reply)
{
    struct block_peer *peer = context;
    peer->probe = 0;
    if (!reply)
        return;
    hear(peer);
    /* A callback may end or start other requests, so each search starts afresh. */
    for (struct block_ask *lost; (lost = find_lost(peer, reply->body));)
        end_ask(lost, NULL);
    message_free(reply);
}

static void probe(struct block_peer *peer)
{
    struct host *host = peer->peers->host;
    if (peer->probe != 0 || host_now_ms(host) < peer->next_probe_ms)
        return;
    ProtobufCBinaryData names[PROBE_NAMES_MAX];
    Wire__BlockProbe body = WIRE__BLOCK_PROBE__INIT;
    body.names = names;
    for (GList *link = peer->asks.head; link; link = link->next) {
        struct block_ask *ask = link->data;
        ask->place_in_probe = 0;
        if (ask->storing && ask->age_ms >= ask->arrived_by_age_ms && body.n_names < PROBE_NAMES_MAX) {
            names[body.n_names++] = block_name_field(ask->storing);
            ask->place_in_probe = body.n_names;
        }
    }
    struct request request = {.to = peer->node,
                              .kind = WIRE__BLOCK_KIND__BLOCK_KIND_PROBE,
                              .body = &body,
                              .reply_type = &wire__block_flags__descriptor,
                              .timeout_ms = peer->peers->patience_ms};
    peer->probe = host_request(host, &request, on_probe_reply, peer);
    peer->next_probe_ms = host_now_ms(host) + OVERDUE_MS;
}

static struct block_ask *find_newly_stalled(const struct block_peer *peer)
{
    for (GList *link = peer->asks.head; link; link = link->next) {
        struct block_ask *ask = link->data;
        if (!ask->is_stalled && ask->age_ms >= OVERDUE_MS)
            return ask;
    }
    return NULL;
}

static void watch_asks(struct block_peer *peer)
{
    for (GList *link = peer->asks.head; link; link = link->next)
        ((struct block_ask *)link->data)->age_ms += TICK_MS;
    peer->silent_ms += TICK_MS;
    if (peer->silent_ms >= OVERDUE_MS || ((struct block_ask *)peer->asks.head->data)->age_ms >= OVERDUE_MS)
        probe(peer);
    if (peer->silent_ms < peer->peers->patience_ms)
        return;
    avoid(peer);
    for (struct block_ask *ask; (ask = find_newly_stalled(peer));) {
        ask->is_stalled = true;
        if (ask->stalled)
            ask->stalled(ask->context);
    }
}

static void tick(void *context)
{
    struct block_peers *peers = context;
    uint64_t now_ms = host_now_ms(peers->host);
    if (now_ms >= peers->patience_until_ms) {
        peers->patience_ms = MAX(peers->patience_ms / 2, PATIENCE_MS);
        peers->patience_until_ms = now_ms + PATIENCE_KEPT_MS;
    }
    for (guint i = 0; i < peers->all->len; i++) {
        struct block_peer *peer = peers->all->pdata[i];
        bool is_missed = peer->avoided && now_ms < peer->wanted_until_ms;
        if (is_missed || peer->asks.head)
            keep_ticking(peers);
        if (peer->asks.head)
            watch_asks(peer);
        if (is_missed)
            probe(peer);
    }
}

enum block_standing block_peer_standing(struct block_peers *peers, uint64_t node)
{
    struct block_peer *peer = get_peer(peers, node);
    if (peer->avoided) {
        avoid(peer); /* It is still wanted. */
        return BLOCK_PEER_AVOIDED;
    }
    return host_now_ms(peers->host) < peer->slow_until_ms ? BLOCK_PEER_SLOW : BLOCK_PEER_SOUND;
}

void block_peer_mark_slow(struct block_peers *peers, uint64_t node)
{
    get_peer(peers, node)->slow_until_ms = host_now_ms(peers->host) + SLOW_FOR_MS;
}

void block_peer_note_read(struct block_peers *peers, uint64_t node, uint64_t took_ms, const uint64_t *rivals,
                          unsigned count)
{
    struct block_peer *peer = get_peer(peers, node);
    uint64_t took_us = took_ms * 1000 + 500;
    peer->read_us = peer->read_us == 0 ? took_us : (7 * peer->read_us + took_us) / 8;
    for (unsigned i = 0; i < count; i++) {
        const struct block_peer *rival = get_peer(peers, rivals[i]);
        if (rival->read_us != 0 && !rival->avoided &&
            MIN(took_us, peer->read_us) > SLOWER_TIMES * rival->read_us + SLOWER_BY_US)
            block_peer_mark_slow(peers, node);
    }
}

void block_peer_doubt(struct block_peers *peers, uint64_t node)
{
    struct block_peer *peer = get_peer(peers, node);
    avoid(peer);
    probe(peer);
}

uint64_t block_peer_backlog_bytes(struct block_peers *peers, uint64_t node)
{
    return get_peer(peers, node)->backlog_bytes;
}
