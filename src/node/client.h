/* node/client.h: a process's way into a cluster, for commands and mounts.
 *
 * A client has a host of its own, running on a thread. It fetches the catalog from whichever node answers
 * first and then follows it, through any node, so that its address book, group map and settings stay
 * current. None of this needs a quorum. Call these functions without the host's lock. */
#pragma once
#include "cluster/ticket.h"
#include "node/editor.h"

enum { CLIENT_CONNECT_MS = 5000, CLIENT_CHANGE_MS = 10000 };

struct client;

struct client_options {
    const char *ticket_path;
    const char *via;     /* HOST:PORT of a node to ask before those in the ticket, or NULL. */
    uint64_t timeout_ms; /* For the first answer; 0 picks CLIENT_CONNECT_MS. */
    /* For a join: when no address answers, look on the local network of `listen`, where the new node is to
     * listen. If that is NULL or loopback, look on every network, unless the ticket too has only loopback. */
    bool seek;
    const char *listen;
};

/* Returns once it has the steward's catalog, or another node's if the steward is not heard from at once.
 * The error says why no node answered, and what to do. */
int client_open(const struct client_options *options, struct client **out, struct error *error);
/* Stops and frees the host, so close its tables and join its tasks first. */
void client_close(struct client *client);

/* These three last until client_close. The map and the settings are guarded by the host's lock. */
struct host *client_host(struct client *client);
struct group_map *client_map(struct client *client);
const struct settings *client_settings(struct client *client);

/* The newest catalog that has arrived (cluster/catalog.h). Release it with catalog_unref. */
struct catalog *client_catalog(struct client *client);
/* Gives the id of the volume's table, whose shape the map then knows. ENOENT, with the names that there
 * are, when there is no such volume. */
int client_find_volume(struct client *client, const char *name, uint32_t *table, struct error *error);

const struct ticket *client_ticket(struct client *client);
/* Changes the catalog, which does need a quorum, and gives the steward a moment to pass the change on. Fails
 * with ETIMEDOUT after CLIENT_CHANGE_MS. One thread at a time may call it. */
int client_change(struct client *client, catalog_edit *edit, void *context, struct error *error);
