/* How a leader moves its group towards the plan, one change at a time, and hands over. */
#include "table/raft.h"

enum {
    NOT_PLANNED = GROUP_MEMBERS_MAX,
    LEAVING_SLOT = GROUP_VOTERS_MAX,
    /* The plan's first member must have been level for this long before it is made home. */
    STEADY_LEASES = 3,
};

static unsigned planned_voters(const struct group *group)
{
    return MIN(group->plan_count, GROUP_VOTERS_MAX);
}

static unsigned place_in_plan(const struct group *group, struct member member)
{
    for (unsigned i = 0; i < group->plan_count; i++)
        if (member_equal(group->plan[i], member))
            return i;
    return NOT_PLANNED;
}

static bool should_vote(const struct group *group, struct member member)
{
    return place_in_plan(group, member) < planned_voters(group);
}

/* Which members keep a block depends on their slots. */
static bool keeps_blocks(const struct group *group)
{
    return partition_half(group->partition) == HALF_BLOCKS;
}

unsigned group_staying_count(const struct group *group)
{
    unsigned count = 0;
    while (count < group->settled.voters && group->settled.seats[count].slot != LEAVING_SLOT)
        count++;
    return count;
}

bool raft_is_as_planned(const struct group *group)
{
    const struct membership *settled = &group->settled;
    for (unsigned i = 0; i < settled->voters; i++)
        if (keeps_blocks(group) ? place_in_plan(group, settled->seats[i].member) != i
                                : !should_vote(group, settled->seats[i].member))
            return false;
    return settled->voters == planned_voters(group);
}

static bool is_present(const struct group *group, struct member member)
{
    const struct progress *progress = raft_progress_of(group, member);
    return !progress || (raft_answers(group, progress) && !progress->needs_catch_up && !progress->source);
}

static bool has_caught_up(const struct group *group, struct member member)
{
    const struct progress *progress = raft_progress_of(group, member);
    return progress && is_present(group, member) &&
           progress->match >= MAX(group->latest.index, group->leadership->commit_history[1]);
}

/* ---- Changes. Each edits a copy of the membership, and returns whether it found something to do. ---- */

static bool slot_is_free(const struct membership *next, unsigned slot)
{
    for (unsigned i = 0; i < next->count; i++)
        if (next->seats[i].votes && next->seats[i].slot == slot)
            return false;
    return true;
}

/* A replacement is promoted before the leaver goes, so it waits in a slot beyond the plan's. */
static void pass_slot_on(const struct group *group, struct membership *next, unsigned slot)
{
    if (slot >= planned_voters(group) || !membership_has_voter(next, group->plan[slot]))
        return;
    struct seat *heir = NULL;
    for (unsigned i = 0; i < next->count; i++) {
        struct seat *seat = &next->seats[i];
        if (seat->votes && seat->slot >= planned_voters(group) && should_vote(group, seat->member) &&
            (!heir || member_equal(seat->member, group->plan[slot])))
            heir = seat;
    }
    if (heir)
        heir->slot = slot;
}

static void remove_seat(const struct group *group, struct membership *next, unsigned position)
{
    struct seat leaver = next->seats[position];
    next->seats[position] = next->seats[--next->count];
    if (leaver.votes)
        pass_slot_on(group, next, leaver.slot);
}

static bool works_without(const struct group *group, struct member leaver)
{
    unsigned present = 0;
    for (unsigned i = 0; i < group->latest.voters; i++) {
        struct member member = group->latest.seats[i].member;
        present += !member_equal(member, leaver) && is_present(group, member);
    }
    return present > (group->latest.voters - 1) / 2;
}

/* One that still answers is no former self: the plan is out of date. */
static bool is_former_self(const struct group *group, struct member member)
{
    const struct progress *progress = raft_progress_of(group, member);
    if (!progress || progress->silent_ms <= raft_lease_ms(group->groups))
        return false;
    for (unsigned i = 0; i < group->plan_count; i++)
        if (group->plan[i].node == member.node)
            return group->plan[i].incarnation != member.incarnation;
    return false;
}

static bool remove_useless(const struct group *group, struct membership *next)
{
    for (unsigned i = 0; i < next->count; i++) {
        const struct seat *seat = &next->seats[i];
        if (seat->votes ? is_former_self(group, seat->member) && works_without(group, seat->member)
                        : place_in_plan(group, seat->member) == NOT_PLANNED) {
            remove_seat(group, next, i);
            return true;
        }
    }
    return false;
}

static bool add_learner(const struct group *group, struct membership *next)
{
    for (unsigned i = 0; i < group->plan_count && next->count < GROUP_MEMBERS_MAX; i++) {
        bool seated = false;
        for (unsigned j = 0; j < next->count; j++)
            seated |= next->seats[j].member.node == group->plan[i].node;
        if (!seated) {
            next->seats[next->count++] = (struct seat){.member = group->plan[i]};
            return true;
        }
    }
    return false;
}

/* Of those that are ready, the first in the plan. */
static struct seat *ready_learner(const struct group *group, struct membership *next)
{
    for (unsigned i = 0; i < planned_voters(group); i++)
        for (unsigned j = next->voters; j < next->count; j++)
            if (member_equal(next->seats[j].member, group->plan[i]) && has_caught_up(group, group->plan[i]))
                return &next->seats[j];
    return NULL;
}

static bool promote_learner(const struct group *group, struct membership *next)
{
    struct seat *seat = ready_learner(group, next);
    if (!seat || next->voters == GROUP_VOTERS_MAX)
        return false;
    unsigned slot = place_in_plan(group, seat->member);
    if (!slot_is_free(next, slot))
        for (slot = 0; !slot_is_free(next, slot);)
            slot++;
    seat->slot = slot;
    seat->votes = true;
    return true;
}

static bool has_voter_to_spare(const struct group *group, struct membership *next)
{
    return next->voters > planned_voters(group) ||
           (next->voters == GROUP_VOTERS_MAX && ready_learner(group, next));
}

/* Planned voters take their planned slots. The others stand in for those that do not vote yet, in their own
 * slots if they can, and the rest are leaving. */
static bool follow_planned_slots(const struct group *group, struct membership *next)
{
    if (!keeps_blocks(group))
        return false;
    unsigned vacant = 0;
    for (unsigned slot = 0; slot < planned_voters(group); slot++)
        vacant |= (unsigned)!membership_has_voter(next, group->plan[slot]) << slot;
    /* With no room for another voter, the leaver must go before its replacement is promoted. */
    const struct seat *waiting = next->voters == GROUP_VOTERS_MAX ? ready_learner(group, next) : NULL;
    if (waiting)
        vacant &= ~(1U << place_in_plan(group, waiting->member));

    unsigned slots[GROUP_MEMBERS_MAX];
    for (unsigned i = 0; i < next->voters; i++) {
        const struct seat *seat = &next->seats[i];
        if (should_vote(group, seat->member)) {
            slots[i] = place_in_plan(group, seat->member);
        } else {
            slots[i] = vacant >> seat->slot & 1 ? seat->slot : LEAVING_SLOT;
            vacant &= ~(1U << slots[i]);
        }
    }
    bool changed = false;
    for (unsigned i = 0; i < next->voters; i++) {
        if (slots[i] == LEAVING_SLOT && vacant != 0) {
            slots[i] = (unsigned)g_bit_nth_lsf(vacant, -1);
            vacant &= ~(1U << slots[i]);
        }
        changed |= next->seats[i].slot != slots[i];
        next->seats[i].slot = slots[i];
    }
    return changed;
}

static bool passes_gate(struct group *group, const struct seat *seat)
{
    const struct groups_options *options = &group->groups->options;
    return (!keeps_blocks(group) || seat->slot == LEAVING_SLOT) &&
           (!options->may_remove || options->may_remove(options->context, group, seat->member));
}

/* Absent ones go first, and then the highest slot. A home never removes itself: it hands over. */
static bool remove_voter(struct group *group, struct membership *next)
{
    if (!has_voter_to_spare(group, next))
        return false;
    int chosen = -1;
    for (unsigned i = 0; i < next->voters; i++) {
        struct member member = next->seats[i].member;
        if (should_vote(group, member) || member_equal(member, raft_self(group)) ||
            !works_without(group, member) || !passes_gate(group, &next->seats[i]))
            continue;
        if (chosen < 0 || is_present(group, next->seats[chosen].member) || !is_present(group, member))
            chosen = (int)i;
    }
    if (chosen >= 0)
        remove_seat(group, next, (unsigned)chosen);
    return chosen >= 0;
}

/* ---- Handing over ---- */

static void hand_over_to(struct group *group, struct member successor)
{
    Wire__GroupHeader header = raft_header(group, successor);
    Wire__GroupNotice notice = WIRE__GROUP_NOTICE__INIT;
    notice.header = &header;
    /* The notice may arrive at any time from now on, so this member must never lead in this term again. */
    raft_step_down(group, group->term);
    raft_send(group, successor.node, WIRE__GROUP_KIND__GROUP_KIND_TAKE_OVER, &notice, NULL);
}

static bool can_take_over(const struct group *group, const struct progress *progress)
{
    return membership_has_voter(&group->latest, progress->member) && is_present(group, progress->member) &&
           progress->match == raft_log_last(&group->log).index;
}

/* For a leader that cannot be home. */
static void abdicate(struct group *group)
{
    for (unsigned i = 0; i < group->leadership->count; i++) {
        if (can_take_over(group, &group->leadership->others[i])) {
            hand_over_to(group, group->leadership->others[i].member);
            return;
        }
    }
}

/* Proposals are refused meanwhile, and those already made are applied and handed back first. */
static void continue_hand_over(struct group *group)
{
    struct leadership *leadership = group->leadership;
    struct progress *progress = raft_progress_of(group, leadership->successor);
    if (can_take_over(group, progress) && group->applied == progress->match) {
        hand_over_to(group, progress->member);
    } else if (leadership->hand_over_ms > raft_lease_ms(group->groups) / 2) {
        leadership->successor = (struct member){0};
        progress->steady_ms = 0;
    }
}

static void consider_hand_over(struct group *group, bool must_leave)
{
    uint64_t lease_ms = raft_lease_ms(group->groups);
    for (unsigned i = 0; i < (must_leave ? planned_voters(group) : 1); i++) {
        const struct progress *progress = raft_progress_of(group, group->plan[i]);
        if (progress && membership_has_voter(&group->latest, progress->member) &&
            progress->steady_ms >= (must_leave ? lease_ms : STEADY_LEASES * lease_ms)) {
            group->leadership->successor = progress->member;
            group->leadership->hand_over_ms = 0;
            continue_hand_over(group);
            return;
        }
    }
}

void raft_steer(struct group *group)
{
    if (!group->whole || !membership_has_voter(&group->latest, raft_self(group))) {
        abdicate(group);
        return;
    }
    if (group->leadership->successor.node != 0) {
        continue_hand_over(group);
        return;
    }
    /* A home has committed an entry of its own term, which a change of members must wait for. */
    if (!group->is_home || group->plan_count == 0 || group->latest.index > group->applied)
        return;
    struct membership next = group->latest;
    bool changed = remove_useless(group, &next) || remove_voter(group, &next) || add_learner(group, &next) ||
                   promote_learner(group, &next);
    membership_arrange(&next);
    if (follow_planned_slots(group, &next) || changed) {
        next.index = raft_log_last(&group->log).index + 1;
        membership_arrange(&next);
        raft_log_append(
            group,
            (struct entry){.term = group->term, .kind = ENTRY_MEMBERSHIP, .content = membership_pack(&next)});
        return;
    }
    consider_hand_over(group, !should_vote(group, raft_self(group)) && has_voter_to_spare(group, &next));
}
