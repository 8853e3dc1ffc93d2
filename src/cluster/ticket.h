/* cluster/ticket.h: an identity and some addresses, as a small text file that lets its holder in.
 *
 * A node keeps its own identity in the same form: a ticket whose subject has a node id.
 *
 *   a new cluster:  ticket_new_cluster -> admin;  ticket_issue_node(admin, node_id_new()) -> the first node
 *   a new node:     ticket_read -> admin;         ticket_issue_node(admin, node_id_new())
 *   a new ticket:   ticket_issue(admin or node, role), then ticket_format or ticket_write
 *
 * Start a loop with &ticket->identity.credentials; their `subject` holds the ids and the role.
 * Addresses are hints: they are not signed, and a person may edit them. */
#pragma once
#include "base/bytes.h"
#include "cluster/identity.h"

enum { TICKET_VERSION = 1, TICKET_ADDRESSES_MAX = 8 };

struct ticket {
    struct identity identity;
    char *addresses[TICKET_ADDRESSES_MAX];
    size_t address_count;
};

/* Makes a new cluster's authority, and returns an admin ticket without addresses. */
int ticket_new_cluster(struct ticket **out, struct error *error);
/* Both copy the issuer's addresses. They fail with EPERM unless the issuer is an admin's or a node's own. */
int ticket_issue(const struct ticket *issuer, enum role role, struct ticket **out, struct error *error);
int ticket_issue_node(const struct ticket *issuer, uint64_t node_id, struct ticket **out,
                      struct error *error);
/* Wipes the keys. Accepts NULL. */
void ticket_free(struct ticket *ticket);

/* Returns false, changing nothing, when the ticket is full or the text is no HOST:PORT. Adding an address
 * twice keeps one. */
bool ticket_add_address(struct ticket *ticket, const char *address);
void ticket_clear_addresses(struct ticket *ticket);

/* The text holds secrets, and is wiped with its last reference. A NUL follows it, outside its size. */
GBytes *ticket_format(const struct ticket *ticket);
/* Replaces the file atomically and durably, with mode 0600. */
int ticket_write(const struct ticket *ticket, const char *path, struct error *error);

/* Both take what base/ini.h takes. A damaged, truncated or foreign file fails with EINVAL, and an unknown
 * version with EPROTONOSUPPORT. `name` stands for the file in messages. */
int ticket_read(const char *path, struct ticket **out, struct error *error);
int ticket_parse(const char *name, struct slice text, struct ticket **out, struct error *error);
