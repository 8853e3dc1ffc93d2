/* node/entry.h: a running node's own entry in the catalog. */
#pragma once
#include "node/running.h"

/* The catalog has its incarnation and address, and knows how large its medium is. */
bool entry_is_right(const struct node *node, const struct catalog *catalog);
/* A catalog_edit whose context is the node. A node that was removed cannot register. */
int entry_register(struct catalog *catalog, void *context, struct error *error);
