#include "cluster/planner.h"

#include <assert.h>

#include "cluster/placement.h"
#include "cluster/shares.h"

enum {
    /* With this many seats, rounding leaves the smallest node within about 3% of its share. */
    SEATS_PER_UNIT = 16,
    /* A node smaller than this part of the mean is no reason for more partitions. */
    SMALLEST_DIVISOR = 4,
    GROUPS_PER_CHANGE = 1 << PLANNER_BITS_MAX,
};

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

static unsigned holders_of(const struct catalog *catalog, const struct catalog_table *table, enum half half)
{
    return half == HALF_BLOCKS ? table->shape.copies : wanted_width(catalog, table);
}

unsigned planner_holders(const struct catalog *catalog, uint64_t partition)
{
    return holders_of(catalog, catalog_find_table(catalog, partition_table(partition)),
                      partition_half(partition));
}

bool planner_has_given_up(const struct catalog *catalog, uint64_t node)
{
    const struct catalog_node *listed = catalog_find_node(catalog, node);
    return !listed || listed->absent;
}

/* ---- How many partitions ---- */

static unsigned bits_for(const GPtrArray *nodes, unsigned copies, enum half half)
{
    uint64_t sum = 0, smallest = UINT64_MAX;
    unsigned count = 0, width = MAX(copies, PLANNER_WIDTH_MIN);
    for (unsigned i = 0; i < nodes->len; i++) {
        if (!placement_counts_on(nodes->pdata[i]))
            continue;
        count++;
        sum += placement_weight(nodes->pdata[i]);
        smallest = MIN(smallest, placement_weight(nodes->pdata[i]));
    }
    if (count <= width)
        return PLANNER_BITS_MIN;
    uint64_t units = MIN(sum / smallest, (uint64_t)count * SMALLEST_DIVISOR);
    unsigned seats_per_group = half == HALF_BLOCKS ? copies : width;
    unsigned bits = shares_bits((units + seats_per_group - 1) / seats_per_group, SEATS_PER_UNIT);
    return CLAMP(bits, PLANNER_BITS_MIN, PLANNER_BITS_MAX);
}

unsigned planner_wanted_bits(const struct catalog *catalog, const struct catalog_table *table, enum half half)
{
    unsigned wanted = table->id == CATALOG_TABLE ? 0 : bits_for(catalog->nodes, table->shape.copies, half);
    return MAX(wanted, table->shape.bits[half]);
}

/* ---- Goals ---- */

static struct placement describe_half(const struct catalog *catalog, const struct catalog_table *table,
                                      enum half half, const GPtrArray *nodes)
{
    return (struct placement){.nodes = (struct catalog_node *const *)nodes->pdata,
                              .node_count = nodes->len,
                              .groups = catalog_half(table, half),
                              .group_count = 1U << table->shape.bits[half],
                              .width = wanted_width(catalog, table),
                              .copies = table->shape.copies,
                              .holders = holders_of(catalog, table, half),
                              /* The catalog is too small to be worth moving for balance. */
                              .balance = table->id != CATALOG_TABLE};
}

void planner_found_cluster(struct catalog *catalog, struct member founder)
{
    g_autoptr(catalog_t) old = catalog_copy(catalog);
    g_ptr_array_set_size(catalog->tables, 0);
    catalog_find_node(catalog, founder.node)->member = founder;

    struct table_shape shape = {.copies = 1, .block_size = CATALOG_BLOCK_SIZE_MIN};
    struct catalog_group *group = catalog_add_table(catalog, CATALOG_TABLE, "catalog", &shape)->groups;
    group->founders = group->plan = group->goal = (struct member_list){1, {founder}};
    for (unsigned i = 1; i < old->tables->len; i++) {
        const struct catalog_table *volume = old->tables->pdata[i];
        planner_add_volume(catalog, volume->name, volume->shape.copies, volume->shape.block_size, &founder,
                           1);
    }
}

struct catalog_table *planner_add_volume(struct catalog *catalog, const char *name, unsigned copies,
                                         uint32_t block_size, const struct member *founders, unsigned count)
{
    g_autoptr(GPtrArray) nodes = g_ptr_array_new();
    for (unsigned i = 0; i < count; i++)
        g_ptr_array_add(nodes, catalog_find_node(catalog, founders[i].node));
    struct table_shape shape = {.bits = {bits_for(catalog->nodes, copies, HALF_RECORDS),
                                         bits_for(catalog->nodes, copies, HALF_BLOCKS)},
                                .copies = copies,
                                .block_size = block_size};
    struct catalog_table *table = catalog_add_table(catalog, catalog->next_table++, name, &shape);
    for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
        struct placement placement = describe_half(catalog, table, half, nodes);
        placement.spread_homes = true;
        placement_improve(&placement);
    }
    for (struct catalog_group *group = table->groups; group < table->groups + table->group_count; group++) {
        assert(group->goal.count > 0);
        group->founders = group->plan = group->goal;
    }
    return table;
}

static bool renew_incarnations(const struct catalog *catalog, struct member_list *list)
{
    bool changed = false;
    for (unsigned slot = 0; slot < list->count; slot++) {
        const struct catalog_node *node = catalog_find_node(catalog, list->members[slot].node);
        if (node && node->member.incarnation != 0 && !member_list_has(list, node->member)) {
            list->members[slot] = node->member;
            changed = true;
        }
    }
    return changed;
}

/* The first slot from `from` on, going round, whose member `other` lacks; or -1. */
static int find_stranger(const struct member_list *list, const struct member_list *other, unsigned from)
{
    for (unsigned i = 0; i < list->count; i++) {
        unsigned slot = (from + i) % list->count;
        if (member_list_find(other, list->members[slot].node) < 0)
            return (int)slot;
    }
    return -1;
}

static bool grow_at_once(struct catalog_group *group)
{
    struct member_list *plan = &group->plan;
    unsigned before = plan->count;
    if (find_stranger(plan, &group->goal, 0) >= 0)
        return false;
    while (plan->count < MIN(PLANNER_WIDTH_MIN, group->goal.count)) {
        int slot = find_stranger(&group->goal, plan, 0);
        plan->members[plan->count++] = group->goal.members[slot];
    }
    return plan->count > before;
}

static bool adjust_half(const struct catalog *catalog, const struct catalog_table *table, enum half half)
{
    struct placement placement = describe_half(catalog, table, half, catalog->nodes);
    placement.balance &= planner_wanted_bits(catalog, table, half) == table->shape.bits[half];
    placement.spread_homes = placement.balance && half == HALF_RECORDS;
    struct catalog_group *groups = placement.groups;
    bool changed = false;
    for (unsigned i = 0; i < placement.group_count; i++) {
        changed |= renew_incarnations(catalog, &groups[i].plan);
        changed |= renew_incarnations(catalog, &groups[i].goal);
    }
    /* Once the old goals will not do, the fewest moves are found by starting from where the data is. */
    if (placement_improve(&placement)) {
        changed = true;
        for (unsigned i = 0; i < placement.group_count; i++)
            groups[i].goal = groups[i].plan;
        placement_improve(&placement);
    }
    for (unsigned i = 0; i < placement.group_count; i++)
        changed |= grow_at_once(&groups[i]);
    return changed;
}

bool planner_adjust(struct catalog *catalog)
{
    unsigned touched = 0;
    for (unsigned i = 0; i < catalog->tables->len && touched < GROUPS_PER_CHANGE; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        bool changed = adjust_half(catalog, table, HALF_RECORDS);
        if (table->id != CATALOG_TABLE)
            changed |= adjust_half(catalog, table, HALF_BLOCKS);
        touched += changed ? table->group_count : 0;
    }
    return touched > 0;
}

/* ---- Steps ---- */

static int find_leaver(const struct catalog *catalog, const struct catalog_group *group)
{
    int chosen = -1;
    for (unsigned slot = group->plan.count; slot-- > 0;) {
        uint64_t node = group->plan.members[slot].node;
        if (member_list_find(&group->goal, node) >= 0)
            continue;
        if (node == group->arriving)
            return (int)slot;
        if (chosen < 0 || planner_has_given_up(catalog, node))
            chosen = (int)slot;
    }
    return chosen;
}

/* With the same members, a spare that is to hold data changes places with a holder that is not. */
static struct step reorder(const struct catalog_group *group, unsigned holders)
{
    struct member_list holding = group->plan, to_hold = group->goal;
    holding.count = to_hold.count = MIN(holders, group->plan.count);
    int from = find_stranger(&holding, &to_hold, 0);
    if (from < 0)
        return (struct step){.plan =
                                 partition_half(group->partition) == HALF_BLOCKS ? group->plan : group->goal};
    struct member spare = to_hold.members[find_stranger(&to_hold, &holding, 0)];
    struct step step = {.plan = group->plan, .arriving = spare.node};
    step.plan.members[member_list_find(&group->plan, spare.node)] = group->plan.members[from];
    step.plan.members[from] = spare;
    return step;
}

/* The member of the goal to put in that slot: if there is one, a holder for a holder and a spare for a spare.
 */
static int find_comer(const struct catalog_group *group, unsigned slot, unsigned holders)
{
    return find_stranger(&group->goal, &group->plan, slot < holders ? 0 : holders);
}

struct step planner_step(const struct catalog *catalog, const struct catalog_group *group)
{
    unsigned holders = planner_holders(catalog, group->partition);
    int leaver = find_leaver(catalog, group);
    unsigned slot = leaver < 0 ? group->plan.count : (unsigned)leaver;
    int comer = find_comer(group, slot, holders);
    if (leaver < 0 && comer < 0)
        return reorder(group, holders);

    struct step step = {.plan = group->plan, .leaving = leaver < 0 ? 0 : group->plan.members[slot].node};
    if (comer >= 0) {
        step.plan.members[slot] = group->goal.members[comer];
        step.plan.count += leaver < 0;
        step.arriving = step.plan.members[slot].node;
        return step;
    }
    step.plan.members[slot] = step.plan.members[--step.plan.count];
    for (unsigned i = step.plan.count; i-- > 0;) {
        uint64_t node = step.plan.members[(slot + i) % step.plan.count].node;
        if (step.arriving == 0 || !planner_has_given_up(catalog, node))
            step.arriving = node;
    }
    return step;
}
