/* Anti-entropy: decides when to compare digests, and what to do about a difference.
 *
 * Each node swaps one message with each of its mates, the nodes that share a group of blocks with it, and
 * the message has a digest for every such group. A holder then pulls from a node whose digest differs from
 * its own, and any other node that has blocks sheds them. The partition with the fewest copies goes first.
 * Some differences last, as when a holder is full, so a pass that found nothing to do is not repeated while
 * the digests stay the same. */
#include "table/block_frame.h"
#include "table/block_share.h"

enum {
    TICK_MS = 500,
    SOON_MS = 1000,
    CHOICE_MS = 50, /* For the other mates' digests to arrive, before the most urgent pass is chosen. */
    SWAP_TIMEOUT_MS = 2000,
    ARRIVED_AFTER_MS = 4000,
    SETTLED_FOR_MS = 5 * 60 * 1000,
    /* After a pass that moved nothing, which bounds the share of time spent on a large, lasting difference.
     */
    REST_MS_PER_REQUEST = 20,
};

struct mate {
    uint64_t node;
    struct block_leveller *leveller;
    uint64_t due_ms;
    struct block_ask ask;
};

struct pass {
    uint64_t partition, epoch;
    unsigned slot;
    uint64_t state;
    bool was_heard; /* The slot, in this epoch, before the pass began. */
    bool is_late;   /* Nothing that an earlier epoch wrote was still on its way when it began. */
};

struct block_leveller {
    struct block_server *server;
    GHashTable *mates;
    struct timer tick, choice;
    GQueue wanted; /* Of struct pass. */
    /* The pass under way is one of these. */
    struct pass pass;
    struct block_pull *pull;
    struct block_shedding *shedding;
};

/* ---- Mates ---- */

static void free_mate(gpointer context)
{
    block_ask_cancel(&((struct mate *)context)->ask);
    g_free(context);
}

static void swap_within(struct block_leveller *leveller, uint64_t node, uint64_t delay_ms)
{
    uint64_t due_ms = host_now_ms(leveller->server->host) + delay_ms;
    struct mate *mate = g_hash_table_lookup(leveller->mates, &node);
    if (!mate) {
        mate = g_new(struct mate, 1);
        *mate = (struct mate){.node = node, .leveller = leveller, .due_ms = due_ms};
        g_hash_table_insert(leveller->mates, &mate->node, mate);
    }
    mate->due_ms = MIN(mate->due_ms, due_ms);
}

static void swap_with_all(struct block_leveller *leveller, const struct block_members *members,
                          uint64_t delay_ms)
{
    for (unsigned slot = 0; slot < members->hint.count; slot++)
        if (members->hint.nodes[slot] != host_id(leveller->server->host))
            swap_within(leveller, members->hint.nodes[slot], delay_ms);
}

void block_leveller_nudge(struct block_leveller *leveller, const struct block_members *members)
{
    swap_with_all(leveller, members, SOON_MS);
}

static void on_share_begun(void *context, struct share *share)
{
    swap_with_all(context, &share->members, 0);
}

/* ---- Passes ---- */

/* Changes whenever a pass for that slot could end differently. */
static uint64_t state_of(const struct share *share, unsigned slot)
{
    uint64_t state = share_summary(share)->digest + share->slots[slot].is_heard;
    for (unsigned other = 0; other < SLOT_COUNT; other++)
        if (slot == SLOT_SHEDDING ? other < share->members.holders : other == slot)
            state = slice_checksum(slice_of(&share->slots[other].digest, sizeof(uint64_t)), state);
    return state;
}

static bool is_worth_a_pass(const struct share *share, unsigned slot)
{
    const struct share_slot *known = &share->slots[slot];
    uint64_t now_ms = host_now_ms(share->server->host);
    uint64_t own_digest = share_summary(share)->digest;
    if ((slot == SLOT_SHEDDING) == share_is_held(share) || now_ms < known->rest_until_ms ||
        (now_ms < known->settled_until_ms && known->settled_state == state_of(share, slot)))
        return false;
    if (slot != SLOT_SHEDDING)
        return known->digest != 0 && known->digest != own_digest && share_is_in_reach(share, slot) &&
               space_admits(share->server->space, HALF_BLOCKS, BLOCK_FRAME_SIZE, false) &&
               !space_is_resting(share->server->space);
    for (unsigned holder = 0; holder < share->members.holders; holder++)
        if (!share_is_in_reach(share, holder))
            return false;
    return own_digest != 0 && share->members.holders > 0;
}

static void want_pass(struct block_leveller *leveller, struct share *share, unsigned slot)
{
    if (share->slots[slot].pass_wanted || !is_worth_a_pass(share, slot))
        return;
    share->slots[slot].pass_wanted = true;
    struct pass pass = {
        .partition = share->members.partition, .epoch = share->members.hint.epoch, .slot = slot};
    g_queue_push_tail(&leveller->wanted, g_memdup2(&pass, sizeof pass));
}

static struct share *share_of_pass(struct block_leveller *leveller, const struct pass *pass)
{
    struct share *share = block_shares_get(leveller->server->shares, pass->partition);
    return share && share->members.hint.epoch == pass->epoch ? share : NULL;
}

/* Sheddings come first, as they are quick and make room. */
static struct pass *take_most_urgent(struct block_leveller *leveller)
{
    GList *best = leveller->wanted.head;
    uint64_t least = UINT64_MAX;
    for (GList *link = best; link && least > 0; link = link->next) {
        const struct pass *pass = link->data;
        const struct share *share = share_of_pass(leveller, pass);
        uint64_t redundancy = share && pass->slot != SLOT_SHEDDING ? share_redundancy(share) : 0;
        if (redundancy < least) {
            least = redundancy;
            best = link;
        }
    }
    struct pass *pass = best->data;
    g_queue_delete_link(&leveller->wanted, best);
    return pass;
}

static void start_next_pass(void *context)
{
    struct block_leveller *leveller = context;
    while (!leveller->pull && !leveller->shedding && leveller->wanted.head) {
        g_autofree struct pass *pass = take_most_urgent(leveller);
        struct share *share = share_of_pass(leveller, pass);
        if (!share)
            continue;
        struct share_slot *slot = &share->slots[pass->slot];
        slot->pass_wanted = false;
        if (!is_worth_a_pass(share, pass->slot))
            continue;
        leveller->pass = *pass;
        leveller->pass.state = state_of(share, pass->slot);
        leveller->pass.was_heard = slot->is_heard;
        leveller->pass.is_late = host_now_ms(leveller->server->host) - share->since_ms >= ARRIVED_AFTER_MS;
        if (pass->slot == SLOT_SHEDDING)
            leveller->shedding = block_shedding_start(leveller->server, &share->members);
        else
            leveller->pull = block_pull_start(leveller->server, pass->partition, slot->node);
    }
}

void block_leveller_end_pass(struct block_leveller *leveller, struct block_pass_result result)
{
    g_clear_pointer(&leveller->pull, block_pull_free);
    g_clear_pointer(&leveller->shedding, block_shedding_free);
    struct share *share = share_of_pass(leveller, &leveller->pass);
    if (share) {
        struct share_slot *slot = &share->slots[leveller->pass.slot];
        uint64_t now_ms = host_now_ms(leveller->server->host);
        slot->settled_state = leveller->pass.state;
        /* What was shed may come back by a late copy, and the digests be as they were. */
        bool is_settled = result.end == BLOCK_PASS_SETTLED && result.blocks_moved == 0;
        slot->settled_until_ms = is_settled ? now_ms + SETTLED_FOR_MS : 0;
        if (result.blocks_moved == 0)
            slot->rest_until_ms = now_ms + (uint64_t)result.requests * REST_MS_PER_REQUEST;
        if (leveller->pass.was_heard && !result.fell_short &&
            (result.end == BLOCK_PASS_SETTLED || leveller->pass.is_late))
            share_note_level(share, leveller->pass.slot);
        /* After a fetch a spare may be able to shed, and after that a leaver may be drained. */
        if (result.blocks_moved > 0 || result.end == BLOCK_PASS_AGAIN_SOON)
            swap_with_all(leveller, &share->members, result.end == BLOCK_PASS_SETTLED ? 0 : SOON_MS);
    }
    start_next_pass(leveller);
}

/* ---- Swapping digests ---- */

static void learn_digests(struct block_leveller *leveller, const struct message *message)
{
    struct block_server *server = leveller->server;
    const Wire__BlockDigests *body = message->body;
    for (size_t i = 0; i < body->n_hints; i++)
        group_map_learn_wire(server->map, body->hints[i]);
    for (size_t i = 0; i < body->n_partitions && message->from != host_id(server->host); i++) {
        struct share *share = block_shares_get(server->shares, body->partitions[i]->partition);
        if (!share)
            continue;
        unsigned slot = share_slot_of(share, message->from);
        share_learn(share, slot, message->from, body->partitions[i]);
        want_pass(leveller, share, share_is_held(share) ? slot : SLOT_SHEDDING);
    }
    if (leveller->wanted.head && !timer_is_running(&leveller->choice))
        timer_start(server->host, &leveller->choice, CHOICE_MS, start_next_pass, leveller);
}

/* Owns what a BlockDigests points to. */
struct digests {
    Wire__BlockDigests body;
    GPtrArray *partitions, *hints;
};

static void digests_add_share(struct digests *digests, const struct share *share)
{
    Wire__BlockDigest digest = share_describe(share);
    g_ptr_array_add(digests->partitions, g_memdup2(&digest, sizeof digest));
    digests->body.n_partitions = digests->partitions->len;
    digests->body.partitions = (Wire__BlockDigest **)digests->partitions->pdata;
}

static void digests_add_hint(struct digests *digests, struct group_map *map, uint64_t partition)
{
    struct owned_hint {
        Wire__GroupHint wire;
        struct group_hint hint;
    } *owned = g_new(struct owned_hint, 1);
    owned->hint = *group_map_get(map, partition);
    owned->wire = group_hint_to_wire(partition, &owned->hint);
    g_ptr_array_add(digests->hints, owned);
    digests->body.n_hints = digests->hints->len;
    digests->body.hints = (Wire__GroupHint **)digests->hints->pdata;
}

/* Describes the shares that the node is a member of. */
static void digests_init(struct digests *digests, struct block_server *server, uint64_t node)
{
    *digests = (struct digests){WIRE__BLOCK_DIGESTS__INIT, g_ptr_array_new_with_free_func(g_free),
                                g_ptr_array_new_with_free_func(g_free)};
    GHashTableIter shares;
    g_hash_table_iter_init(&shares, block_shares_all(server->shares));
    for (gpointer share; g_hash_table_iter_next(&shares, NULL, &share);)
        if (share_slot_of(share, node) != SLOT_GUEST)
            digests_add_share(digests, share);
}

static void digests_fini(struct digests *digests)
{
    g_ptr_array_unref(digests->partitions);
    g_ptr_array_unref(digests->hints);
}

void block_handle_digests(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockDigests *body = message->body;
    learn_digests(server->leveller, message);
    struct digests reply;
    digests_init(&reply, server, message->from);
    for (size_t i = 0; i < body->n_partitions; i++) {
        const struct share *share = block_shares_get(server->shares, body->partitions[i]->partition);
        bool is_guest = share && share_slot_of(share, message->from) == SLOT_GUEST;
        if (is_guest)
            digests_add_share(&reply, share);
        if (is_guest || body->partitions[i]->epoch == 0)
            digests_add_hint(&reply, server->map, body->partitions[i]->partition);
    }
    host_reply(server->host, message, &reply.body, NULL);
    digests_fini(&reply);
    message_free(message);
}

static void on_swapped(void *context, struct message *reply)
{
    struct mate *mate = context;
    if (!reply) {
        swap_within(mate->leveller, mate->node, SOON_MS);
        return;
    }
    learn_digests(mate->leveller, reply);
    message_free(reply);
}

/* Returns whether the node is a mate no more. */
static gboolean swap_if_due(gpointer key G_GNUC_UNUSED, gpointer value, gpointer context)
{
    struct block_server *server = context;
    struct mate *mate = value;
    uint64_t now_ms = host_now_ms(server->host);
    uint64_t period_ms = server->settings->anti_entropy_period_ms;
    mate->due_ms = MIN(mate->due_ms, now_ms + period_ms);
    if (mate->ask.is_open || now_ms < mate->due_ms)
        return false;
    struct digests digests;
    digests_init(&digests, server, mate->node);
    bool is_mate = digests.body.n_partitions > 0;
    if (is_mate) {
        mate->due_ms = now_ms + period_ms;
        mate->ask = (struct block_ask){.done = on_swapped, .context = mate};
        block_ask_send(server->peers, &mate->ask,
                       &(struct request){.to = mate->node,
                                         .kind = WIRE__BLOCK_KIND__BLOCK_KIND_DIGESTS,
                                         .body = &digests.body,
                                         .reply_type = &wire__block_digests__descriptor,
                                         .timeout_ms = SWAP_TIMEOUT_MS});
    }
    digests_fini(&digests);
    return !is_mate;
}

static void hurry_if_moving(gpointer key G_GNUC_UNUSED, gpointer value, gpointer leveller)
{
    const struct block_members *members = &((struct share *)value)->members;
    if (members->staying < members->hint.count || members->self == BLOCK_NO_SLOT)
        swap_with_all(leveller, members, SOON_MS - TICK_MS);
}

static void tick(void *context)
{
    struct block_leveller *leveller = context;
    struct block_server *server = leveller->server;
    block_shares_review(server->shares);
    if (leveller->pull) {
        const struct share *share = block_shares_get(server->shares, leveller->pass.partition);
        if (!share || !share_is_held(share))
            block_leveller_end_pass(leveller,
                                    (struct block_pass_result){BLOCK_PASS_AGAIN, .fell_short = true});
    }
    g_hash_table_foreach(block_shares_all(server->shares), hurry_if_moving, leveller);
    g_hash_table_foreach_remove(leveller->mates, swap_if_due, server);
    timer_start(server->host, &leveller->tick, TICK_MS, tick, leveller);
}

struct block_leveller *block_leveller_new(struct block_server *server)
{
    struct block_leveller *leveller = g_new0(struct block_leveller, 1);
    leveller->server = server;
    leveller->mates = id_table_new(free_mate);
    server->shares = block_shares_new(server, on_share_begun, leveller);
    timer_start(server->host, &leveller->tick, 0, tick, leveller);
    return leveller;
}

void block_leveller_free(struct block_leveller *leveller)
{
    timer_stop(leveller->server->host, &leveller->tick);
    timer_stop(leveller->server->host, &leveller->choice);
    g_clear_pointer(&leveller->pull, block_pull_free);
    g_clear_pointer(&leveller->shedding, block_shedding_free);
    g_queue_clear_full(&leveller->wanted, g_free);
    g_hash_table_destroy(leveller->mates);
    block_shares_free(leveller->server->shares);
    g_free(leveller);
}
