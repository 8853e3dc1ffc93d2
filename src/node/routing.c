#include "node/routing.h"

static bool find_plan(void *context, uint64_t partition, struct group_hint *hint)
{
    const struct catalog *catalog = *(struct catalog **)context;
    const struct catalog_group *group = catalog ? catalog_find_group(catalog, partition) : NULL;
    if (!group)
        return false;
    for (hint->count = 0; hint->count < group->plan.count; hint->count++)
        hint->nodes[hint->count] = group->plan.members[hint->count].node;
    return true;
}

struct finder *routing_start(struct host *host, struct group_map *map, const struct settings *settings,
                             struct catalog **catalog)
{
    group_map_set_directory(map, find_plan, catalog);
    return finder_new(host, map, settings);
}

static void append_group(void *partitions, struct group *group)
{
    uint64_t partition = group_partition(group);
    g_array_append_val(partitions, partition);
}

static void list_groups(void *groups, GArray *partitions)
{
    groups_each(groups, append_group, partitions);
}

static bool describe_group(void *groups, uint64_t partition, struct group_hint *hint)
{
    const struct group *group = groups_find(groups, partition);
    group_get_hint(group, hint);
    return group_has_lease(group);
}

void routing_serve(struct finder *finder, struct groups *groups)
{
    static const struct own_groups own = {list_groups, describe_group};
    finder_serve(finder, &own, groups);
}
