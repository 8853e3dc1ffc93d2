#include "node/roster.h"

#include <errno.h>

#include "base/units.h"
#include "cluster/placement.h"
#include "cluster/planner.h"

static int require_node(const struct catalog *catalog, uint64_t id, struct catalog_node **out,
                        struct error *error)
{
    *out = catalog_find_node(catalog, id);
    return *out ? 0 : error_set(error, ENOENT, "the node has been removed meanwhile; see `shoal node list`");
}

bool roster_includes(const GArray *nodes, uint64_t id)
{
    for (unsigned i = 0; i < nodes->len; i++)
        if (g_array_index(nodes, uint64_t, i) == id)
            return true;
    return false;
}

/* ---- Setting ---- */

struct setting_wish {
    uint64_t id;
    const struct node_changes *changes;
};

/* Both may be keys or whole labels. */
static bool has_key_of(char *const *list, const char *label)
{
    size_t length = strcspn(label, "=");
    for (; list && *list; list++)
        if (strcspn(*list, "=") == length && strncmp(*list, label, length) == 0)
            return true;
    return false;
}

static int change_labels(struct catalog_node *node, const struct node_changes *changes, struct error *error)
{
    for (char *const *key = changes->unlabel; key && *key; key++)
        if (!has_key_of(node->labels, *key))
            return error_set(error, ENOENT, "%s has no label '%.100s'; `shoal node list` shows its labels",
                             node->name, *key);
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    for (char **label = node->labels; *label; label++)
        if (!has_key_of(changes->unlabel, *label) && !has_key_of(changes->labels, *label))
            g_strv_builder_add(builder, *label);
    if (changes->labels)
        g_strv_builder_addv(builder, (const char **)changes->labels);
    g_strfreev(node->labels);
    node->labels = g_strv_builder_end(builder);
    return catalog_check_labels(node->labels, error);
}

static int set_node(struct catalog *catalog, void *context, struct error *error)
{
    const struct setting_wish *wish = context;
    const struct node_changes *changes = wish->changes;
    struct catalog_node *node;
    if (require_node(catalog, wish->id, &node, error) != 0 || change_labels(node, changes, error) != 0)
        return error->code;
    const struct catalog_node *namesake =
        changes->name ? catalog_find_node_named(catalog, changes->name) : NULL;
    if (namesake && namesake != node)
        return error_set(error, EEXIST, "the cluster has a node named %s already; choose another --name",
                         changes->name);
    if (changes->name)
        g_strlcpy(node->name, changes->name, sizeof node->name);
    if (changes->capacity_bytes != 0)
        node->capacity_bytes = changes->capacity_bytes;
    return 0;
}

int roster_set(struct client *client, uint64_t id, const struct node_changes *changes, struct error *error)
{
    return client_change(client, set_node, &(struct setting_wish){id, changes}, error);
}

/* ---- Whether nodes may leave ---- */

/* Only a node that answers is counted on to take what others leave. */
static const Wire__NodeReport *report_if_staying(const struct survey *survey, const GArray *leaving,
                                                 const struct catalog_node *node)
{
    bool stays = placement_counts_on(node) && !roster_includes(leaving, node->member.node);
    return stays ? survey_report(survey, node->member.node) : NULL;
}

static int check_copies(const struct catalog *catalog, const struct survey *survey, const GArray *leaving,
                        struct error *error)
{
    unsigned staying = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++)
        staying += report_if_staying(survey, leaving, catalog->nodes->pdata[i]) != NULL;
    for (unsigned i = 1; i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        if (staying < volume->shape.copies && staying > 0)
            return error_set(
                error, ENOSPC,
                "volume %s keeps %u copies, and only %u working node%s would be left; add a node "
                "first, or lower the copies with `shoal volume set`",
                volume->name, volume->shape.copies, staying, staying == 1 ? "" : "s");
    }
    return staying > 0 ? 0 : error_set(error, ENOSPC, "0 working nodes would be left; add a node first");
}

/* A node that is down is taken to hold as much for each seat as the others. */
static uint64_t estimate_stored_bytes(const struct catalog *catalog, const struct survey *survey)
{
    uint64_t bytes = 0, seats = 0, seats_heard = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const Wire__NodeReport *report =
            survey_report(survey, ((struct catalog_node *)catalog->nodes->pdata[i])->member.node);
        bytes += report ? report->used_bytes : 0;
    }
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            seats += table->groups[j].plan.count;
            seats_heard += survey_count_answering(survey, &table->groups[j].plan, GROUP_VOTERS_MAX);
        }
    }
    return seats_heard == 0 ? bytes : bytes + bytes / seats_heard * (seats - seats_heard);
}

/* However large it is, a node takes only one copy of each thing. */
static int check_room(const struct catalog *catalog, const struct survey *survey, const GArray *leaving,
                      struct error *error)
{
    unsigned copies = GROUP_VOTERS_MAX;
    for (unsigned i = 1; i < catalog->tables->len; i++)
        copies = MIN(copies, catalog_planned_copies(catalog->tables->pdata[i]));
    if (catalog->tables->len == 1)
        return 0;
    uint64_t stored = estimate_stored_bytes(catalog, survey), room = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const Wire__NodeReport *report = report_if_staying(survey, leaving, catalog->nodes->pdata[i]);
        if (report)
            room += MIN(report->used_bytes + report->free_bytes, stored / copies + 1);
    }
    if (room >= stored)
        return 0;
    return error_set(error, ENOSPC,
                     "the cluster stores %s, copies included, and the nodes that would be left have room for "
                     "only %s of it; add a node or delete files first",
                     size_format(stored).text, size_format(room).text);
}

static int check_sources(const struct catalog *catalog, const struct survey *survey, const GArray *leaving,
                         struct error *error)
{
    unsigned stranded = 0;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            const struct member_list *plan = &table->groups[j].plan;
            bool affected = false;
            for (unsigned slot = 0; slot < plan->count; slot++)
                affected |= roster_includes(leaving, plan->members[slot].node);
            unsigned holders = planner_holders(catalog, table->groups[j].partition);
            stranded += affected && (survey_count_answering(survey, plan, holders) == 0 ||
                                     2 * survey_count_answering(survey, plan, plan->count) <= plan->count);
        }
    }
    if (stranded == 0)
        return 0;
    return error_set(
        error, EHOSTDOWN,
        "%u partition%s cannot be moved without nodes that are down; start those, or if they are "
        "gone for good, use `shoal node remove --lost`",
        stranded, stranded == 1 ? "" : "s");
}

int roster_check_leaving(const struct catalog *catalog, const struct survey *survey, const GArray *nodes,
                         struct error *error)
{
    bool needed = false;
    for (unsigned i = 0; i < nodes->len; i++) {
        const struct catalog_node *node = catalog_find_node(catalog, g_array_index(nodes, uint64_t, i));
        /* One whose drain is under way has passed this already, and its data now counts twice. */
        needed |= node && !node->draining && catalog_count_seats(catalog, node->member.node) > 0;
    }
    if (check_sources(catalog, survey, nodes, error) != 0 ||
        (needed && (check_copies(catalog, survey, nodes, error) != 0 ||
                    check_room(catalog, survey, nodes, error) != 0)))
        return error->code;
    return 0;
}

/* ---- Draining and removing ---- */

struct drain_wish {
    const GArray *nodes;
    const struct survey *survey; /* NULL to stop. */
};

static int set_draining(struct catalog *catalog, void *context, struct error *error)
{
    const struct drain_wish *wish = context;
    int rc = wish->survey ? roster_check_leaving(catalog, wish->survey, wish->nodes, error) : 0;
    for (unsigned i = 0; rc == 0 && i < wish->nodes->len; i++) {
        struct catalog_node *node;
        rc = require_node(catalog, g_array_index(wish->nodes, uint64_t, i), &node, error);
        if (rc == 0)
            node->draining = wish->survey != NULL;
    }
    return rc;
}

int roster_start_draining(struct client *client, const GArray *nodes, struct error *error)
{
    struct survey *survey = survey_take(client, NULL);
    /* First without a quorum, since the lack of one may be the very thing to explain. */
    int rc = roster_check_leaving(survey->catalog, survey, nodes, error);
    if (rc == 0)
        rc = client_change(client, set_draining, &(struct drain_wish){nodes, survey}, error);
    survey_free(survey);
    return rc;
}

int roster_stop_draining(struct client *client, const GArray *nodes, struct error *error)
{
    return client_change(client, set_draining, &(struct drain_wish){.nodes = nodes}, error);
}

/* A group without a home cannot say whether a member that has left its plan has handed everything over. */
static bool needs(const struct survey *survey, const struct catalog_group *group, uint64_t id)
{
    const Wire__GroupReport *home = survey_home(survey, survey_unsplit(survey, group->partition));
    if (member_list_find(&group->plan, id) >= 0 || member_list_find(&group->goal, id) >= 0)
        return true;
    if (!home)
        return group->arriving != 0;
    for (size_t i = 0; i < home->n_members; i++)
        if (home->members[i]->node == id)
            return true;
    return false;
}

unsigned roster_count_duties(const struct survey *survey, uint64_t id)
{
    unsigned duties = 0;
    for (unsigned i = 0; i < survey->catalog->tables->len; i++) {
        const struct catalog_table *table = survey->catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            duties += needs(survey, &table->groups[j], id);
    }
    const Wire__NodeReport *report = survey_report(survey, id);
    return report ? MAX(duties, (unsigned)report->n_groups) : duties;
}

static int remove_nodes(struct catalog *catalog, void *context, struct error *error)
{
    const GArray *nodes = context;
    for (unsigned i = 0; i < nodes->len; i++) {
        struct catalog_node *node = catalog_find_node(catalog, g_array_index(nodes, uint64_t, i));
        if (node && (!node->draining || catalog_count_seats(catalog, node->member.node) > 0))
            return error_set(error, EBUSY, "the drain of %s was cancelled, so nothing was removed",
                             node->name);
        if (node)
            catalog_remove_node(catalog, node);
    }
    return 0;
}

int roster_remove(struct client *client, const GArray *nodes, struct error *error)
{
    return client_change(client, remove_nodes, (void *)nodes, error);
}
