/* The keeper makes the node follow the catalog. Each catalog is saved before anything is done about it, so
 * the store never holds a group that the saved copy does not know. */
#include "node/running.h"

#include <errno.h>

#include "base/log.h"
#include "node/tickets.h"

/* Groups appear by themselves when this node is added to them, and get their plans within this time. */
enum { KEEPER_ROUND_MS = 250 };

static void remove_tables(struct node *node, const struct catalog *catalog)
{
    /* After a start every removed table is named again, since a crash may have cut its erasure short. */
    const struct catalog *previous = node->applied;
    for (uint32_t id = CATALOG_TABLE + 1; id < catalog->next_table; id++) {
        bool done_before = previous && id < previous->next_table && !catalog_find_table(previous, id);
        if (!done_before && !catalog_find_table(catalog, id))
            table_server_remove_table(node->server, id);
    }
}

void keeper_apply(struct node *node, struct catalog *catalog)
{
    remove_tables(node, catalog);
    for (unsigned i = 0; i < catalog->removed->len; i++)
        groups_bar(node->server->groups, g_array_index(catalog->removed, struct catalog_removed, i).id);
    const struct catalog_node *listed = catalog_find_node(catalog, node->self.member.node);
    if (listed)
        space_set_capacity(node->server->space, listed->capacity_bytes);
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            const struct catalog_group *group = &table->groups[j];
            if (member_list_has(&group->founders, node->self.member))
                groups_found(node->server->groups, group->partition, group->founders.members,
                             group->founders.count);
        }
    }
    catalog_unref(node->applied);
    node->applied = catalog_ref(catalog);
}

static void set_plan(void *context, struct group *group)
{
    uint64_t partition = group_partition(group);
    const struct catalog_table *table = catalog_find_table(context, partition_table(partition));
    enum half half = partition_half(partition);
    if (!table || partition_bits(partition) > table->shape.bits[half])
        return;
    /* Until a group has split, all its children have one plan. */
    unsigned bits = table->shape.bits[half];
    const struct catalog_group *planned =
        catalog_find_group(context, partition_id(table->id, half, bits, partition_first_prefix(partition)));
    if (!planned)
        return;
    group_set_plan(group, planned->plan.members, planned->plan.count);
    group_set_bits(group, bits);
}

/* The ticket that `init` left goes on working when the first node is down. */
static void refresh_ticket(const struct node *node, const struct catalog *catalog)
{
    g_autofree char *path = folder_file(node->folder, "ticket");
    g_autoptr(catalog_t) present = catalog_copy(catalog);
    catalog_put_node(present, &node->self);
    struct error error;
    int rc = tickets_refresh_file(path, node->credentials->identity.credentials.subject.cluster_id, present,
                                  &error);
    if (rc != 0 && rc != ENOENT)
        log_warning("cannot update the addresses in a ticket: %s", error.text);
}

/* With the lock held, which it gives up meanwhile. */
static void take_new_catalog(struct node *node)
{
    g_autoptr(catalog_t) catalog = catalog_ref(node->follower.catalog);
    struct error error;
    host_unlock(node->host);
    int rc = folder_save_catalog(node->folder, node->store, catalog, &error);
    if (rc == 0)
        refresh_ticket(node, catalog);
    host_lock(node->host);
    if (rc != 0)
        node_fail(node, &error);
    else if (folder_check_not_removed(node->folder, catalog, &node->failure) != 0)
        node->broken();
    else
        keeper_apply(node, catalog);
}

void keeper_run(void *context)
{
    struct node *node = context;
    refresh_ticket(node, node->applied);
    host_lock(node->host);
    while (!node->stopping && node->failure.code == 0) {
        if (node->follower.catalog != node->applied) {
            take_new_catalog(node);
            continue;
        }
        /* A node that has been away must not undo newer plans with the ones that it remembers. */
        if (node->follower.confirmed)
            groups_each(node->server->groups, set_plan, node->applied);
        condition_wait(node->host, &node->follower.changed, KEEPER_ROUND_MS);
    }
    host_unlock(node->host);
}
