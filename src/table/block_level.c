/* Anti-entropy: decides when to compare digests, and what to do about a difference.
 *
 * Each node swaps one message with each of its mates, the nodes that share a group of blocks with it, and
 * the message has a digest for every such group. A holder then pulls from a member whose digest differs from
 * its own, and a spare that has blocks sheds them. Some differences last, as when a holder is full, so a pass
 * that found nothing to do is not repeated while the digests stay the same. */
#include "table/block_frame.h"
#include "table/block_server_i.h"

enum {
    TICK_MS = 500,
    PERIOD_MS = 5000,
    SOON_MS = 1000,
    SWAP_TIMEOUT_MS = 2000,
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

/* Another member of a partition. This node's own slot stands for shedding. */
struct slot {
    uint64_t digest;
    bool pass_wanted;
    uint64_t settled_state, settled_until_ms, rest_until_ms;
};

struct share {
    struct block_members members; /* Starts with the key. */
    uint64_t seen_in_tick;
    struct slot slots[GROUP_MEMBERS_MAX];
};

struct pass {
    uint64_t partition, epoch;
    unsigned slot;
    uint64_t state;
};

struct block_leveller {
    struct block_server *server;
    GHashTable *mates, *shares;
    struct timer tick;
    uint64_t ticks;
    GQueue wanted; /* Of struct pass. */
    /* The pass under way is one of these. */
    struct pass pass;
    struct block_pull *pull;
    struct block_shedding *shedding;
};

static bool find_slot(const struct block_members *members, uint64_t node, unsigned *slot)
{
    for (*slot = 0; *slot < members->hint.count; (*slot)++)
        if (members->hint.nodes[*slot] == node)
            return true;
    return false;
}

static uint64_t own_digest(struct block_leveller *leveller, const struct share *share)
{
    return block_index_summary(leveller->server->index, share->members.partition)->digest;
}

/* ---- Mates and shares ---- */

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
        if (slot != members->self)
            swap_within(leveller, members->hint.nodes[slot], delay_ms);
}

void block_leveller_nudge(struct block_leveller *leveller, const struct block_members *members)
{
    swap_with_all(leveller, members, SOON_MS);
}

/* NULL unless this node is a member. What was known under another membership is forgotten. */
static struct share *get_share(struct block_leveller *leveller, uint64_t partition)
{
    struct block_members members;
    if (!block_server_members(leveller->server, partition, &members))
        return NULL;
    struct share *share = g_hash_table_lookup(leveller->shares, &partition);
    if (!share || share->members.hint.epoch != members.hint.epoch ||
        share->members.holders != members.holders) {
        share = g_new0(struct share, 1);
        share->members = members;
        g_hash_table_replace(leveller->shares, &share->members.partition, share);
        swap_with_all(leveller, &members, 0);
    }
    share->seen_in_tick = leveller->ticks;
    return share;
}

/* ---- Passes ---- */

/* Changes whenever a pass for that slot could end differently. */
static uint64_t state_of(struct block_leveller *leveller, const struct share *share, unsigned slot)
{
    uint64_t state = own_digest(leveller, share);
    bool sheds = slot == share->members.self;
    for (unsigned other = 0; other < share->members.hint.count; other++)
        if (sheds ? other < share->members.holders : other == slot)
            state = slice_checksum(slice_of(&share->slots[other].digest, sizeof(uint64_t)), state);
    return state;
}

static bool is_in_reach(struct block_leveller *leveller, const struct share *share, unsigned slot)
{
    return block_peer_standing(leveller->server->peers, share->members.hint.nodes[slot]) !=
           BLOCK_PEER_AVOIDED;
}

static bool is_worth_a_pass(struct block_leveller *leveller, const struct share *share, unsigned slot)
{
    const struct slot *known = &share->slots[slot];
    uint64_t now_ms = host_now_ms(leveller->server->host);
    if (now_ms < known->rest_until_ms ||
        (now_ms < known->settled_until_ms && known->settled_state == state_of(leveller, share, slot)))
        return false;
    if (slot != share->members.self)
        return known->digest != 0 && known->digest != own_digest(leveller, share) &&
               is_in_reach(leveller, share, slot) &&
               space_admits(leveller->server->space, HALF_BLOCKS, BLOCK_FRAME_SIZE, false);
    for (unsigned holder = 0; holder < share->members.holders; holder++)
        if (!is_in_reach(leveller, share, holder))
            return false;
    return own_digest(leveller, share) != 0;
}

static struct share *share_of_pass(struct block_leveller *leveller, const struct pass *pass)
{
    struct share *share = get_share(leveller, pass->partition);
    return share && share->members.hint.epoch == pass->epoch ? share : NULL;
}

static void start_next_pass(struct block_leveller *leveller)
{
    while (!leveller->pull && !leveller->shedding && leveller->wanted.head) {
        g_autofree struct pass *pass = g_queue_pop_head(&leveller->wanted);
        struct share *share = share_of_pass(leveller, pass);
        if (!share)
            continue;
        const struct block_members *members = &share->members;
        share->slots[pass->slot].pass_wanted = false;
        bool sheds = pass->slot == members->self;
        if (sheds != (members->self >= members->holders) || !is_worth_a_pass(leveller, share, pass->slot))
            continue;
        leveller->pass = *pass;
        leveller->pass.state = state_of(leveller, share, pass->slot);
        if (sheds)
            leveller->shedding = block_shedding_start(leveller->server, members);
        else
            leveller->pull =
                block_pull_start(leveller->server, pass->partition, members->hint.nodes[pass->slot]);
    }
}

void block_leveller_end_pass(struct block_leveller *leveller, struct block_pass_result result)
{
    g_clear_pointer(&leveller->pull, block_pull_free);
    g_clear_pointer(&leveller->shedding, block_shedding_free);
    struct share *share = share_of_pass(leveller, &leveller->pass);
    if (share) {
        struct slot *slot = &share->slots[leveller->pass.slot];
        uint64_t now_ms = host_now_ms(leveller->server->host);
        slot->settled_state = leveller->pass.state;
        slot->settled_until_ms = result.end == BLOCK_PASS_SETTLED ? now_ms + SETTLED_FOR_MS : 0;
        if (result.blocks_moved == 0)
            slot->rest_until_ms = now_ms + (uint64_t)result.requests * REST_MS_PER_REQUEST;
        /* After a fetch, a spare may be able to shed. */
        if (result.blocks_moved > 0 || result.end == BLOCK_PASS_AGAIN_SOON)
            swap_with_all(leveller, &share->members, SOON_MS);
    }
    start_next_pass(leveller);
}

/* ---- Swapping digests ---- */

static void learn_digests(struct block_leveller *leveller, const struct message *message)
{
    const Wire__BlockDigests *body = message->body;
    for (size_t i = 0; i < body->n_partitions; i++) {
        struct share *share = get_share(leveller, body->partitions[i]->partition);
        unsigned slot;
        if (!share || !find_slot(&share->members, message->from, &slot) || slot == share->members.self)
            continue;
        share->slots[slot].digest = body->partitions[i]->digest;
        if (share->members.self >= share->members.holders)
            slot = share->members.self;
        if (share->slots[slot].pass_wanted)
            continue;
        share->slots[slot].pass_wanted = true;
        struct pass pass = {share->members.partition, share->members.hint.epoch, slot, 0};
        g_queue_push_tail(&leveller->wanted, g_memdup2(&pass, sizeof pass));
    }
    start_next_pass(leveller);
}

/* The message points into the array that is returned. */
static GPtrArray *describe_shares(struct block_leveller *leveller, uint64_t node, Wire__BlockDigests *body)
{
    GPtrArray *digests = g_ptr_array_new_with_free_func(g_free);
    GHashTableIter shares;
    g_hash_table_iter_init(&shares, leveller->shares);
    for (gpointer value; g_hash_table_iter_next(&shares, NULL, &value);) {
        const struct share *share = value;
        unsigned slot;
        if (!find_slot(&share->members, node, &slot))
            continue;
        Wire__BlockDigest digest = WIRE__BLOCK_DIGEST__INIT;
        digest.partition = share->members.partition;
        digest.digest = own_digest(leveller, share);
        g_ptr_array_add(digests, g_memdup2(&digest, sizeof digest));
    }
    wire__block_digests__init(body);
    body->n_partitions = digests->len;
    body->partitions = (Wire__BlockDigest **)digests->pdata;
    return digests;
}

void block_handle_digests(void *context, struct message *message)
{
    struct block_server *server = context;
    learn_digests(server->leveller, message);
    Wire__BlockDigests reply;
    g_autoptr(GPtrArray) parts = describe_shares(server->leveller, message->from, &reply);
    host_reply(server->host, message, &reply, NULL);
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
    struct block_leveller *leveller = context;
    struct mate *mate = value;
    uint64_t now_ms = host_now_ms(leveller->server->host);
    if (mate->ask.is_open || now_ms < mate->due_ms)
        return false;
    Wire__BlockDigests body;
    g_autoptr(GPtrArray) parts = describe_shares(leveller, mate->node, &body);
    if (parts->len == 0)
        return true;
    mate->due_ms = now_ms + PERIOD_MS;
    mate->ask = (struct block_ask){.done = on_swapped, .context = mate};
    block_ask_send(leveller->server->peers, &mate->ask,
                   &(struct request){.to = mate->node,
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_DIGESTS,
                                     .body = &body,
                                     .reply_type = &wire__block_digests__descriptor,
                                     .timeout_ms = SWAP_TIMEOUT_MS});
    return false;
}

static void notice_group(void *context, struct group *group)
{
    get_share(context, group_partition(group));
}

static gboolean has_vanished(gpointer key G_GNUC_UNUSED, gpointer share, gpointer leveller)
{
    return ((struct share *)share)->seen_in_tick != ((struct block_leveller *)leveller)->ticks;
}

static void tick(void *context)
{
    struct block_leveller *leveller = context;
    leveller->ticks++;
    groups_each(leveller->server->groups, notice_group, leveller);
    g_hash_table_foreach_remove(leveller->shares, has_vanished, leveller);
    g_hash_table_foreach_remove(leveller->mates, swap_if_due, leveller);
    timer_start(leveller->server->host, &leveller->tick, TICK_MS, tick, leveller);
}

struct block_leveller *block_leveller_new(struct block_server *server)
{
    struct block_leveller *leveller = g_new0(struct block_leveller, 1);
    leveller->server = server;
    leveller->mates = id_table_new(free_mate);
    leveller->shares = id_table_new(g_free);
    timer_start(server->host, &leveller->tick, 0, tick, leveller);
    return leveller;
}

void block_leveller_free(struct block_leveller *leveller)
{
    timer_stop(leveller->server->host, &leveller->tick);
    g_clear_pointer(&leveller->pull, block_pull_free);
    g_clear_pointer(&leveller->shedding, block_shedding_free);
    g_queue_clear_full(&leveller->wanted, g_free);
    g_hash_table_destroy(leveller->mates);
    g_hash_table_destroy(leveller->shares);
    g_free(leveller);
}
