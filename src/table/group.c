/* The set of a node's groups, and what their users may ask of them. */
#include "table/catch_up.h"

#include <assert.h>

gint raft_compare_ids(gconstpointer a, gconstpointer b, gpointer unused G_GNUC_UNUSED)
{
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

static void group_free(gpointer data)
{
    struct group *group = data;
    raft_stop_leading(group);
    raft_close_machine(group);
    catch_up_abandon(group);
    timer_stop(group->groups->host, &group->election.timer);
    raft_log_fini(&group->log);
    g_free(group);
}

struct group *raft_find(struct groups *groups, uint64_t partition)
{
    return g_tree_lookup(groups->by_partition, &partition);
}

struct group *raft_obtain(struct groups *groups, uint64_t partition)
{
    struct group *group = raft_find(groups, partition);
    uint64_t table = partition_table(partition);
    if (group || g_hash_table_contains(groups->removed_tables, &table))
        return group;
    group = g_new0(struct group, 1);
    group->groups = groups;
    group->partition = partition;
    group->whole = true;
    raft_log_init(&group->log);
    g_tree_insert(groups->by_partition, &group->partition, group);
    return group;
}

bool raft_is_empty(const struct group *group)
{
    return group->whole && raft_log_last(&group->log).index == 0;
}

void raft_drop_log(struct group *group)
{
    assert(group->role == ROLE_FOLLOWER);
    raft_close_machine(group);
    catch_up_abandon(group);
    raft_log_fini(&group->log);
    raft_log_init(&group->log);
    group->commit = group->applied = group->everyone_has = 0;
    group->latest = group->settled = (struct membership){0};
    group->following = (struct following){0};
    raft_delete_log(group);
}

struct position raft_remnant(const struct group *group)
{
    if (!group->whole || group->distrusted)
        return group->remnant;
    return (struct position){group->applied, raft_log_term(&group->log, group->applied)};
}

void raft_start_at(struct group *group, struct position position, const struct membership *membership)
{
    group->remnant = (struct position){0};
    raft_save_vote(group);
    group->log.base = position;
    group->commit = group->applied = position.index;
    group->latest = group->settled = *membership;
    raft_save_base(group);
    raft_save_applied(group, raft_pending(group->groups), group->applied);
    raft_save_membership(group, raft_pending(group->groups));
}

void raft_tell_map(struct group *group)
{
    struct group_hint hint;
    group_get_hint(group, &hint);
    group_map_learn(group->groups->options.map, group->partition, &hint);
}

void raft_break(struct groups *groups, const struct error *error)
{
    if (groups->broken)
        return;
    groups->broken = true;
    groups->options.broken(groups->options.context, error);
}

static void resume(void *context G_GNUC_UNUSED, struct group *group)
{
    group_map_learn_bits(group->groups->options.map, group->partition);
    raft_tell_map(group);
    raft_apply(group);
    if (raft_is_sole_voter(group))
        raft_campaign_soon(group);
    else
        raft_await_home(group, 0);
}

int groups_open(const struct groups_options *options, struct groups **out, struct error *error)
{
    struct groups *groups = g_new0(struct groups, 1);
    groups->options = *options;
    if (options->log_entries_kept == 0)
        groups->options.log_entries_kept = LOG_ENTRIES_KEPT;
    groups->host = options->host;
    groups->by_partition = g_tree_new_full(raft_compare_ids, NULL, NULL, group_free);
    groups->removed_tables = id_table_new(g_free);
    groups->barred = id_table_new(g_free);
    groups->touched = g_array_new(false, false, sizeof(uint64_t));
    groups->awaiting_sync = g_array_new(false, false, sizeof(uint64_t));
    groups->in_sync = g_array_new(false, false, sizeof(uint64_t));
    groups->pulses = raft_pulses_new();
    groups->pending = store_changes_new();
    groups->applying = store_changes_new();
    if (raft_load(groups, error) != 0) {
        groups_close(groups);
        return error_wrap(error, "load the groups");
    }
    *out = groups;
    raft_listen(groups, true);
    raft_start_ticking(groups);
    groups_each(groups, resume, NULL);
    return 0;
}

static void shut(void *context G_GNUC_UNUSED, struct group *group)
{
    raft_close_machine(group);
}

void groups_close(struct groups *groups)
{
    /* Machines may look at other groups as they close, so none is freed before all have. */
    groups_each(groups, shut, NULL);
    g_tree_destroy(groups->by_partition);
    raft_listen(groups, false);
    timer_stop(groups->host, &groups->tick);
    timer_stop(groups->host, &groups->turn);
    g_hash_table_destroy(groups->removed_tables);
    g_hash_table_destroy(groups->barred);
    g_array_unref(groups->touched);
    g_array_unref(groups->awaiting_sync);
    g_array_unref(groups->in_sync);
    g_tree_destroy(groups->pulses);
    store_changes_free(groups->pending);
    store_changes_free(groups->applying);
    g_free(groups);
}

void groups_found(struct groups *groups, uint64_t partition, const struct member *members, unsigned count)
{
    assert(partition_is_valid(partition) && count > 0 && count <= GROUP_MEMBERS_MAX);
    struct membership founders = {.index = 1, .count = count};
    for (unsigned i = 0; i < count; i++)
        founders.seats[i] = (struct seat){members[i], i < GROUP_VOTERS_MAX, i};
    membership_arrange(&founders);
    if (groups->broken || !membership_find(&founders, groups->options.self) ||
        raft_has_relatives(groups, partition))
        return;
    struct group *group = raft_obtain(groups, partition);
    if (!group || !raft_is_empty(group) || group->erased.index > 0)
        return;

    /* Every founder writes the same first entry, of term 0, so it is committed from the start. */
    raft_log_append(group, (struct entry){.kind = ENTRY_MEMBERSHIP, .content = membership_pack(&founders)});
    group->commit = 1;
    raft_apply(group);
    if (group->term == 0 && member_equal(members[0], groups->options.self))
        raft_campaign_soon(group);
    else
        raft_await_home(group, raft_lease_ms(groups));
}

void groups_remove_table(struct groups *groups, uint32_t table)
{
    uint64_t id = table;
    if (g_hash_table_contains(groups->removed_tables, &id))
        return;
    uint64_t *key = g_memdup2(&id, sizeof id);
    g_hash_table_insert(groups->removed_tables, key, key);
    uint64_t first = partition_id(table, HALF_RECORDS, 0, 0);
    for (GTreeNode *node; (node = g_tree_lower_bound(groups->by_partition, &first));) {
        struct group *group = g_tree_node_value(node);
        if (partition_table(group->partition) != table)
            break;
        raft_close_machine(group);
        g_tree_remove(groups->by_partition, &group->partition);
    }
    raft_delete_table(groups, table);
    raft_write(groups);
}

struct group *groups_find(struct groups *groups, uint64_t partition)
{
    struct group *group = raft_find(groups, partition);
    return group && !raft_is_empty(group) ? group : NULL;
}

struct group *groups_find_overlap(struct groups *groups, uint64_t partition)
{
    for (unsigned bits = partition_bits(partition) + 1; bits-- > 0;) {
        struct group *group = groups_find(groups, partition_ancestor(partition, bits));
        if (group)
            return group;
    }
    struct group *group = raft_next_descendant(groups, partition, partition);
    while (group && raft_is_empty(group))
        group = raft_next_descendant(groups, partition, group->partition);
    return group;
}

void groups_each(struct groups *groups, void (*visit)(void *context, struct group *group), void *context)
{
    for (GTreeNode *node = g_tree_node_first(groups->by_partition); node; node = g_tree_node_next(node)) {
        struct group *group = g_tree_node_value(node);
        if (!raft_is_empty(group))
            visit(context, group);
    }
}

void groups_get_counters(const struct groups *groups, struct groups_counters *counters)
{
    *counters = groups->counters;
}

uint64_t group_partition(const struct group *group)
{
    return group->partition;
}

uint64_t group_term(const struct group *group)
{
    return group->term;
}

void *group_state(const struct group *group)
{
    return group->state;
}

void group_get_hint(const struct group *group, struct group_hint *hint)
{
    *hint = (struct group_hint){.epoch = group->settled.index, .count = group->settled.voters};
    for (unsigned i = 0; i < hint->count; i++)
        hint->nodes[i] = group->settled.seats[i].member.node;
    if (!raft_vote_is_durable(group))
        return;
    hint->term = group->term;
    hint->home = group->role == ROLE_LEADER ? raft_self(group).node : group->following.leader.node;
}

static bool is_serving(const struct group *group)
{
    return group->is_home && group->leadership && !group->leadership->splitting && !group->distrusted &&
           !group->groups->broken;
}

bool group_has_lease(const struct group *group)
{
    return is_serving(group) && raft_lease_holds(group);
}

bool group_is_succeeding(const struct group *group)
{
    return raft_now(group) < group->election.succeeding_until_ms;
}

bool group_propose(struct group *group, GBytes *command, void *proposal)
{
    assert(g_bytes_get_size(command) <= GROUP_COMMAND_MAX);
    if (!is_serving(group) || group->leadership->successor.node != 0)
        return false;
    const struct raft_log *log = &group->log;
    uint64_t last = raft_log_last(log).index;
    if (last - group->applied >= UNAPPLIED_ENTRIES_MAX ||
        raft_log_bytes(log, group->applied, last) >= UNAPPLIED_BYTES_MAX ||
        last - log->base.index >= LOG_ENTRIES_MAX || raft_log_bytes(log, 0, last) >= LOG_BYTES_MAX)
        return false;
    raft_log_append(group, (struct entry){.term = group->term,
                                          .kind = ENTRY_COMMAND,
                                          .content = g_bytes_ref(command),
                                          .proposal = proposal});
    return true;
}

void group_distrust(struct group *group)
{
    if (!group->whole)
        return;
    group->distrusted = true;
    raft_touch(group);
}

void group_set_plan(struct group *group, const struct member *members, unsigned count)
{
    assert(count <= GROUP_MEMBERS_MAX);
    group->plan_count = count;
    for (unsigned i = 0; i < count; i++)
        group->plan[i] = members[i];
    if (group->is_home && !raft_is_as_planned(group))
        raft_touch(group);
}

void group_set_bits(struct group *group, unsigned bits)
{
    assert(bits <= PREFIX_BITS);
    group->wanted_bits = MAX(group->wanted_bits, bits);
    if (group->is_home && bits > partition_bits(group->partition))
        raft_touch(group);
}

void group_get_report(const struct group *group, struct group_report *report)
{
    *report = (struct group_report){.is_home = is_serving(group)};
    if (!report->is_home)
        return;
    report->as_planned = raft_is_as_planned(group);
    report->count = group->settled.count;
    for (unsigned i = 0; i < report->count; i++) {
        const struct seat *seat = &group->settled.seats[i];
        const struct progress *progress = raft_progress_of(group, seat->member);
        bool is_self = member_equal(seat->member, raft_self(group));
        report->members[i].member = seat->member;
        report->members[i].votes = seat->votes;
        report->members[i].answers = is_self || (progress && raft_answers(group, progress));
        report->members[i].level = is_self || (progress && raft_is_level(group, progress));
    }
}
