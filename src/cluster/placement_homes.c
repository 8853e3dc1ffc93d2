/* Evens out the homes. A node with too many passes one to a fellow holder, who may in turn pass one of its
 * own on, until the chain reaches a node with at least two fewer. */
#include "cluster/placement_i.h"

struct homes {
    struct seats *groups;
    unsigned holders;
    GArray **of_node; /* The groups (unsigned) whose home it is. */

    /* The search under way. */
    unsigned search;
    struct visit {
        unsigned search, group, slot; /* The seat through which the node was reached. */
    } * visits;
    unsigned *queue;
};

static void pass_along_chain(struct homes *homes, unsigned source, unsigned node)
{
    while (node != source) {
        const struct visit *visit = &homes->visits[node];
        struct seats *seats = &homes->groups[visit->group];
        unsigned giver = seats->nodes[0], place = 0;
        while (g_array_index(homes->of_node[giver], unsigned, place) != visit->group)
            place++;
        g_array_remove_index_fast(homes->of_node[giver], place);
        g_array_append_val(homes->of_node[node], visit->group);
        seats->nodes[visit->slot] = giver;
        seats->nodes[0] = node;
        node = giver;
    }
}

static bool shed_one(struct homes *homes, unsigned source)
{
    unsigned queued = 0;
    homes->visits[source].search = ++homes->search;
    homes->queue[queued++] = source;
    for (unsigned next = 0; next < queued; next++) {
        const GArray *own = homes->of_node[homes->queue[next]];
        for (unsigned i = 0; i < own->len; i++) {
            unsigned group = g_array_index(own, unsigned, i);
            for (unsigned slot = 1; slot < MIN(homes->holders, homes->groups[group].count); slot++) {
                unsigned node = homes->groups[group].nodes[slot];
                if (homes->visits[node].search == homes->search)
                    continue;
                homes->visits[node] = (struct visit){homes->search, group, slot};
                homes->queue[queued++] = node;
                if (homes->of_node[node]->len + 2 <= homes->of_node[source]->len) {
                    pass_along_chain(homes, source, node);
                    return true;
                }
            }
        }
    }
    return false;
}

void homes_spread(struct seats *groups, unsigned group_count, unsigned holders, unsigned node_count)
{
    g_autoptr(GPtrArray) lists = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    for (unsigned node = 0; node < node_count; node++)
        g_ptr_array_add(lists, g_array_new(FALSE, FALSE, sizeof(unsigned)));
    g_autofree struct visit *visits = g_new0(struct visit, node_count);
    g_autofree unsigned *queue = g_new(unsigned, node_count);
    struct homes homes = {groups, holders, (GArray **)lists->pdata, 0, visits, queue};
    for (unsigned group = 0; group < group_count; group++)
        if (groups[group].count > 0)
            g_array_append_val(homes.of_node[groups[group].nodes[0]], group);

    for (bool changed = true; changed;) {
        changed = false;
        for (unsigned node = 0; node < node_count; node++)
            while (homes.of_node[node]->len >= 2 && shed_one(&homes, node))
                changed = true;
    }
}
