#include "table/block_share.h"

#include "table/block_frame.h"

/* A member that has not been heard in an epoch this old, and answers no probe, is absent. */
enum { ABSENT_AFTER_MS = 2000, FOUNDING_EPOCH = 1 };

struct block_shares {
    struct block_server *server;
    GHashTable *by_partition;
    void (*began)(void *context, struct share *share);
    void *context;
    uint64_t next_search_ms;
};

const struct block_summary *share_summary(const struct share *share)
{
    return block_index_summary(share->server->index, share->members.partition);
}

unsigned share_slot_of(const struct share *share, uint64_t node)
{
    for (unsigned slot = 0; slot < share->members.hint.count; slot++)
        if (share->members.hint.nodes[slot] == node)
            return slot;
    return SLOT_GUEST;
}

bool share_is_in_reach(const struct share *share, unsigned slot)
{
    return slot == share->members.self ||
           block_peer_standing(share->server->peers, share->slots[slot].node) != BLOCK_PEER_AVOIDED;
}

/* A bit for each member's slot. */
static uint32_t all_slots(const struct share *share)
{
    return (1U << share->members.hint.count) - 1;
}

static void set_seasoned(struct share *share, bool is_seasoned)
{
    if (share->is_seasoned != is_seasoned)
        block_index_set_seasoned(share->server->index, share->members.partition, is_seasoned);
    share->is_seasoned = is_seasoned;
}

/* ---- The set ---- */

struct epoch_sync {
    struct block_shares *shares;
    uint64_t partition, epoch;
    int rc;
};

static void sync_epoch(void *context)
{
    struct epoch_sync *sync = context;
    struct error error;
    sync->rc = store_sync(sync->shares->server->store, &error);
}

static void on_epoch_synced(void *context)
{
    g_autofree struct epoch_sync *sync = context;
    struct share *share = g_hash_table_lookup(sync->shares->by_partition, &sync->partition);
    if (sync->rc == 0 && share && share->members.hint.epoch == sync->epoch)
        share->is_epoch_durable = true;
}

static void take_up_role(struct block_shares *shares, struct share *share)
{
    const struct block_members *members = &share->members;
    share->level_with = 1U << members->self;
    share->is_seasoned = block_index_is_seasoned(shares->server->index, members->partition);
    if (members->hint.epoch == FOUNDING_EPOCH || members->hint.count == 1)
        set_seasoned(share, true);
    else if (members->staying == 1 && members->self != 0)
        set_seasoned(share, false);
    if (members->self >= members->staying) {
        struct epoch_sync *sync = g_new(struct epoch_sync, 1);
        *sync = (struct epoch_sync){shares, members->partition, members->hint.epoch, 0};
        host_offload(shares->server->host, HOST_LANE_WRITE, sync_epoch, on_epoch_synced, sync);
    }
}

/* Whether a member has gone whose blocks this node cannot vouch for, so that some may be down to one copy. */
static bool has_lost_copies(const struct share *before, const struct block_members *now)
{
    uint32_t remaining = 0;
    for (unsigned slot = 0; slot < now->hint.count; slot++)
        remaining |= 1U << share_slot_of(before, now->hint.nodes[slot]);
    bool is_level = true;
    for (unsigned slot = 0; slot < before->members.hint.count; slot++)
        if (remaining >> slot & 1 && share_is_in_reach(before, slot))
            is_level &= before->level_with >> slot & 1;
    for (unsigned slot = 0; slot < before->members.hint.count; slot++)
        if (!(remaining >> slot & 1) && !before->slots[slot].is_drained &&
            (slot < before->members.staying || !is_level))
            return true;
    return false;
}

static struct share *obtain(struct block_shares *shares, const struct block_members *members)
{
    struct share *share = g_hash_table_lookup(shares->by_partition, &members->partition);
    if (share && block_members_equal(&share->members, members))
        return share;
    struct share *before = share;
    if (before && has_lost_copies(before, members))
        set_seasoned(before, false);
    share = g_new0(struct share, 1);
    share->members = *members;
    share->server = shares->server;
    share->since_ms = host_now_ms(shares->server->host);
    for (unsigned slot = 0; slot < members->hint.count; slot++) {
        uint64_t node = share->slots[slot].node = members->hint.nodes[slot];
        share->slots[slot].incarnation = before ? before->slots[share_slot_of(before, node)].incarnation : 0;
    }
    g_hash_table_replace(shares->by_partition, &share->members.partition, share);
    if (members->self != BLOCK_NO_SLOT)
        take_up_role(shares, share);
    shares->began(shares->context, share);
    return share;
}

static bool has_part_in(struct block_shares *shares, uint64_t partition, struct block_members *members)
{
    return block_server_role(shares->server, partition, members) &&
           (members->self != BLOCK_NO_SLOT ||
            (g_hash_table_contains(shares->by_partition, &partition) &&
             block_index_summary(shares->server->index, partition)->blocks > 0));
}

struct share *block_shares_get(struct block_shares *shares, uint64_t partition)
{
    struct block_members members;
    return has_part_in(shares, partition, &members) ? obtain(shares, &members) : NULL;
}

/* Looks at the first block of each partition that this node has any of. */
static void search_for_strays(struct block_shares *shares)
{
    struct block_server *server = shares->server;
    struct block_name after = {0};
    struct block_entry entry;
    while (block_index_next(server->index, &after, &entry) == 0) {
        uint64_t partition = block_server_locate(server, &entry.name);
        struct block_members members;
        if (block_server_role(server, partition, &members))
            obtain(shares, &members);
        struct block_range whole_table = {.table = block_name_table(&entry.name)};
        after = block_range_last(partition != 0 ? block_range_of_partition(partition) : whole_table);
    }
}

static void notice_group(void *context, struct group *group)
{
    block_shares_get(context, group_partition(group));
}

void block_shares_review(struct block_shares *shares)
{
    struct block_server *server = shares->server;
    groups_each(server->groups, notice_group, shares);
    g_autoptr(GList) all = g_hash_table_get_values(shares->by_partition);
    for (GList *link = all; link; link = link->next) {
        uint64_t partition = ((struct share *)link->data)->members.partition;
        if (block_shares_get(shares, partition))
            continue;
        g_hash_table_remove(shares->by_partition, &partition);
        block_index_forget_partition(server->index, partition);
    }
    if (host_now_ms(server->host) >= shares->next_search_ms) {
        shares->next_search_ms = host_now_ms(server->host) + server->settings->anti_entropy_period_ms;
        search_for_strays(shares);
    }
}

GHashTable *block_shares_all(struct block_shares *shares)
{
    return shares->by_partition;
}

struct block_shares *block_shares_new(struct block_server *server,
                                      void (*began)(void *context, struct share *share), void *context)
{
    struct block_shares *shares = g_new(struct block_shares, 1);
    *shares = (struct block_shares){server, id_table_new(g_free), began, context, 0};
    return shares;
}

void block_shares_free(struct block_shares *shares)
{
    g_hash_table_destroy(shares->by_partition);
    g_free(shares);
}

/* ---- What members tell each other ---- */

static bool is_drained(const struct share *share)
{
    return share->is_epoch_durable && share_summary(share)->blocks == 0 &&
           block_disk_is_clear_of(share->server->disk, block_range_of_partition(share->members.partition));
}

/* One that is full or failing has fetched all that it can. */
static uint32_t own_level(const struct share *share)
{
    return space_admits(share->server->space, HALF_BLOCKS, block_frames_size(BLOCK_SIZE_MAX), false) &&
                   !space_failure(share->server->space)
               ? share->level_with
               : all_slots(share);
}

Wire__BlockDigest share_describe(const struct share *share)
{
    Wire__BlockDigest digest = WIRE__BLOCK_DIGEST__INIT;
    digest.partition = share->members.partition;
    digest.digest = share_summary(share)->digest;
    digest.bytes = share_summary(share)->bytes;
    if (share->members.self == BLOCK_NO_SLOT)
        return digest;
    digest.epoch = share->members.hint.epoch;
    digest.incarnation = share->server->incarnation;
    digest.level_with = own_level(share);
    digest.seasoned = share->is_seasoned;
    digest.drained = is_drained(share);
    return digest;
}

void share_note_level(struct share *share, unsigned slot)
{
    if (!share_is_held(share) || !share->slots[slot].is_heard)
        return;
    share->level_with |= 1U << slot;
    /* Until the other has heard this node, it may not know that this node has lost its copies. */
    bool inherits =
        share->slots[slot].is_seasoned && share->slots[slot].level_with >> share->members.self & 1;
    if (inherits || share->level_with == all_slots(share))
        set_seasoned(share, true);
}

void share_learn(struct share *share, unsigned slot, uint64_t node, const Wire__BlockDigest *digest)
{
    struct share_slot *known = &share->slots[slot];
    known->node = node;
    known->digest = digest->digest;
    known->bytes = digest->bytes;
    if (slot == SLOT_GUEST || digest->epoch != share->members.hint.epoch)
        return;
    if (known->incarnation != 0 && known->incarnation != digest->incarnation) {
        /* It has lost its copies, and is back in its old slot. */
        share->level_with = 1U << share->members.self;
        set_seasoned(share, false);
    }
    known->incarnation = digest->incarnation;
    known->is_heard = true;
    known->is_drained |= digest->drained != 0;
    known->is_seasoned = digest->seasoned != 0;
    known->level_with |= digest->level_with;
    if (digest->digest == 0 || digest->digest == share_summary(share)->digest)
        share_note_level(share, slot);
}

/* ---- What follows from that ---- */

static uint64_t most_bytes_in_reach(const struct share *share, uint64_t *sum)
{
    uint64_t most = *sum = share_summary(share)->bytes;
    for (unsigned slot = 0; slot < share->members.hint.count; slot++) {
        uint64_t bytes = share->slots[slot].bytes;
        if (bytes > 0 && share_is_in_reach(share, slot)) {
            most = MAX(most, bytes);
            *sum += bytes;
        }
    }
    return most;
}

uint64_t share_outstanding_bytes(const struct share *share)
{
    uint64_t sum = 0;
    return share_is_held(share) ? most_bytes_in_reach(share, &sum) - share_summary(share)->bytes : 0;
}

uint64_t share_redundancy(const struct share *share)
{
    uint64_t sum = 0;
    uint64_t most = most_bytes_in_reach(share, &sum);
    return most > 0 ? sum * 100 / most : 0;
}

/* Whether the members that are present have every block, and have made all the copies that they can. */
static bool can_do_without_the_absent(const struct share *share)
{
    const struct block_members *members = &share->members;
    uint32_t present = 0;
    uint32_t level_with = share_is_held(share) ? own_level(share) : all_slots(share);
    unsigned absent = 0;
    bool is_seasoned = share->is_seasoned;
    for (unsigned slot = 0; slot < members->hint.count; slot++) {
        const struct share_slot *known = &share->slots[slot];
        if (slot == members->self || known->is_drained)
            continue;
        if (!share_is_in_reach(share, slot)) {
            absent++;
            continue;
        }
        if (!known->is_heard)
            return false; /* It may still take writes of an older epoch. */
        present |= 1U << slot;
        is_seasoned |= known->is_seasoned;
        if (slot < members->holders)
            level_with &= known->level_with;
    }
    present |= 1U << members->self;
    /* A full group can promote nobody until a voter goes, and waiting would in the end cost it its majority.
     */
    unsigned too_many =
        members->hint.count == GROUP_VOTERS_MAX ? members->holders / 2 + 1 : block_write_quorum(members);
    return absent < too_many && is_seasoned && (present & ~level_with) == 0;
}

bool share_may_remove(const struct share *share, uint64_t node)
{
    unsigned slot = share_slot_of(share, node);
    if (slot == SLOT_GUEST || slot < share->members.staying || share->members.self == BLOCK_NO_SLOT)
        return false;
    if (share->slots[slot].is_drained)
        return true;
    return host_now_ms(share->server->host) - share->since_ms >= ABSENT_AFTER_MS &&
           !share_is_in_reach(share, slot) && can_do_without_the_absent(share);
}
