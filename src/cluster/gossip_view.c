/* The view. Drawing it from the roster keeps it uniform whatever has happened, so no split can outlast its
 * cause; the next node by id closes a ring, so that a flood leaves nobody out. */
#include "cluster/gossip_i.h"

enum { DRAWS_MAX = 8 };

static uint64_t roster_at(const struct gossip *gossip, size_t index)
{
    return g_array_index(gossip->roster, uint64_t, index % gossip->roster->len);
}

/* The index of the first id that is not below `node`. */
static size_t roster_seek(const struct gossip *gossip, uint64_t node)
{
    size_t low = 0, high = gossip->roster->len;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (roster_at(gossip, middle) < node)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

bool roster_has(const struct gossip *gossip, uint64_t node)
{
    return gossip->roster->len > 0 && roster_at(gossip, roster_seek(gossip, node)) == node;
}

uint64_t roster_draw(struct gossip *gossip)
{
    return gossip->roster->len > 0 ? roster_at(gossip, host_random(gossip->host)) : 0;
}

static bool is_live_peer(const struct gossip *gossip, uint64_t node)
{
    return node != host_id(gossip->host) && roster_has(gossip, node) && !rumors_accuse(gossip, node);
}

static bool is_in_view(const struct gossip *gossip, uint64_t node)
{
    for (size_t slot = 0; slot < GOSSIP_VIEW_SIZE; slot++)
        if (gossip->view[slot] == node)
            return true;
    return false;
}

static uint64_t next_live_peer(const struct gossip *gossip)
{
    size_t start = roster_seek(gossip, host_id(gossip->host));
    for (size_t step = 0; step < gossip->roster->len; step++)
        if (is_live_peer(gossip, roster_at(gossip, start + step)))
            return roster_at(gossip, start + step);
    return 0;
}

/* Leaves the slot as it is when the draws find nobody new. */
static void redraw(struct gossip *gossip, size_t slot)
{
    for (unsigned draw = 0; draw < DRAWS_MAX; draw++) {
        uint64_t node = roster_draw(gossip);
        if (is_live_peer(gossip, node) && !is_in_view(gossip, node)) {
            gossip->view[slot] = node;
            return;
        }
    }
}

void view_mend(struct gossip *gossip)
{
    gossip->view[0] = next_live_peer(gossip);
    for (size_t slot = 1; slot < GOSSIP_VIEW_SIZE; slot++) {
        if (gossip->view[slot] != gossip->view[0] && is_live_peer(gossip, gossip->view[slot]))
            continue;
        gossip->view[slot] = 0;
        redraw(gossip, slot);
    }
}

void view_shuffle(struct gossip *gossip)
{
    redraw(gossip, 1 + host_random(gossip->host) % (GOSSIP_VIEW_SIZE - 1));
}

unsigned gossip_view(const struct gossip *gossip, uint64_t peers[GOSSIP_VIEW_SIZE])
{
    unsigned count = 0;
    for (size_t slot = 0; slot < GOSSIP_VIEW_SIZE; slot++)
        if (gossip->view[slot] != 0)
            peers[count++] = gossip->view[slot];
    return count;
}
