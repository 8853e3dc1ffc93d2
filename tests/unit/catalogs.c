#include "unit/catalogs.h"

struct catalog_node *add_numbered_node(struct catalog *catalog, unsigned number)
{
    struct catalog_node node = {.member = {number, 100 + number}, .medium_bytes = (uint64_t)1 << 40};
    g_snprintf(node.name, sizeof node.name, "node%u", number);
    g_snprintf(node.address, sizeof node.address, "127.0.0.1:%u", 7400 + number);
    return catalog_put_node(catalog, &node);
}

struct catalog *catalog_of_nodes(unsigned count)
{
    struct catalog *catalog = catalog_new();
    catalog->generation = 1;
    planner_found_cluster(catalog, add_numbered_node(catalog, 1)->member);
    for (unsigned number = 2; number <= count; number++)
        add_numbered_node(catalog, number);
    planner_adjust(catalog);
    return catalog;
}

struct catalog_table *add_volume_on_all(struct catalog *catalog, const char *name, unsigned copies)
{
    g_autofree struct member *founders = g_new(struct member, catalog->nodes->len);
    for (unsigned i = 0; i < catalog->nodes->len; i++)
        founders[i] = ((struct catalog_node *)catalog->nodes->pdata[i])->member;
    return planner_add_volume(catalog, name, copies, 1 << 20, founders, catalog->nodes->len);
}

/* Returns how many nodes came to hold the group's data. */
static unsigned step_to_goal(const struct catalog *catalog, struct catalog_group *group)
{
    unsigned moves = 0, holders = planner_holders(catalog, group->partition);
    for (unsigned steps = 0; !member_list_equal(&group->plan, &group->goal); steps++) {
        g_assert_cmpuint(steps, <, 3 * GROUP_VOTERS_MAX);
        struct step step = planner_step(catalog, group);
        unsigned comers = 0, fetchers = 0;
        for (unsigned slot = 0; slot < step.plan.count; slot++) {
            int before = member_list_find(&group->plan, step.plan.members[slot].node);
            comers += before < 0;
            fetchers += slot < holders && (before < 0 || (unsigned)before >= holders);
        }
        g_assert_true(comers <= 1 && fetchers <= 1 && step.plan.count + 1 >= group->plan.count + comers);
        moves += fetchers;
        group->plan = step.plan;
        if (step.arriving == 0)
            group->goal = step.plan;
    }
    return moves;
}

double follow_planner(struct catalog *catalog)
{
    double moved = 0;
    for (bool changed = true; changed;) {
        changed = planner_adjust(catalog);
        for (unsigned i = 0; i < catalog->tables->len; i++) {
            struct catalog_table *table = catalog->tables->pdata[i];
            for (struct catalog_group *group = table->groups; group < table->groups + table->group_count;
                 group++) {
                unsigned moves = step_to_goal(catalog, group);
                if (partition_half(group->partition) == HALF_BLOCKS)
                    moved += (double)moves / (1U << table->shape.bits[HALF_BLOCKS]);
            }
            for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
                if (planner_wanted_bits(catalog, table, half) > table->shape.bits[half]) {
                    catalog_split(table, half, planner_wanted_bits(catalog, table, half));
                    changed = true;
                }
            }
        }
    }
    return moved;
}
