#include "net/peers.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"

enum { CHANNELS = 2 };

struct channel {
    struct link *dialled;       /* Perhaps not open yet. */
    struct link *accepted;      /* Always open. */
    struct frame_queue waiting; /* For a link to open. */
};

/* It exists while it has an address or a link. */
struct peer {
    uint64_t id;
    char *address;
    struct channel channels[CHANNELS];
    uint64_t next_dial_ms;
    int last_failure; /* So that a lasting one is logged once. */
};

/* A task inside peers_connect. */
struct probe {
    struct link *link; /* NULL once it has ended. */
    uint64_t node_id;
    struct error error;
    struct condition ended;
};

/* ---- The address book ---- */

static struct peer *find_peer(const struct peers *peers, uint64_t id)
{
    return g_hash_table_lookup(peers->by_id, &id);
}

static struct peer *find_or_add_peer(struct peers *peers, uint64_t id)
{
    struct peer *peer = find_peer(peers, id);
    if (!peer) {
        peer = g_new0(struct peer, 1);
        peer->id = id;
        g_hash_table_insert(peers->by_id, &peer->id, peer);
    }
    return peer;
}

static void peer_free(void *pointer)
{
    struct peer *peer = pointer;
    for (size_t i = 0; i < CHANNELS; i++)
        frame_queue_clear(&peer->channels[i].waiting);
    g_free(peer->address);
    g_free(peer);
}

static void remove_if_unused(struct peers *peers, struct peer *peer)
{
    bool used = peer->address;
    for (size_t i = 0; i < CHANNELS; i++)
        used = used || peer->channels[i].dialled || peer->channels[i].accepted;
    if (!used)
        g_hash_table_remove(peers->by_id, &peer->id);
}

void peers_set_address(struct peers *peers, uint64_t node_id, const char *address)
{
    struct peer *peer = find_or_add_peer(peers, node_id);
    if (g_strcmp0(peer->address, address) != 0) {
        g_free(peer->address);
        peer->address = g_strdup(address);
        peer->next_dial_ms = 0;
        for (size_t i = 0; address && i < CHANNELS; i++)
            if (peer->channels[i].dialled && !peer->channels[i].dialled->open)
                link_redirect(peer->channels[i].dialled, address);
    }
    remove_if_unused(peers, peer);
}

static void note_alive_at(struct peers *peers, uint64_t node_id, const char *address)
{
    peers_set_address(peers, node_id, address);
    find_peer(peers, node_id)->next_dial_ms = 0;
}

const char *peers_address(const struct peers *peers, uint64_t node_id)
{
    const struct peer *peer = find_peer(peers, node_id);
    return peer ? peer->address : NULL;
}

/* ---- Sending ---- */

/* A link that the peer made comes first: ours may lead to a life of the peer that has ended unnoticed. */
static struct link *open_link(const struct channel *channel)
{
    if (channel->accepted)
        return channel->accepted;
    return channel->dialled && channel->dialled->open ? channel->dialled : NULL;
}

static struct link *any_open_link(const struct peer *peer)
{
    struct link *link = NULL;
    for (size_t i = 0; peer && !link && i < CHANNELS; i++)
        link = open_link(&peer->channels[i]);
    return link;
}

bool peers_subject(const struct peers *peers, uint64_t id, struct subject *subject)
{
    const struct link *link = any_open_link(find_peer(peers, id));
    if (link)
        *subject = link->subject;
    return link;
}

/* A client dials both channels at once, because a node cannot dial it with a large reply. Most pairs of nodes
 * exchange only heartbeats, and are spared the second handshake. */
static void dial_missing_channels(struct peers *peers, struct peer *peer, bool is_large)
{
    size_t wanted = is_large || id_is_client(host_id(peers->links.host)) ? CHANNELS : 1;
    for (size_t i = 0; peer->address && i < wanted; i++) {
        struct channel *channel = &peer->channels[i];
        if (!channel->dialled && !channel->accepted && host_now_ms(peers->links.host) >= peer->next_dial_ms)
            channel->dialled =
                link_dial(&peers->links, peer->address, peer->id, (Wire__Channel)i, LINK_OPENING_MS);
    }
}

void peers_transmit(struct peers *peers, uint64_t to, const struct envelope *envelope)
{
    struct peer *peer = peers->closed ? NULL : find_peer(peers, to);
    if (!peer) {
        host_peer_unreachable(peers->links.host, to);
        return;
    }
    bool is_large = slice_of_bytes(envelope->bulk).size > LOOP_SMALL_BULK_MAX;
    dial_missing_channels(peers, peer, is_large);
    struct channel *channel =
        &peer->channels[is_large ? WIRE__CHANNEL__CHANNEL_BULK : WIRE__CHANNEL__CHANNEL_SMALL];
    struct link *link = open_link(channel);
    if (!link && !channel->dialled)
        link = any_open_link(peer);
    if (link)
        link_send(link, frame_new(envelope));
    else if (!channel->dialled)
        host_peer_unreachable(peers->links.host, to);
    else if (channel->waiting.memory < CONNECTION_QUEUE_MAX)
        frame_queue_push(&channel->waiting, frame_new(envelope));
}

/* ---- First contact ---- */

int peers_connect(struct peers *peers, const char *address, uint64_t timeout_ms, uint64_t *node_id,
                  struct error *error)
{
    if (peers->closed)
        return error_set(error, ECANCELED, "shutting down");
    struct probe probe = {.link =
                              link_dial(&peers->links, address, 0, WIRE__CHANNEL__CHANNEL_PROBE, timeout_ms)};
    g_queue_push_tail(&peers->probes, &probe);
    while (probe.link)
        condition_wait(peers->links.host, &probe.ended, LINK_OPENING_MS);
    g_queue_remove(&peers->probes, &probe);
    if (probe.error.code != 0) {
        *error = probe.error;
        return error->code;
    }
    note_alive_at(peers, probe.node_id, address);
    *node_id = probe.node_id;
    return 0;
}

static void end_probe(struct peers *peers, const struct link *link, const struct error *error)
{
    for (GList *each = peers->probes.head; each; each = each->next) {
        struct probe *probe = each->data;
        if (probe->link != link)
            continue;
        probe->link = NULL;
        probe->node_id = link->peer;
        if (error)
            probe->error = *error;
        condition_wake_all(peers->links.host, &probe->ended);
    }
}

/* ---- Links come and go ---- */

static void learn_address(struct peers *peers, const struct link *link, struct address address)
{
    bool worth_telling = true;
    struct address from;
    struct error ignored;
    if (address_is_wildcard(&address) && address_parse(link->address, &from, &ignored) == 0) {
        g_strlcpy(address.host, from.host, sizeof address.host);
        /* It listens for other machines too, and this address would be of no use to them. */
        worth_telling = !g_str_has_prefix(from.host, "127.") && strcmp(from.host, "::1") != 0;
    }
    g_autofree char *text = address_format(&address);
    note_alive_at(peers, link->peer, text);
    if (worth_telling && peers->on_address && !peers->links.deaf)
        peers->on_address(peers->on_address_context, link->peer, text);
}

static int adopt_link(struct peers *peers, struct link *link, struct error *error)
{
    struct peer *peer = find_peer(peers, link->peer);
    const struct link *other = any_open_link(peer);
    if (id_is_client(link->peer) && other && other->subject.ticket_id != link->subject.ticket_id)
        return error_set(error, EACCES, "it gave the id of a client that holds another ticket");
    if (peer && !link->dialled && peer->channels[link->channel].accepted)
        link_end(peer->channels[link->channel].accepted, &(struct error){ECONNRESET, "it connected anew"});

    peer = find_or_add_peer(peers, link->peer);
    struct channel *channel = &peer->channels[link->channel];
    if (!link->dialled)
        channel->accepted = link;
    peer->next_dial_ms = 0;
    peer->last_failure = 0;
    while (channel->waiting.head)
        link_send(link, frame_queue_pop(&channel->waiting));
    return 0;
}

static int on_opened(void *context, struct link *link, const struct address *listens_at, struct error *error)
{
    struct peers *peers = context;
    int rc = link->channel == WIRE__CHANNEL__CHANNEL_PROBE ? 0 : adopt_link(peers, link, error);
    if (rc == 0 && listens_at && link->peer != host_id(peers->links.host))
        learn_address(peers, link, *listens_at);
    return rc;
}

/* Peers stop and start all the time. What deserves a warning is one that misbehaves or does not belong. */
static enum log_level level_of(const struct link *link, const struct error *error)
{
    switch (error->code) {
    case ECONNRESET:
    case ECONNREFUSED:
    case EPIPE:
    case ECANCELED:
        return LOG_LEVEL_DEBUG;
    case ETIMEDOUT:
    case EHOSTUNREACH:
    case ENETUNREACH:
        return link->dialled || link->open ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING;
    default:
        return LOG_LEVEL_WARNING;
    }
}

static void drop_link(struct peers *peers, const struct link *link, const struct error *error)
{
    struct peer *peer = find_peer(peers, link->peer);
    assert(peer);
    struct channel *channel = &peer->channels[link->channel];
    *(link->dialled ? &channel->dialled : &channel->accepted) = NULL;
    if (link->open || error->code != peer->last_failure)
        log_write(level_of(link, error), "%s %016" PRIx64 " at %s: %s",
                  link->open ? "closed the connection with" : "cannot reach", peer->id, link->address,
                  error->text);
    bool dial_failed = !link->open && !channel->accepted;
    if (dial_failed) {
        peer->last_failure = error->code;
        peer->next_dial_ms = host_now_ms(peers->links.host) + LOOP_BACK_OFF_MS;
        frame_queue_clear(&channel->waiting);
    }
    if (link->open || dial_failed)
        host_peer_unreachable(peers->links.host, peer->id);
    remove_if_unused(peers, peer);
}

static void on_ended(void *context, struct link *link, const struct error *error)
{
    struct peers *peers = context;
    if (!link->dialled && !link->open)
        log_write(level_of(link, error), "refused a connection from %s: %s", link->address, error->text);
    else if (link->channel == WIRE__CHANNEL__CHANNEL_PROBE)
        end_probe(peers, link, error);
    else
        drop_link(peers, link, error);
}

static bool is_idle(const struct peer *peer)
{
    for (size_t i = 0; i < CHANNELS; i++) {
        const struct channel *channel = &peer->channels[i];
        if ((channel->dialled && !channel->dialled->idle) || (channel->accepted && !channel->accepted->idle))
            return false;
    }
    return true;
}

/* A peer's links go together, because the end of any one fails all the requests that are open with it. */
void peers_close_idle(struct peers *peers)
{
    for (GList *each = peers->links.all.head; each;) {
        struct link *link = each->data;
        each = each->next;
        if (link->idle && is_idle(find_peer(peers, link->peer)))
            link_end(link, &(struct error){ECANCELED, "it was idle"});
    }
    for (GList *each = peers->links.all.head; each; each = each->next) {
        struct link *link = each->data;
        link->idle = link->open && id_is_node(link->peer);
    }
}

void peers_init(struct peers *peers)
{
    static const struct link_events events = {on_opened, on_ended};
    peers->links.events = &events;
    peers->links.context = peers;
    peers->by_id = id_table_new(peer_free);
}

void peers_close(struct peers *peers)
{
    peers->closed = true;
    while (peers->links.all.head)
        link_end(peers->links.all.head->data, &(struct error){ECANCELED, "shutting down"});
}

void peers_fini(struct peers *peers)
{
    assert(!peers->links.all.head && !peers->links.unflushed);
    g_hash_table_destroy(peers->by_id);
    g_free(peers->links.own_address);
}
