#include "node/lost.h"

#include <errno.h>

#include "cluster/planner.h"
#include "node/roster.h"
#include "table/reform.h"

/* Puts the catalog above any that the lost nodes can have handed out, or may yet make among themselves. */
#define GENERATION_STEP ((uint64_t)1 << 20)

struct removal {
    const struct catalog *known;
    const GArray *nodes;
};

static int check_silent(struct client *client, const GArray *nodes, struct error *error)
{
    struct survey *survey = survey_take(client, NULL);
    int rc = 0;
    for (unsigned i = 0; rc == 0 && i < survey->catalog->nodes->len; i++) {
        const struct catalog_node *node = survey->catalog->nodes->pdata[i];
        if (roster_includes(nodes, node->member.node) && survey_report(survey, node->member.node))
            rc = error_set(error, EBUSY,
                           "%s answers, so it is not lost; leave out --lost, and its data is moved first",
                           node->name);
    }
    survey_free(survey);
    return rc;
}

static GArray *list_groups(const struct catalog *catalog)
{
    GArray *groups = g_array_new(FALSE, FALSE, sizeof(struct reform_group));
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            const struct member_list *plan = &table->groups[j].plan;
            struct reform_group group = {.partition = table->groups[j].partition,
                                         .planned_count = plan->count};
            for (unsigned slot = 0; slot < plan->count; slot++)
                group.planned[slot] = plan->members[slot].node;
            g_array_append_val(groups, group);
        }
    }
    return groups;
}

/* A block counts as written once a majority of its holders have it. */
static void count_losses(const struct catalog *catalog, const GArray *lost, const struct reform_group *group,
                         struct losses *losses)
{
    losses->partitions++;
    if (partition_half(group->partition) == HALF_RECORDS) {
        losses->records_gone += group->outcome == REFORM_EMPTIED || group->outcome == REFORM_SALVAGED;
        losses->records_in_doubt += group->outcome == REFORM_RESUMED;
        return;
    }
    unsigned holders = MIN(planner_holders(catalog, group->partition), group->planned_count), left = 0;
    unsigned whole = 0;
    for (unsigned slot = 0; slot < holders; slot++) {
        bool survives = !roster_includes(lost, group->planned[slot]);
        left += survives;
        whole += survives && group->planned[slot] != catalog_find_group(catalog, group->partition)->arriving;
    }
    losses->blocks_gone += left == 0;
    losses->blocks_in_doubt += left > 0 && (2 * whole < holders || group->outcome != REFORM_INTACT);
}

static int reform(struct client *client, const struct catalog *catalog, const GArray *nodes, bool only_look,
                  struct losses *losses, struct error *error)
{
    g_autoptr(GArray) lost = g_array_copy((GArray *)nodes);
    for (unsigned i = catalog->removed->len; i-- > 0 && lost->len < REFORM_LOST_MAX;)
        g_array_append_val(lost, g_array_index(catalog->removed, struct catalog_removed, i).id);
    g_autoptr(GArray) others = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        if (node->member.incarnation != 0 && !roster_includes(nodes, node->member.node))
            g_array_append_val(others, node->member.node);
    }
    g_autoptr(GArray) groups = list_groups(catalog);
    struct reform work = {(uint64_t *)lost->data,
                          lost->len,
                          (uint64_t *)others->data,
                          others->len,
                          (struct reform_group *)groups->data,
                          groups->len,
                          only_look};
    int rc = reform_run(client_host(client), &work, error);
    *losses = (struct losses){0};
    unsigned put_off = 0;
    for (unsigned i = 0; rc == 0 && i < groups->len; i++) {
        put_off += work.groups[i].outcome == REFORM_PUT_OFF;
        if (partition_table(work.groups[i].partition) != CATALOG_TABLE)
            count_losses(catalog, lost, &work.groups[i], losses);
    }
    if (put_off > 0)
        return error_set(error, EHOSTDOWN,
                         "%u partition%s on other nodes that do not answer; start those, or name them too, "
                         "and run this again",
                         put_off, put_off == 1 ? " depends" : "s depend");
    return rc;
}

int lost_foresee(struct client *client, const GArray *nodes, struct losses *losses, struct error *error)
{
    if (nodes->len > REFORM_LOST_MAX)
        return error_set(error, E2BIG, "name at most %d nodes at a time", REFORM_LOST_MAX);
    int rc = check_silent(client, nodes, error);
    g_autoptr(catalog_t) catalog = client_catalog(client);
    return rc != 0 ? rc : reform(client, catalog, nodes, true, losses, error);
}

/* Nobody may found such a group again, next to the one that was re-formed. */
static void forget_founders(struct catalog_group *group, const GArray *nodes)
{
    for (unsigned slot = 0; slot < group->founders.count; slot++)
        if (roster_includes(nodes, group->founders.members[slot].node))
            group->founders.count = 0;
}

static int remove_lost(struct catalog *catalog, void *context, struct error *error G_GNUC_UNUSED)
{
    const struct removal *removal = context;
    /* The catalog's own group may have lost changes that the nodes have already acted on. */
    if (catalog->generation < removal->known->generation) {
        g_autoptr(catalog_t) other = catalog_copy(removal->known);
        struct catalog older = *catalog;
        *catalog = *other;
        *other = older;
    }
    catalog->generation += GENERATION_STEP;
    for (unsigned i = 0; i < removal->nodes->len; i++) {
        struct catalog_node *node = catalog_find_node(catalog, g_array_index(removal->nodes, uint64_t, i));
        if (node)
            catalog_remove_node(catalog, node);
    }
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            forget_founders(&table->groups[j], removal->nodes);
    }
    return 0;
}

int lost_remove(struct client *client, const GArray *nodes, struct losses *losses, struct error *error)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    int rc = check_silent(client, nodes, error);
    if (rc == 0)
        rc = reform(client, catalog, nodes, false, losses, error);
    return rc != 0 ? rc : client_change(client, remove_lost, &(struct removal){catalog, nodes}, error);
}
