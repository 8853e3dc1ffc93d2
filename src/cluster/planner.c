#include "cluster/planner.h"

#include <assert.h>

/* How many members the table's groups should have, nodes permitting. */
static unsigned wanted_width(const struct catalog *catalog, const struct catalog_table *table)
{
    unsigned width = MAX(PLANNER_WIDTH_MIN, table->shape.copies);
    for (unsigned i = 0; table->id == CATALOG_TABLE && i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        width = MAX(width, volume->shape.copies);
    }
    return width;
}

static bool is_in_memory(const struct catalog *catalog, struct member member)
{
    const struct catalog_node *node = catalog_find_node(catalog, member.node);
    return node && node->in_memory;
}

/* A group of two needs both members for ever, so one restart of the node in memory would strand the data on
 * the other's disk. Such a group is safer as the disk alone. */
static bool is_fragile_pair(const struct catalog *catalog, const struct member_list *list)
{
    return list->count == 2 && !is_in_memory(catalog, list->members[0]) &&
           is_in_memory(catalog, list->members[1]);
}

/* Each group starts one node further on than the last, so that every slot is spread evenly. */
static void found_groups(const struct catalog *catalog, struct catalog_table *table,
                         const struct member *founders, unsigned count)
{
    for (unsigned i = 0; count == 2 && i < 2; i++) {
        if (is_fragile_pair(catalog, &(struct member_list){2, {founders[i], founders[1 - i]}})) {
            founders += i;
            count = 1;
        }
    }
    unsigned width = MIN(count, wanted_width(catalog, table));
    for (unsigned i = 0; i < table->group_count; i++) {
        struct catalog_group *group = &table->groups[i];
        group->founders.count = width;
        for (unsigned slot = 0; slot < width; slot++)
            group->founders.members[slot] = founders[((uint64_t)table->id + i + slot) % count];
        group->plan = group->founders;
    }
}

void planner_found_cluster(struct catalog *catalog, struct member founder)
{
    g_autoptr(catalog_t) old = catalog_copy(catalog);
    g_ptr_array_set_size(catalog->tables, 0);
    catalog_find_node(catalog, founder.node)->member = founder;

    struct table_shape shape = {.copies = 1, .block_size = CATALOG_BLOCK_SIZE_MIN};
    found_groups(catalog, catalog_add_table(catalog, CATALOG_TABLE, "catalog", &shape), &founder, 1);
    for (unsigned i = 1; i < old->tables->len; i++) {
        const struct catalog_table *volume = old->tables->pdata[i];
        planner_add_volume(catalog, volume->name, volume->shape.copies, volume->shape.block_size, &founder,
                           1);
    }
}

struct catalog_table *planner_add_volume(struct catalog *catalog, const char *name, unsigned copies,
                                         uint32_t block_size, const struct member *founders, unsigned count)
{
    assert(count > 0);
    unsigned bits = PLANNER_BITS_MIN;
    while (bits < PLANNER_BITS_MAX && 1U << bits < 2 * count)
        bits++;
    struct table_shape shape = {{bits, bits}, copies, block_size};
    struct catalog_table *table = catalog_add_table(catalog, catalog->next_table++, name, &shape);
    found_groups(catalog, table, founders, count);
    return table;
}

static bool renew_incarnations(const struct catalog *catalog, struct member_list *plan)
{
    bool changed = false;
    for (unsigned slot = 0; slot < plan->count; slot++) {
        const struct catalog_node *node = catalog_find_node(catalog, plan->members[slot].node);
        if (node && node->member.incarnation != 0 && !member_list_has(plan, node->member)) {
            plan->members[slot] = node->member;
            changed = true;
        }
    }
    return changed;
}

/* How many plans each node is in, by its place in catalog->nodes. */
static unsigned *count_loads(const struct catalog *catalog)
{
    unsigned *loads = g_new0(unsigned, catalog->nodes->len);
    for (unsigned n = 0; n < catalog->nodes->len; n++) {
        const struct catalog_node *node = catalog->nodes->pdata[n];
        for (unsigned i = 0; i < catalog->tables->len; i++) {
            const struct catalog_table *table = catalog->tables->pdata[i];
            for (unsigned j = 0; j < table->group_count; j++)
                loads[n] += member_list_find(&table->groups[j].plan, node->member.node) >= 0;
        }
    }
    return loads;
}

static bool add_least_used(const struct catalog *catalog, struct member_list *plan, unsigned *loads)
{
    const struct catalog_node *best = NULL;
    unsigned *best_load = NULL;
    for (unsigned n = 0; n < catalog->nodes->len; n++) {
        const struct catalog_node *node = catalog->nodes->pdata[n];
        if (node->member.incarnation != 0 && member_list_find(plan, node->member.node) < 0 &&
            (!best || loads[n] < *best_load)) {
            best = node;
            best_load = &loads[n];
        }
    }
    if (!best)
        return false;
    plan->members[plan->count++] = best->member;
    ++*best_load;
    return true;
}

bool planner_adjust(struct catalog *catalog)
{
    g_autofree unsigned *loads = count_loads(catalog);
    bool changed = false;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        struct catalog_table *table = catalog->tables->pdata[i];
        unsigned width = wanted_width(catalog, table);
        for (unsigned j = 0; j < table->group_count; j++) {
            struct member_list *plan = &table->groups[j].plan;
            changed |= renew_incarnations(catalog, plan);
            struct member_list grown = *plan;
            while (grown.count < width && add_least_used(catalog, &grown, loads))
                continue;
            if (grown.count > plan->count && !is_fragile_pair(catalog, &grown)) {
                *plan = grown;
                changed = true;
            }
        }
    }
    return changed;
}
