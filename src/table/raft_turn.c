/* The rhythm of a node's groups: ticks, turns, and feeding committed entries to the machines. */
#include "table/catch_up.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"

enum {
    TICKS_PER_LEASE = 5,
    TICK_MS_MIN = 4,
    TICK_MS_MAX = 250,
    LEASES_BEFORE_INQUIRY = 3,
    /* What one group applies before other events get their turn. */
    APPLY_ENTRIES_MAX = 256,
    APPLY_BYTES_MAX = 4 << 20,
};

uint64_t raft_lease_ms(const struct groups *groups)
{
    return CLAMP(groups->options.settings->home_lease_ms, TICKS_PER_LEASE * TICK_MS_MIN, LEASE_MS_MAX);
}

uint64_t raft_tick_ms(const struct groups *groups)
{
    return MIN(raft_lease_ms(groups) / TICKS_PER_LEASE, TICK_MS_MAX);
}

/* ---- The machine ---- */

void raft_open_machine(struct group *group)
{
    if (group->is_open)
        return;
    group->is_open = true;
    group->state = group->groups->options.machine->open(group->groups->options.context, group);
}

void raft_lose_home(struct group *group)
{
    if (!group->is_home)
        return;
    group->is_home = false;
    for (uint64_t index = raft_log_last(&group->log).index; index > group->applied; index--)
        raft_log_at(&group->log, index)->proposal = NULL;
    group->groups->options.machine->lose_home(group->state);
}

void raft_close_machine(struct group *group)
{
    raft_lose_home(group);
    if (group->is_open)
        group->groups->options.machine->close(group->state);
    group->is_open = false;
    group->state = NULL;
    group->distrusted = false;
}

static void settle_membership(struct group *group, GBytes *content)
{
    struct membership before = group->settled;
    bool valid = membership_unpack(slice_of_bytes(content), &group->settled);
    assert(valid); /* It was checked on its way into the log. */
    raft_save_membership(group, group->groups->applying);
    raft_tell_map(group);
    for (unsigned i = 0; group->is_home && i < before.count; i++)
        raft_dismiss(group, before.seats[i].member);
}

static void apply_next(struct group *group)
{
    struct groups *groups = group->groups;
    const struct group_machine *machine = groups->options.machine;
    uint64_t index = group->applied + 1;
    struct entry entry = *raft_log_at(&group->log, index);
    g_autoptr(GBytes) content = raft_log_content(group, index);
    if (!content)
        return;
    if (entry.kind == ENTRY_COMMAND)
        machine->apply(group->state, content, groups->applying, entry.proposal);
    if (group->distrusted) {
        store_changes_free(groups->applying);
        groups->applying = store_changes_new();
        return;
    }
    if (entry.kind == ENTRY_MEMBERSHIP)
        settle_membership(group, content);
    raft_save_applied(group, groups->applying, index);
    struct error error;
    if (store_write(groups->options.store, groups->applying, &error) != 0) {
        raft_break(groups, &error);
        return;
    }
    group->applied = index;
    if (entry.kind == ENTRY_COMMAND)
        machine->applied(group->state, entry.proposal);
}

bool raft_may_apply(const struct group *group)
{
    return group->whole && !group->distrusted && !group->groups->broken;
}

/* A leader that is no voter only passes its log on. */
static bool may_become_home(const struct group *group)
{
    return group->role == ROLE_LEADER && group->applied >= group->leadership->first_index &&
           membership_has_voter(&group->latest, raft_self(group));
}

void raft_apply(struct group *group)
{
    struct groups *groups = group->groups;
    /* Entries reach the store before their effects do. */
    if (raft_is_empty(group) || !raft_may_apply(group) || !raft_write(groups))
        return;
    raft_open_machine(group);
    uint64_t start = group->applied;
    while (raft_may_apply(group) && group->applied < group->commit) {
        if (raft_split_is_next(group) || group->applied - start >= APPLY_ENTRIES_MAX ||
            raft_log_bytes(&group->log, start, group->applied) >= APPLY_BYTES_MAX) {
            raft_touch(group);
            break;
        }
        apply_next(group);
    }
    if (!group->is_home && raft_may_apply(group) && may_become_home(group)) {
        group->is_home = true;
        log_debug("home of partition %016" PRIx64 " in term %" PRIu64, group->partition, group->term);
        groups->options.machine->gain_home(group->state);
    }
}

static void act_on_distrust(struct group *group)
{
    if (raft_is_sole_voter(group)) {
        /* Not recorded: after a restart, what is undamaged can still be read. */
        struct error error;
        error_set(&error, EIO, "the records of partition %016" PRIx64 " are damaged, and have no other copy",
                  group->partition);
        raft_break(group->groups, &error);
        return;
    }
    log_warning("the records of partition %016" PRIx64 " are damaged; mending them from another node",
                group->partition);
    raft_close_machine(group);
    group->whole = false;
    raft_save_vote(group);
    if (group->role != ROLE_LEADER) {
        raft_step_down(group, group->term);
        return;
    }
    /* It leads on until another member has the whole log, or that member could not get its vote. */
    for (unsigned i = 0; i < group->leadership->count; i++)
        catch_up_source_close(group, &group->leadership->others[i]);
}

/* ---- Turns ---- */

static void take_turn(void *context)
{
    struct groups *groups = context;
    g_autoptr(GArray) touched = groups->touched;
    groups->touched = g_array_new(false, false, sizeof(uint64_t));
    for (unsigned i = 0; i < touched->len && !groups->broken; i++) {
        struct group *group = raft_find(groups, g_array_index(touched, uint64_t, i));
        if (!group)
            continue;
        group->touched = false;
        if (group->distrusted)
            act_on_distrust(group);
        if (group->role == ROLE_LEADER)
            raft_replicate(group);
    }
    raft_send_pulses(groups);
    raft_start_sync(groups);
    for (unsigned i = 0; i < touched->len && !groups->broken; i++) {
        struct group *group = raft_find(groups, g_array_index(touched, uint64_t, i));
        if (!group)
            continue;
        raft_apply(group);
        if (raft_apply_split(group))
            continue;
        raft_log_tidy(group);
        if (group->role == ROLE_LEADER && !group->distrusted && !raft_propose_split(group))
            raft_steer(group);
    }
}

void raft_want_turn(struct groups *groups)
{
    if (!groups->broken && !timer_is_running(&groups->turn))
        timer_start(groups->host, &groups->turn, 0, take_turn, groups);
}

void raft_touch(struct group *group)
{
    if (!group->touched)
        g_array_append_val(group->groups->touched, group->partition);
    group->touched = true;
    raft_want_turn(group->groups);
}

/* ---- Ticks ---- */

static void tick_group(void *context, struct group *group)
{
    struct groups *groups = context;
    group->trim_due = true;
    if (group->role == ROLE_LEADER) {
        raft_leader_tick(group, raft_tick_ms(groups));
        return;
    }
    group->homeless_ms += raft_tick_ms(groups);
    if (group->homeless_ms >= LEASES_BEFORE_INQUIRY * raft_lease_ms(groups)) {
        group->homeless_ms = 0;
        raft_inquire(group);
    }
}

static void tick(void *context)
{
    struct groups *groups = context;
    if (groups->broken)
        return;
    raft_review_promise(groups);
    groups_each(groups, tick_group, groups);
    raft_start_ticking(groups);
}

void raft_start_ticking(struct groups *groups)
{
    timer_start(groups->host, &groups->tick, raft_tick_ms(groups), tick, groups);
}
