#include "unit/surveys.h"

#include "base/protobuf.h"

enum { GROUPS_MAX = 512 };

struct status {
    Wire__GroupReport wire;
    Wire__MemberReport members[GROUP_VOTERS_MAX], *pointers[GROUP_VOTERS_MAX];
};

static void describe_sound_group(struct status *status, const struct catalog_group *group, unsigned slot,
                                 unsigned copies, unsigned down)
{
    unsigned home = 0;
    while (home < slot && group->plan.members[home].node <= down)
        home++;
    wire__group_report__init(&status->wire);
    status->wire.partition = group->partition;
    status->wire.home = status->wire.as_planned = slot == home;
    status->wire.holder = slot < copies;
    status->wire.blocks = status->wire.digest = slot < copies ? 10 : 0;
    status->wire.members = status->pointers;
    for (unsigned i = 0; slot == home && i < group->plan.count; i++) {
        Wire__MemberReport *member = status->pointers[status->wire.n_members++] = &status->members[i];
        wire__member_report__init(member);
        member->node = group->plan.members[i].node;
        member->incarnation = group->plan.members[i].incarnation;
        member->votes = true;
        member->level = member->node > down;
    }
}

Wire__NodeReport *sound_report(const struct catalog *catalog, uint64_t node, unsigned down)
{
    g_autofree struct status *statuses = g_new(struct status, GROUPS_MAX);
    Wire__GroupReport *pointers[GROUPS_MAX];
    Wire__NodeReport report = WIRE__NODE_REPORT__INIT;
    report.generation = catalog->generation;
    report.registered = true;
    report.groups = pointers;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            int slot = member_list_find(&table->groups[j].plan, node);
            if (slot < 0)
                continue;
            g_assert_cmpuint(report.n_groups, <, GROUPS_MAX);
            describe_sound_group(&statuses[report.n_groups], &table->groups[j], slot, table->shape.copies,
                                 down);
            pointers[report.n_groups] = &statuses[report.n_groups].wire;
            report.n_groups++;
        }
    }
    g_autoptr(GBytes) packed = protobuf_pack(&report);
    return protobuf_unpack(&wire__node_report__descriptor, slice_of_bytes(packed));
}
