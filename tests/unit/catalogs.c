#include "unit/catalogs.h"

struct catalog_node *add_numbered_node(struct catalog *catalog, unsigned number)
{
    struct catalog_node node = {.member = {number, 100 + number}};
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
