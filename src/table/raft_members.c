/* Who is in a group, and how a member finds out that it no longer is. */
#include "table/catch_up.h"

#include <assert.h>
#include <stdlib.h>

#include "base/protobuf.h"

const struct seat *membership_find(const struct membership *membership, struct member member)
{
    for (unsigned i = 0; i < membership->count; i++)
        if (member_equal(membership->seats[i].member, member))
            return &membership->seats[i];
    return NULL;
}

bool membership_has_voter(const struct membership *membership, struct member member)
{
    const struct seat *seat = membership_find(membership, member);
    return seat && seat->votes;
}

unsigned membership_quorum(const struct membership *membership)
{
    return membership->voters / 2 + 1;
}

static int compare_seats(const void *a, const void *b)
{
    const struct seat *left = a;
    const struct seat *right = b;
    if (left->votes != right->votes)
        return left->votes ? -1 : 1;
    if (left->votes && left->slot != right->slot)
        return left->slot < right->slot ? -1 : 1;
    return raft_compare_ids(&left->member.node, &right->member.node, NULL);
}

void membership_arrange(struct membership *membership)
{
    qsort(membership->seats, membership->count, sizeof *membership->seats, compare_seats);
    membership->voters = 0;
    for (unsigned i = 0; i < membership->count; i++)
        membership->voters += membership->seats[i].votes;
}

GBytes *membership_pack(const struct membership *membership)
{
    Wire__GroupSeat seats[GROUP_MEMBERS_MAX];
    Wire__GroupSeat *pointers[GROUP_MEMBERS_MAX];
    for (unsigned i = 0; i < membership->count; i++) {
        const struct seat *seat = &membership->seats[i];
        wire__group_seat__init(&seats[i]);
        seats[i].node = seat->member.node;
        seats[i].incarnation = seat->member.incarnation;
        seats[i].votes = seat->votes;
        seats[i].slot = seat->slot;
        pointers[i] = &seats[i];
    }
    Wire__GroupMembership wire = WIRE__GROUP_MEMBERSHIP__INIT;
    wire.index = membership->index;
    wire.n_seats = membership->count;
    wire.seats = pointers;
    return protobuf_pack(&wire);
}

static bool membership_from_wire(const Wire__GroupMembership *wire, struct membership *membership)
{
    if (!wire || wire->index == 0 || wire->n_seats > GROUP_MEMBERS_MAX)
        return false;
    *membership = (struct membership){.index = wire->index, .count = (unsigned)wire->n_seats};
    for (unsigned i = 0; i < membership->count; i++) {
        const Wire__GroupSeat *seat = wire->seats[i];
        if (seat->node == 0 || seat->slot >= GROUP_MEMBERS_MAX)
            return false;
        for (unsigned j = 0; j < i; j++)
            if (wire->seats[j]->node == seat->node)
                return false;
        membership->seats[i] = (struct seat){{seat->node, seat->incarnation}, seat->votes, seat->slot};
    }
    membership_arrange(membership);
    return membership->voters > 0 && membership->voters <= GROUP_VOTERS_MAX;
}

bool membership_unpack(struct slice bytes, struct membership *membership)
{
    Wire__GroupMembership *wire = protobuf_unpack(&wire__group_membership__descriptor, bytes);
    bool valid = membership_from_wire(wire, membership);
    protobuf_free(wire);
    return valid;
}

bool raft_is_sole_voter(const struct group *group)
{
    return group->latest.voters == 1 && membership_has_voter(&group->latest, raft_self(group));
}

/* The membership in force at an index from the applied one on. */
static void membership_at(const struct group *group, uint64_t index, struct membership *membership)
{
    for (; index > group->applied; index--) {
        const struct entry *entry = raft_log_at(&group->log, index);
        if (entry->kind == ENTRY_MEMBERSHIP) {
            bool valid = membership_unpack(slice_of_bytes(entry->content), membership);
            assert(valid); /* It was checked on its way into the log. */
            return;
        }
    }
    *membership = group->settled;
}

void raft_review_membership(struct group *group)
{
    membership_at(group, raft_log_last(&group->log).index, &group->latest);
    if (group->role == ROLE_LEADER)
        raft_review_others(group);
}

/* ---- Leaving ---- */

void raft_dismiss(struct group *group, struct member member)
{
    uint64_t index = MAX(group->applied, group->settled.index);
    if (group->settled.index > 0 && !membership_find(&group->settled, member) &&
        !membership_find(&group->latest, member))
        raft_send_notice(group->groups, group->partition, member, WIRE__GROUP_KIND__GROUP_KIND_DISMISSAL,
                         (struct position){index, raft_log_term(&group->log, index)});
}

static void inquire_of(struct group *group, GHashTable *asked, const uint64_t *node)
{
    if (*node != 0 && *node != raft_self(group).node && g_hash_table_add(asked, (gpointer)node))
        raft_send_notice(group->groups, group->partition, (struct member){.node = *node},
                         WIRE__GROUP_KIND__GROUP_KIND_INQUIRY, (struct position){0});
}

/* The members that this one remembers may all have left too, so it asks whoever else it has heard of. */
void raft_inquire(struct group *group)
{
    g_autoptr(GHashTable) asked = id_table_new(NULL);
    const struct group_hint *hint = group_map_get(group->groups->options.map, group->partition);
    for (unsigned i = 0; i < group->latest.count; i++)
        inquire_of(group, asked, &group->latest.seats[i].member.node);
    for (unsigned i = 0; i < group->plan_count; i++)
        inquire_of(group, asked, &group->plan[i].node);
    for (unsigned i = 0; i < hint->count; i++)
        inquire_of(group, asked, &hint->nodes[i]);
    inquire_of(group, asked, &hint->home);
}

void raft_on_inquiry(void *context, struct message *message)
{
    const Wire__GroupNotice *notice = message->body;
    if (raft_heeds(context, message->from, notice->header)) {
        struct member sender = {message->from, notice->header->from_incarnation};
        struct group *group = groups_find(context, notice->header->partition);
        /* One that is out of touch itself might dismiss a newcomer, which is safe but wastes its catch-up. */
        if (!group)
            raft_redirect(context, notice->header->partition, sender);
        else if (group->is_home || group->following.leader.node != 0)
            raft_dismiss(group, sender);
    }
    message_free(message);
}

/* A learner is promoted only once it holds the entry that added it. So a member without such an entry above
 * the dismissal's index has not been counted on since, however late the dismissal comes. */
static bool was_added_after(const struct group *group, struct position committed)
{
    /* What follows an entry that lost to the committed one can never count. */
    if (committed.index > group->commit && !raft_log_holds(&group->log, committed))
        return false;
    struct membership membership = group->latest;
    while (membership.index > committed.index) {
        if (membership_find(&membership, raft_self(group)))
            return true;
        if (membership.index <= group->applied)
            break;
        membership_at(group, membership.index - 1, &membership);
    }
    return false;
}

static void erase(struct group *group)
{
    raft_step_down(group, group->term);
    timer_stop(group->groups->host, &group->election.timer);
    struct position last = raft_log_last(&group->log);
    if (position_is_before(group->erased, last))
        group->erased = last;
    raft_drop_log(group);
    group->plan_count = 0;
    group->whole = true;
    group->remnant = (struct position){0};
    raft_delete_records(group);
    raft_save_vote(group);
    raft_write(group->groups);
}

void raft_on_dismissal(void *context, struct message *message)
{
    const Wire__GroupNotice *notice = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, notice->header, false, &sender);
    if (group && !raft_is_empty(group) && notice->index > 0 &&
        generation_of(notice->index_term) >= generation_of(group->term) &&
        !was_added_after(group, (struct position){notice->index, notice->index_term}))
        erase(group);
    message_free(message);
}
