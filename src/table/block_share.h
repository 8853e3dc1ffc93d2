/* table/block_share.h: what a node knows about each partition of blocks that it has a part in, and when a
 * member may leave one.
 *
 * One rule keeps every move safe: a copy is erased only when its block is deleted, or when every holder has
 * confirmed having it. A move is then three changes of role, each committed by the group:
 *
 *  1. The newcomer takes the leaver's slot, and as a holder fetches what it lacks.
 *  2. The leaver is marked as leaving. It still serves reads, takes no new block, and sheds like a spare.
 *  3. It is removed once it says that it is drained in the present epoch. It makes that epoch durable first,
 * so not even after a crash can it take a block from a writer who has not heard of the move.
 *
 * A leaver that is absent is removed when it cannot hold the only copy of anything: fewer members are absent
 * than a write needs, and the holders have all that the present members have. If it returns, its copies are
 * strays. It shows them to the holders, who fetch what they lack, and sheds them by the same rule. A block
 * that was deleted meanwhile may so come back, as garbage for the sweep.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "table/block_server_i.h"

/* Two more slots stand for this node's shedding, and for the last stranger that showed it strays. */
enum { SLOT_SHEDDING = GROUP_MEMBERS_MAX, SLOT_GUEST, SLOT_COUNT };

struct share_slot {
    /* What the node last said. */
    uint64_t node, digest, bytes;
    uint64_t incarnation; /* Kept from epoch to epoch; 0 until it is heard. */
    /* The same, but only if it said so in this epoch. */
    bool is_heard, is_drained, is_seasoned;
    uint32_t level_with;

    /* For block_level.c. */
    bool pass_wanted;
    uint64_t settled_state, settled_until_ms, rest_until_ms;
};

/* Lasts for one epoch. */
struct share {
    struct block_members members; /* Starts with the key. */
    struct block_server *server;
    uint64_t since_ms;
    uint32_t level_with; /* A bit for each slot whose blocks this node has all had. */
    /* This node has had every block from the last time when some had only one copy: because the group had one
     * member, or because a member went without handing over. */
    bool is_seasoned;
    bool is_epoch_durable;
    struct share_slot slots[SLOT_COUNT];
};

struct block_shares;
/* `began` is told of each new share. */
struct block_shares *block_shares_new(struct block_server *server,
                                      void (*began)(void *context, struct share *share), void *context);
void block_shares_free(struct block_shares *shares);
/* Brings the set up to date with the node's groups, and from time to time with its strays. */
void block_shares_review(struct block_shares *shares);
/* NULL unless this node is a member or is known to have strays there. Any number is safe to ask for. The
 * result lasts until the next event. */
struct share *block_shares_get(struct block_shares *shares, uint64_t partition);
/* By partition, as of the last review. For looking only. */
GHashTable *block_shares_all(struct block_shares *shares);

static inline bool share_is_held(const struct share *share)
{
    return share->members.self < share->members.holders;
}

const struct block_summary *share_summary(const struct share *share);
/* SLOT_GUEST for a node that is not a member. */
unsigned share_slot_of(const struct share *share, uint64_t node);
bool share_is_in_reach(const struct share *share, unsigned slot);

Wire__BlockDigest share_describe(const struct share *share);
void share_learn(struct share *share, unsigned slot, uint64_t node, const Wire__BlockDigest *digest);
/* This node now has all that the slot's node had when it was heard. */
void share_note_level(struct share *share, unsigned slot);

/* What a holder has yet to fetch, as far as sizes tell. */
uint64_t share_outstanding_bytes(const struct share *share);
/* How many copies of the average block are in reach, in hundredths. */
uint64_t share_redundancy(const struct share *share);
bool share_may_remove(const struct share *share, uint64_t node);
