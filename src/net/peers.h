/* net/peers.h: the address book, and which link a message takes.
 *
 * A peer has two channels, so that small messages never wait behind blocks. Either end may dial a channel,
 * and both ends send over it. When both dial at once, both links stay. Call everything here with the host's
 * lock held. */
#pragma once
#include "net/link.h"
#include "net/loop.h"

/* Fill in the first part of `links`, bar its events and context, and zero the rest. */
struct peers {
    struct links links;
    GHashTable *by_id;
    GQueue probes;
    loop_address_callback *on_address;
    void *on_address_context;
    bool closed;
};

void peers_init(struct peers *peers);
/* On the loop thread. Ends every link; from then on, nobody is reachable. */
void peers_close(struct peers *peers);
void peers_fini(struct peers *peers);

void peers_transmit(struct peers *peers, uint64_t to, const struct envelope *envelope);

/* As their namesakes in net/loop.h. The first waits, so it needs a task. */
int peers_connect(struct peers *peers, const char *address, uint64_t timeout_ms, uint64_t *node_id,
                  struct error *error);
void peers_close_idle(struct peers *peers);
void peers_set_address(struct peers *peers, uint64_t node_id, const char *address);
const char *peers_address(const struct peers *peers, uint64_t node_id);
bool peers_subject(const struct peers *peers, uint64_t id, struct subject *subject);
