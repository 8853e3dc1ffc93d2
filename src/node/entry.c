#include "node/entry.h"

/* Some file systems report a size that wavers, which is no reason to move data. */
enum { WAVERING_DIVISOR = 8 };

static bool is_news(uint64_t measured, uint64_t listed)
{
    return measured != 0 && MAX(measured, listed) - MIN(measured, listed) > listed / WAVERING_DIVISOR;
}

bool entry_is_right(const struct node *node, const struct catalog *catalog)
{
    if (!node_is_registered(node, catalog))
        return false;
    const struct catalog_node *listed = catalog_find_node(catalog, node->self.member.node);
    return listed->capacity_bytes != 0 ||
           (listed->medium_bytes != 0 &&
            !is_news(space_capacity_bytes(node->server->space), listed->medium_bytes));
}

int entry_register(struct catalog *catalog, void *context, struct error *error)
{
    const struct node *node = context;
    const struct catalog_node *self = &node->self;
    int rc = folder_check_not_removed(node->folder, catalog, error);
    if (rc != 0)
        return rc;
    struct catalog_node *listed = catalog_find_node(catalog, self->member.node);
    if (!listed) {
        g_autofree char *name = catalog_unique_name(catalog, self->member.node, self->name);
        listed = catalog_put_node(catalog, self);
        g_strlcpy(listed->name, name, sizeof listed->name);
    }
    listed->member = self->member;
    g_strlcpy(listed->address, self->address, sizeof listed->address);
    struct store_room room;
    rc = store_room(node->store, &room, error);
    if (rc == 0 && is_news(MAX(room.total_bytes, 1), listed->medium_bytes))
        listed->medium_bytes = MAX(room.total_bytes, 1);
    return rc;
}
