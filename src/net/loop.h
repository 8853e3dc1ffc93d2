/* net/loop.h: the host in production: a libuv thread, real threads and clocks, and TLS connections.
 *
 *   loop_start, set up handlers under the host's lock, loop_listen (nodes only), ...,
 *   join the tasks, loop_stop, close the protocol code, loop_free.
 *
 * Peers are dialled when first sent to, at the address in the address book. A refused or lost connection
 * fails the peer's open requests at once. For LOOP_BACK_OFF_MS after a failed dial, new requests fail without
 * another, unless the peer connects or gets a new address. A peer whose machine falls silent is given up
 * after a few seconds.
 *
 * Messages with more bulk than LOOP_SMALL_BULK_MAX take a connection of their own, so the others overtake
 * them. Each connection queues up to 192 MiB, and drops what comes beyond that.
 *
 * Starting a loop makes the whole process ignore SIGPIPE. Fork before it, never after. The loop's threads
 * block all signals. */
#pragma once
#include "net/credentials.h"
#include "net/host.h"

enum { LOOP_BACK_OFF_MS = 100, LOOP_SMALL_BULK_MAX = 64 << 10 };

struct loop;

/* The endpoint's id is the node id in the credentials, or else a new client id. The loop keeps its own
 * references to the credentials. */
int loop_start(const struct credentials *credentials, struct loop **out, struct error *error);
struct host *loop_host(struct loop *loop);

/* ---- Call these without the host's lock, and not from a callback. ---- */

/* Listens on HOST:PORT, once per loop. Port 0 picks a free one. *bound is the same host with the real port;
 * the caller frees it with g_free. A port in use fails with EADDRINUSE. */
int loop_listen(struct loop *loop, const char *address, char **bound, struct error *error);

/* First contact: connects, tells which node is there, and enters it in the address book. Several threads may
 * call it at once. The error's text names the address and the cause; its code is ECONNREFUSED, ETIMEDOUT,
 * EHOSTUNREACH (also for an unknown name), EACCES (another cluster, so a wrong ticket), EPROTONOSUPPORT
 * (another protocol version), EPROTO (not shoal), ECANCELED (the loop stopped), or the socket's errno. */
int loop_connect(struct loop *loop, const char *address, uint64_t timeout_ms, uint64_t *node_id,
                 struct error *error);

/* Waits for offloaded work and runs its `done` callbacks, gives queued messages a last chance to leave,
 * closes the connections and ends its thread. No handler or timer runs afterwards. The host stays usable, so
 * that protocol code can be closed: it drops what is sent. Harmless the second time. */
void loop_stop(struct loop *loop);
/* Stops the loop if need be, and frees it with its host. Accepts NULL. */
void loop_free(struct loop *loop);

/* ---- Call these with the host's lock held. ---- */

/* Enters, changes or (with NULL) forgets where a node is dialled. Working connections stay. */
void loop_set_address(struct loop *loop, uint64_t node_id, const char *address);
/* NULL when unknown. Valid until the lock is given up. */
const char *loop_address(struct loop *loop, uint64_t node_id);
/* What a connected peer's certificate says of it, such as its role. False when it is not connected. */
bool loop_peer_subject(struct loop *loop, uint64_t id, struct subject *subject);

/* From a timer of a node. Closes the connections with each node that no message has gone to or come from
 * since the last call. Those of clients stay, as a client cannot be dialled. */
void loop_close_idle(struct loop *loop);

/* A node that dials says where it listens; for a wildcard host, the address it came from is filled in. The
 * loop enters that in its address book by itself, and then calls this, as an event, for each connection. */
typedef void loop_address_callback(void *context, uint64_t node_id, const char *address);
void loop_watch_addresses(struct loop *loop, loop_address_callback *callback, void *context);
