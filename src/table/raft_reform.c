/* A node's side of re-forming groups; table/reform.h says how it goes. Both requests are answered at once,
 * and repeated until the answer says that their effect is durable. */
#include "table/catch_up.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/protobuf.h"
#include "table/reform.h"

void groups_bar(struct groups *groups, uint64_t node)
{
    if (node == groups->options.self.node || groups_is_barred(groups, node))
        return;
    uint64_t *key = g_memdup2(&node, sizeof node);
    g_hash_table_add(groups->barred, key);
    raft_save_bar(groups, node);
    groups->bar_sync = groups->syncs_started + 1;
}

bool groups_is_barred(const struct groups *groups, uint64_t node)
{
    return g_hash_table_contains(groups->barred, &node);
}

static void answer(struct groups *groups, struct message *request, bool done, GPtrArray *standings)
{
    Wire__GroupStandings reply = WIRE__GROUP_STANDINGS__INIT;
    reply.incarnation = groups->options.self.incarnation;
    reply.done = done;
    reply.reserved = groups->reserved;
    reply.n_standings = standings ? standings->len : 0;
    reply.standings = standings ? (Wire__GroupStanding **)standings->pdata : NULL;
    if (!groups->broken)
        host_reply(groups->host, request, &reply, NULL);
}

/* ---- Surveys ---- */

static void add_standing(void *context, struct group *group)
{
    Wire__GroupStanding *standing = g_new(Wire__GroupStanding, 1);
    wire__group_standing__init(standing);
    standing->remnant = group->remnant.index != 0;
    struct position last = standing->remnant ? group->remnant : raft_log_last(&group->log);
    standing->partition = group->partition;
    standing->term = group->term;
    standing->last_index = last.index;
    standing->last_term = last.term;
    standing->whole = group->whole && !group->distrusted;
    if (group->latest.index != 0)
        standing->membership.data =
            g_bytes_unref_to_data(membership_pack(&group->latest), &standing->membership.len);
    g_ptr_array_add(context, standing);
}

void raft_on_survey(void *context, struct message *message)
{
    struct groups *groups = context;
    const Wire__GroupSurvey *survey = message->body;
    if (survey->n_barred <= REFORM_LOST_MAX && survey->reserve <= COUNT_MAX >> COUNT_SHIFT &&
        !groups_is_barred(groups, message->from)) {
        for (size_t i = 0; i < survey->n_barred; i++)
            groups_bar(groups, survey->barred[i]);
        if (survey->reserve > groups->reserved) {
            groups->reserved = survey->reserve;
            raft_save_reserved(groups);
            groups->bar_sync = groups->syncs_started + 1;
        }
        g_autoptr(GPtrArray) standings = g_ptr_array_new_with_free_func(protobuf_free);
        groups_each(groups, add_standing, standings);
        answer(groups, message, groups->bar_sync <= groups->counters.syncs, standings);
    }
    message_free(message);
}

/* ---- Starting a generation ---- */

/* Any of the entries may have been committed by the lost nodes. A split is left to be made again. */
static void apply_whole_log(struct group *group)
{
    raft_step_down(group, group->term);
    group->commit = raft_log_last(&group->log).index;
    while (raft_may_apply(group) && group->applied < group->commit && !raft_split_is_next(group))
        raft_apply(group);
}

/* The other parts of an ancestor are left not whole, for they may be alive elsewhere. */
static struct group *carve_out(struct groups *groups, uint64_t partition, struct position start)
{
    struct group *group;
    while ((group = groups_find_overlap(groups, partition))) {
        apply_whole_log(group);
        if (group->partition == partition)
            return group;
        raft_open_machine(group);
        raft_force_split(group, start);
    }
    return raft_obtain(groups, partition);
}

static void start_generation(struct groups *groups, uint64_t partition, uint64_t term,
                             const struct membership *membership)
{
    struct position start = {membership->index, term};
    struct group *group = carve_out(groups, partition, start);
    if (!group)
        return;
    log_warning("partition %016" PRIx64 " is re-formed from what this node has of it", partition);
    raft_drop_log(group);
    group->term = term;
    group->voted_for = (struct member){0};
    group->whole = true;
    group->vote_sync = groups->syncs_started + 1;
    raft_start_at(group, start, membership);
    for (unsigned bits = 0; bits < partition_bits(partition); bits++)
        raft_note_split(group, bits, start);
    raft_apply(group);
    raft_tell_map(group);
    raft_await_home(group, 0);
}

static bool is_acceptable(struct groups *groups, const struct message *message, struct membership *membership)
{
    const Wire__GroupReform *order = message->body;
    return !groups->broken && !groups_is_barred(groups, message->from) &&
           partition_is_valid(order->partition) && order->term <= COUNT_MAX &&
           order->term >> COUNT_SHIFT >= MAX(groups->reserved, 1) &&
           membership_unpack(slice_of_field(order->membership), membership) &&
           membership->index <= COUNT_MAX && membership_has_voter(membership, groups->options.self) &&
           !raft_next_descendant(groups, order->partition, order->partition);
}

void raft_on_reform(void *context, struct message *message)
{
    struct groups *groups = context;
    const Wire__GroupReform *order = message->body;
    struct membership membership;
    if (is_acceptable(groups, message, &membership)) {
        const struct group *group = raft_find(groups, order->partition);
        if (!group || generation_of(group->term) < generation_of(order->term))
            start_generation(groups, order->partition, order->term, &membership);
        group = raft_find(groups, order->partition);
        if (group && generation_of(group->term) == generation_of(order->term))
            answer(groups, message, raft_vote_is_durable(group), NULL);
    }
    message_free(message);
}
