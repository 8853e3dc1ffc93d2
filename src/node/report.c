/* What a node says of itself when it is surveyed. */
#include "node/running.h"

#include "node/entry.h"
#include "proto/node.pb-c.h"

/* One GroupReport with the memory for its members. */
struct status {
    Wire__GroupReport wire;
    Wire__MemberReport members[GROUP_MEMBERS_MAX];
    Wire__MemberReport *pointers[GROUP_MEMBERS_MAX];
};

struct reporter {
    struct table_server *server;
    GPtrArray *statuses;
};

static void describe_home(struct status *status, struct table_server *server, struct group *group)
{
    struct group_report report;
    group_get_report(group, &report);
    status->wire.home = true;
    status->wire.as_planned = report.as_planned;
    status->wire.tidying = table_server_is_tidying(server, group);
    status->wire.members = status->pointers;
    for (unsigned i = 0; i < report.count; i++) {
        Wire__MemberReport *member = &status->members[i];
        wire__member_report__init(member);
        member->node = report.members[i].member.node;
        member->incarnation = report.members[i].member.incarnation;
        member->votes = report.members[i].votes;
        member->level = report.members[i].answers && report.members[i].level;
        status->pointers[status->wire.n_members++] = member;
    }
}

static void describe_group(void *context, struct group *group)
{
    struct reporter *reporter = context;
    struct status *status = g_new(struct status, 1);
    wire__group_report__init(&status->wire);
    status->wire.partition = group_partition(group);
    if (group_has_lease(group))
        describe_home(status, reporter->server, group);
    if (partition_half(status->wire.partition) == HALF_BLOCKS) {
        struct block_report blocks;
        block_server_report(reporter->server->blocks, status->wire.partition, &blocks);
        status->wire.holder = blocks.holder;
        status->wire.blocks = blocks.blocks;
        status->wire.digest = blocks.digest;
        status->wire.outstanding_bytes = blocks.outstanding_bytes;
    }
    g_ptr_array_add(reporter->statuses, &status->wire);
}

static GArray *list_down(const struct node *node)
{
    g_autoptr(GArray) absent = gossip_absent(node->gossip);
    GArray *down = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (unsigned i = 0; i < absent->len; i++)
        if (g_array_index(absent, struct peer_status, i).state == PEER_DOWN)
            g_array_append_val(down, g_array_index(absent, struct peer_status, i).node);
    return down;
}

void report_answer(void *context, struct message *message)
{
    struct node *node = context;
    struct table_server *server = node->server;
    g_autoptr(GPtrArray) statuses = g_ptr_array_new_with_free_func(g_free);
    groups_each(server->groups, describe_group, &(struct reporter){server, statuses});
    struct groups_counters counters;
    groups_get_counters(server->groups, &counters);

    Wire__NodeReport report = WIRE__NODE_REPORT__INIT;
    report.generation = node->applied->generation;
    report.registered = entry_is_right(node, node->applied);
    report.capacity_bytes = space_capacity_bytes(server->space);
    report.used_bytes = space_used_bytes(server->space);
    report.free_bytes = space_free_bytes(server->space);
    const char *failure = space_failure(server->space);
    report.disk_failure = (char *)(failure ? failure : "");
    report.full = failure || !space_admits(server->space, HALF_BLOCKS, BLOCK_SIZE_MAX, false);
    report.syncs = counters.syncs;
    report.catch_up_bytes_received = counters.catch_up_bytes_received;
    report.block_bytes_fetched = block_server_fetched_bytes(server->blocks);
    g_autoptr(GArray) down = list_down(node);
    report.n_down = down->len;
    report.down = (uint64_t *)down->data;
    report.n_groups = statuses->len;
    report.groups = (Wire__GroupReport **)statuses->pdata;
    host_reply(node->host, message, &report, NULL);
    message_free(message);
}
