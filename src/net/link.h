/* net/link.h: the life of one connection to a peer: dialled or accepted, greeted, open, lost.
 *
 * After the handshake, each end sends a hello (proto/hello.proto). A link is open once the other's hello has
 * come and agrees with its certificate; from then on, its messages go to the host. Call everything here with
 * the host's lock held. The events have it too, and run on the loop thread. */
#pragma once
#include "net/connection.h"
#include "net/tcp.h"
#include "proto/hello.pb-c.h"

/* The handshake has far longer than the dial: where machines are too busy for it, starting over adds load. */
enum { LINK_OPENING_MS = 5000, LINK_HANDSHAKE_MS = 30000, LINKS_OPENING_MAX = 1024 };

struct link;

struct link_events {
    /* `listens_at` is NULL unless a node that dialled has said so. An error closes the link as a failure. */
    int (*opened)(void *context, struct link *link, const struct address *listens_at, struct error *error);
    /* The link is freed afterwards. A probe ends with `error` NULL. */
    void (*ended)(void *context, struct link *link, const struct error *error);
};

/* All the links of one endpoint. Fill in the first part, and zero the rest. */
struct links {
    uv_loop_t *uv;
    uv_async_t *wake; /* Leads to links_watch. */
    struct host *host;
    struct transport *transport;
    const struct link_events *events;
    void *context;

    char *own_address; /* NULL until it listens. */
    GQueue all;
    unsigned opening;
    atomic_bool any_stalled;
    /* References to the connections that need a connection_flush, for whoever gives up the lock. */
    GSList *unflushed;
    bool deaf; /* Messages are dropped, because the loop is stopping. */
};

/* Others may read the first part. */
struct link {
    bool dialled, open;
    bool idle; /* Anyone may set it; a message in either direction clears it. */
    Wire__Channel channel;
    uint64_t peer;          /* Until it is open: the node expected, or 0 for any. */
    struct subject subject; /* Once open. */
    char *address;          /* As dialled, or where it came from. */

    struct links *links;
    GList in_all;
    struct timer timer;
    uint64_t timeout_ms;
    struct dial *dial;
    struct connection *connection;
};

/* ---- On any thread. None of these calls an event. ---- */

struct link *link_dial(struct links *links, const char *address, uint64_t peer, Wire__Channel channel,
                       uint64_t timeout_ms);
/* Starts a dialled link that is not open yet all over. */
void link_redirect(struct link *link, const char *address);
/* Takes the frame. The link must be open. */
void link_send(struct link *link, struct frame *frame);

/* ---- On the loop thread. ---- */

/* Takes the socket. */
void link_accept(struct links *links, int fd, const struct address *from);
/* Calls `ended`, and frees the link. */
void link_end(struct link *link, const struct error *error);
/* Has the loop take over the writing that other threads could not finish. */
void links_watch(struct links *links);
