/* net/discovery.h: finding a node of a cluster on the local network, by IPv4 broadcast.
 *
 * A seeker broadcasts a question to DISCOVERY_PORT with a TTL of 1. Each node of that cluster that listens on
 * the seeker's subnet answers from the address that it listens on. Nodes say nothing unasked, and loopback
 * takes no part. Both packets have 20 bytes, with big-endian numbers:
 *
 *     "shoal" | '?' or '!' | version (4) | cluster id (8) | the node's TCP port, or 0 in a question (2)
 *
 * All but the port stays in every version. Nothing here is secret or trusted: an answer is only an address
 * to try, where the ticket and TLS decide. */
#pragma once
#include <glib.h>

#include "net/address.h"

enum { DISCOVERY_VERSION = 1, DISCOVERY_PORT = 7400, DISCOVERY_FOUND_MAX = 8 };

/* Whether the host of HOST:PORT stands for any IPv4 address but loopback. It may look up a name. */
bool discovery_is_outward(const char *address);

/* Asks for up to two seconds, on the networks of `from`: an address that this machine could listen on, or
 * NULL for all of them. Adds HOST:PORT texts to `found`, which must free them with g_free. Fails with
 * EPROTONOSUPPORT when only nodes of another version answer, and otherwise with EHOSTUNREACH. */
int discovery_seek(uint64_t cluster_id, const char *from, GPtrArray *found, struct error *error);

struct responder;
/* Answers seekers on a thread of its own. *out is NULL for a node that listens where none can be. */
int responder_start(uint64_t cluster_id, const char *listen, struct responder **out, struct error *error);
/* Accepts NULL. */
void responder_stop(struct responder *responder);
