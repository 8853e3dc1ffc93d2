#include "node/tickets.h"

#include <errno.h>

void tickets_record(struct catalog *catalog, const struct ticket *ticket)
{
    const struct subject *subject = &ticket->identity.credentials.subject;
    catalog_add_ticket(catalog, &(struct catalog_ticket){.id = subject->ticket_id,
                                                         .role = subject->role,
                                                         .issued = g_get_real_time() / G_USEC_PER_SEC});
}

void tickets_set_addresses(struct ticket *ticket, const struct catalog *catalog)
{
    ticket_clear_addresses(ticket);
    const struct member_list *plan = &catalog_find_group(catalog, CATALOG_PARTITION)->plan;
    for (unsigned slot = 0; slot < plan->count; slot++) {
        const struct catalog_node *node = catalog_find_node(catalog, plan->members[slot].node);
        if (node)
            ticket_add_address(ticket, node->address);
    }
    for (unsigned i = 0; i < catalog->nodes->len && ticket->address_count < TICKET_ADDRESSES_MAX; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        ticket_add_address(ticket, node->address);
    }
}

int tickets_refresh_file(const char *path, uint64_t cluster_id, const struct catalog *catalog,
                         struct error *error)
{
    struct ticket *ticket;
    int rc = ticket_read(path, &ticket, error);
    if (rc != 0)
        return rc;
    g_autoptr(GBytes) before = ticket_format(ticket);
    tickets_set_addresses(ticket, catalog);
    g_autoptr(GBytes) after = ticket_format(ticket);
    if (ticket->identity.credentials.subject.cluster_id != cluster_id)
        rc = error_set(error, EINVAL, "%s is a ticket for another cluster; move it away", path);
    else if (!g_bytes_equal(before, after))
        rc = ticket_write(ticket, path, error);
    ticket_free(ticket);
    return rc;
}
