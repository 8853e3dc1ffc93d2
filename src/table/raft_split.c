/* Splitting a group in place.
 *
 * A split is the last entry of the parent's log that means anything. Applying it replaces the parent, in one
 * write, by two children whose logs start there. The home stops serving when it proposes the split, and a
 * later leader would have to apply it before it became home. So no lease of the parent outlasts the proposal,
 * and the children need not wait to elect.
 *
 * The groups that hold anything on one node never overlap, which is what keeps a stale parent off its
 * children's records. A message for a group that would overlap is not delivered. Instead, the side that still
 * has the parent is told where the split lies in its log. If it has that entry it applies it. If not, its log
 * is of no more use: it gets children that are not whole, and they compare the records that it has. */
#include "table/catch_up.h"

#include <inttypes.h>

#include "base/log.h"

/* ---- Lineage ---- */

static struct position split_of_ancestor(const struct group *group, unsigned bits)
{
    return (struct position){get_be64(group->lineage[bits]), get_be64(group->lineage[bits] + 8)};
}

void raft_note_split(struct group *group, unsigned bits, struct position position)
{
    if (split_of_ancestor(group, bits).index != 0)
        return;
    put_be64(group->lineage[bits], position.index);
    put_be64(group->lineage[bits] + 8, position.term);
    raft_save_lineage(group);
}

struct slice raft_lineage(const struct group *group)
{
    unsigned bits = partition_bits(group->partition);
    bool has_any = bits > 0 && split_of_ancestor(group, bits - 1).index != 0;
    return slice_of(group->lineage, has_any ? bits * sizeof *group->lineage : 0);
}

bool raft_set_lineage(struct group *group, struct slice lineage)
{
    if (lineage.size == 0 || lineage.size != partition_bits(group->partition) * sizeof *group->lineage)
        return false;
    memcpy(group->lineage, lineage.data, lineage.size);
    return true;
}

/* ---- Relatives ---- */

struct group *raft_next_descendant(struct groups *groups, uint64_t partition, uint64_t after)
{
    GTreeNode *node = g_tree_upper_bound(groups->by_partition, &after);
    struct group *group = node ? g_tree_node_value(node) : NULL;
    return group && partition_covers(partition, group->partition) ? group : NULL;
}

bool raft_has_relatives(struct groups *groups, uint64_t partition)
{
    for (unsigned bits = 0; bits < partition_bits(partition); bits++)
        if (raft_find(groups, partition_ancestor(partition, bits)))
            return true;
    return raft_next_descendant(groups, partition, partition) != NULL;
}

/* Even a descendant that is empty proves the split, and one that was erased remembers where it was. */
bool raft_redirect(struct groups *groups, uint64_t partition, struct member sender)
{
    const struct group *overlap = groups_find_overlap(groups, partition);
    if (overlap && partition_bits(overlap->partition) < partition_bits(partition)) {
        raft_send_notice(groups, overlap->partition, sender, WIRE__GROUP_KIND__GROUP_KIND_INQUIRY,
                         (struct position){0});
        return true;
    }
    const struct group *first = raft_next_descendant(groups, partition, partition);
    for (const struct group *heir = first; heir;
         heir = raft_next_descendant(groups, partition, heir->partition)) {
        struct position split = split_of_ancestor(heir, partition_bits(partition));
        if (split.index != 0) {
            raft_send_notice(groups, partition, sender, WIRE__GROUP_KIND__GROUP_KIND_SPLIT, split);
            break;
        }
    }
    return first != NULL;
}

/* ---- Dividing ---- */

/* Leaves the machine's changes pending. False, with none, if it found its state damaged. */
static bool divide_records(struct group *parent)
{
    struct groups *groups = parent->groups;
    if (!raft_write(groups))
        return false;
    groups->options.machine->split(parent->state, raft_pending(groups));
    if (!parent->distrusted)
        return true;
    store_changes_free(groups->pending);
    groups->pending = store_changes_new();
    return false;
}

static struct group *make_child(struct group *parent, unsigned side, struct position split, bool whole)
{
    struct groups *groups = parent->groups;
    struct group *child = raft_obtain(groups, partition_child(parent->partition, side));
    memcpy(child->lineage, parent->lineage, sizeof child->lineage);
    raft_note_split(child, partition_bits(parent->partition), split);
    group_set_plan(child, parent->plan, parent->plan_count);
    child->wanted_bits = parent->wanted_bits;
    child->term = parent->term;
    child->whole = whole;
    child->remnant = parent->remnant;
    child->vote_sync = groups->syncs_started + 1;
    raft_save_vote(child);
    if (whole)
        raft_start_at(child, split, &parent->settled);
    group_map_learn_bits(groups->options.map, child->partition);
    raft_tell_map(child);
    raft_await_home(child, raft_lease_ms(groups) / 2);
    return child;
}

/* Frees the parent. */
static void replace(struct group *parent, struct position split, bool whole)
{
    struct groups *groups = parent->groups;
    bool leads = whole && parent->role == ROLE_LEADER;
    log_debug("partition %016" PRIx64 " splits at entry %" PRIu64, parent->partition, split.index);
    for (unsigned i = 0; leads && i < parent->leadership->count; i++)
        raft_send_notice(groups, parent->partition, parent->leadership->others[i].member,
                         WIRE__GROUP_KIND__GROUP_KIND_SPLIT, split);
    raft_close_machine(parent);
    struct group *children[2];
    for (unsigned side = 0; side < 2; side++)
        children[side] = make_child(parent, side, split, whole);
    raft_delete_parent(parent);
    g_tree_remove(groups->by_partition, &parent->partition);
    raft_write(groups);
    for (unsigned side = 0; side < 2; side++) {
        raft_apply(children[side]);
        if (leads)
            raft_succeed_parent(children[side]);
    }
}

void raft_force_split(struct group *parent, struct position split)
{
    /* Should no better copy be left, these are then the records of two partitions. */
    struct position remnant = raft_remnant(parent);
    if (remnant.index != 0)
        raft_open_machine(parent);
    parent->remnant = parent->is_open && divide_records(parent) ? remnant : (struct position){0};
    replace(parent, split, false);
}

bool raft_split_is_next(const struct group *group)
{
    return group->applied < group->commit &&
           raft_log_at(&group->log, group->applied + 1)->kind == ENTRY_SPLIT;
}

bool raft_apply_split(struct group *group)
{
    if (!group->is_open || group->distrusted || !raft_split_is_next(group) || !divide_records(group))
        return false;
    uint64_t index = group->applied + 1;
    replace(group, (struct position){index, raft_log_term(&group->log, index)}, true);
    return true;
}

bool raft_propose_split(struct group *group)
{
    struct leadership *leadership = group->leadership;
    if (!group->is_home)
        return false;
    if (!leadership->splitting && group->wanted_bits > partition_bits(group->partition) &&
        leadership->successor.node == 0 && group->latest.index <= group->applied) {
        leadership->splitting = true;
        raft_log_append(
            group, (struct entry){.term = group->term, .kind = ENTRY_SPLIT, .content = g_bytes_new(NULL, 0)});
    }
    return leadership->splitting;
}

static void hear_of_split(struct group *group, struct position split)
{
    if (!group->whole || !raft_log_holds(&group->log, split)) {
        raft_force_split(group, split);
    } else if (split.index > group->applied && raft_log_at(&group->log, split.index)->kind == ENTRY_SPLIT) {
        group->commit = MAX(group->commit, split.index);
        raft_touch(group);
    }
}

void raft_on_split(void *context, struct message *message)
{
    struct groups *groups = context;
    const Wire__GroupNotice *notice = message->body;
    struct group *group = raft_heeds(groups, message->from, notice->header)
                              ? groups_find(groups, notice->header->partition)
                              : NULL;
    if (group && partition_bits(group->partition) < PREFIX_BITS && notice->index > 0 &&
        generation_of(notice->index_term) >= generation_of(group->term))
        hear_of_split(group, (struct position){notice->index, notice->index_term});
    message_free(message);
}
