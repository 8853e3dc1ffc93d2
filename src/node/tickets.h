/* node/tickets.h: keeps tickets and the catalog in step. */
#pragma once
#include "cluster/catalog.h"
#include "cluster/ticket.h"

/* Lists the ticket as issued now. */
void tickets_record(struct catalog *catalog, const struct ticket *ticket);
/* Replaces the ticket's addresses with the catalog's, those of its own group first. */
void tickets_set_addresses(struct ticket *ticket, const struct catalog *catalog);
/* Does that to a ticket of the given cluster in a file, which is written only if it changes. */
int tickets_refresh_file(const char *path, uint64_t cluster_id, const struct catalog *catalog,
                         struct error *error);
