#include "node/client.h"

#include <errno.h>

#include "net/discovery.h"
#include "proto/node.pb-c.h"

enum {
    VIA_HEAD_START_MS = 1000,
    CONFIRM_MS = 400,
    SPREAD_MS = 1000,
    ATTEMPTS_MAX = 1 + TICKET_ADDRESSES_MAX + DISCOVERY_FOUND_MAX
};

/* One address being tried, on a thread of its own. */
struct attempt {
    struct client *client;
    char *address;
    GThread *thread;
    struct error error;
};

struct client {
    struct ticket *ticket;
    struct loop *loop;
    struct host *host;
    struct follower follower;
    struct editor *editor; /* NULL until the first change. */
    bool spreading;        /* A change is on its way to the steward. */
    uint64_t timeout_ms;
    struct attempt attempts[ATTEMPTS_MAX];
    unsigned attempt_count, failed_count;
};

static void *run_attempt(void *context)
{
    struct attempt *attempt = context;
    struct client *client = attempt->client;
    struct error error = {0};
    uint64_t node = 0;
    int rc = loop_connect(client->loop, attempt->address, client->timeout_ms, &node, &error);

    host_lock(client->host);
    if (rc != 0) {
        attempt->error = error;
        client->failed_count++;
        condition_wake_all(client->host, &client->follower.changed);
    } else if (!client->follower.catalog) {
        follower_introduce(&client->follower, node);
    }
    host_unlock(client->host);
    return NULL;
}

static void start_attempt(struct client *client, const char *address)
{
    struct attempt *attempt = &client->attempts[client->attempt_count++];
    attempt->client = client;
    attempt->address = g_strdup(address);
    attempt->thread = g_thread_new("connect", run_attempt, attempt);
}

/* With the lock held. */
static void wait_until(struct client *client, bool (*done)(const struct client *client), uint64_t limit_ms)
{
    uint64_t end_ms = host_now_ms(client->host) + limit_ms, now_ms;
    while (!done(client) && (now_ms = host_now_ms(client->host)) < end_ms)
        condition_wait(client->host, &client->follower.changed, end_ms - now_ms);
}

static bool has_outcome(const struct client *client)
{
    return client->follower.catalog || client->follower.refusal.code != 0 ||
           client->failed_count == client->attempt_count;
}

static bool is_confirmed(const struct client *client)
{
    return client->follower.confirmed;
}

/* A node that turned us away says more than one that was not there. */
static int explain_failure(const struct client *client, const char *ticket_path, struct error *error)
{
    if (client->follower.refusal.code != 0) {
        *error = client->follower.refusal;
        return error->code;
    }
    if (client->attempt_count == 0)
        return error_set(error, EDESTADDRREQ,
                         "the ticket %s holds no address; make another with `shoal ticket create`",
                         ticket_path);
    const struct error *first = NULL;
    for (unsigned i = 0; i < client->attempt_count; i++) {
        const struct error *failure = &client->attempts[i].error;
        if (failure->code == EACCES || failure->code == EPROTONOSUPPORT)
            return error_set(error, failure->code, "cannot use the ticket %s: %s", ticket_path,
                             failure->text);
        if (!first && failure->code != 0)
            first = failure;
    }
    return error_set(error, first ? first->code : ETIMEDOUT,
                     "no node in %s answers (`shoal serve` or `shoal up` starts one): %s", ticket_path,
                     first ? first->text : "timed out");
}

static void seek_nodes(const struct ticket *ticket, const char *listen, GPtrArray *found, struct error *error)
{
    const char *from = listen && discovery_is_outward(listen) ? listen : NULL;
    bool may_look = from;
    for (size_t i = 0; !may_look && i < ticket->address_count; i++)
        may_look = discovery_is_outward(ticket->addresses[i]);
    if (may_look)
        discovery_seek(ticket->identity.credentials.subject.cluster_id, from, found, error);
}

/* With the lock held, which it gives up meanwhile. */
static void try_local_network(struct client *client, const char *listen, struct error *error)
{
    g_autoptr(GPtrArray) found = g_ptr_array_new_with_free_func(g_free);
    host_unlock(client->host);
    seek_nodes(client->ticket, listen, found, error);
    host_lock(client->host);
    for (unsigned i = 0; i < found->len; i++)
        start_attempt(client, found->pdata[i]);
    if (found->len > 0)
        wait_until(client, has_outcome, client->timeout_ms + CALL_POLL_MS);
}

/* With the lock held. */
static int fetch_catalog(struct client *client, const struct client_options *options, struct error *error)
{
    if (options->via) {
        start_attempt(client, options->via);
        wait_until(client, has_outcome, VIA_HEAD_START_MS);
    }
    for (size_t i = 0; !client->follower.catalog && i < client->ticket->address_count; i++)
        start_attempt(client, client->ticket->addresses[i]);
    /* A little longer than the attempts take, so that they can say why they failed. */
    wait_until(client, has_outcome, client->timeout_ms + CALL_POLL_MS);
    struct error search = {0};
    if (options->seek && !client->follower.catalog && client->follower.refusal.code == 0)
        try_local_network(client, options->listen, &search);
    if (!client->follower.catalog) {
        struct error cause;
        explain_failure(client, options->ticket_path, &cause);
        return error_set(error, cause.code, "%s%s%s", cause.text, search.code != 0 ? "; " : "", search.text);
    }
    wait_until(client, is_confirmed, CONFIRM_MS);
    return 0;
}

static int read_ticket(const char *path, struct ticket **out, struct error *error)
{
    int rc = ticket_read(path, out, error);
    if (rc == ENOENT)
        return error_set(
            error, rc, "there is no ticket at %s; `shoal up` and `shoal init` write one as DIR/ticket", path);
    if (rc == 0 && (*out)->identity.credentials.subject.node_id != 0) {
        /* Using it would take over that node's connections. */
        ticket_free(*out);
        return error_set(error, EINVAL, "%s is a node's own identity; use a ticket instead", path);
    }
    return rc;
}

int client_open(const struct client_options *options, struct client **out, struct error *error)
{
    struct address via;
    if (options->via && address_parse(options->via, &via, error) != 0)
        return error_wrap(error, "--via");
    struct ticket *ticket;
    int rc = read_ticket(options->ticket_path, &ticket, error);
    if (rc != 0)
        return rc;
    struct loop *loop;
    rc = loop_start(&ticket->identity.credentials, &loop, error);
    if (rc != 0) {
        ticket_free(ticket);
        return rc;
    }

    struct client *client = g_new(struct client, 1);
    *client = (struct client){.ticket = ticket,
                              .loop = loop,
                              .host = loop_host(loop),
                              .timeout_ms = options->timeout_ms ? options->timeout_ms : CLIENT_CONNECT_MS};
    host_lock(client->host);
    follower_init(&client->follower, loop, NULL, NULL);
    rc = fetch_catalog(client, options, error);
    host_unlock(client->host);
    if (rc == 0)
        *out = client;
    else
        client_close(client);
    return rc;
}

void client_close(struct client *client)
{
    g_clear_pointer(&client->editor, editor_free);
    loop_stop(client->loop);
    for (unsigned i = 0; i < client->attempt_count; i++) {
        g_thread_join(client->attempts[i].thread);
        g_free(client->attempts[i].address);
    }
    host_lock(client->host);
    follower_fini(&client->follower);
    host_unlock(client->host);
    loop_free(client->loop);
    ticket_free(client->ticket);
    g_free(client);
}

struct host *client_host(struct client *client)
{
    return client->host;
}

struct group_map *client_map(struct client *client)
{
    return client->follower.map;
}

const struct settings *client_settings(struct client *client)
{
    return &client->follower.settings;
}

const struct ticket *client_ticket(struct client *client)
{
    return client->ticket;
}

struct catalog *client_catalog(struct client *client)
{
    host_lock(client->host);
    struct catalog *catalog = catalog_ref(client->follower.catalog);
    host_unlock(client->host);
    return catalog;
}

int client_find_volume(struct client *client, const char *name, uint32_t *table, struct error *error)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    struct catalog_table *volume;
    int rc = catalog_require_volume(catalog, name, &volume, error);
    if (rc == 0)
        *table = volume->id;
    return rc;
}

static void on_spread(void *context, struct message *message)
{
    struct client *client = context;
    client->spreading = false;
    condition_wake_all(client->host, &client->follower.changed);
    if (message)
        message_free(message);
}

/* Waits until the steward has this client's generation, so that the next command sees the change. */
static void await_steward(struct client *client)
{
    host_lock(client->host);
    Wire__Follow body = WIRE__FOLLOW__INIT;
    body.generation = client->follower.catalog->generation - 1;
    body.hold = true;
    struct request request = {.to = group_map_get(client->follower.map, CATALOG_PARTITION)->home,
                              .kind = WIRE__NODE_KIND__NODE_KIND_FOLLOW,
                              .body = &body,
                              .reply_type = &wire__follow_reply__descriptor,
                              .timeout_ms = SPREAD_MS};
    client->spreading = request.to != 0;
    if (client->spreading)
        host_request(client->host, &request, on_spread, client);
    while (client->spreading)
        condition_wait(client->host, &client->follower.changed, SPREAD_MS);
    host_unlock(client->host);
}

int client_change(struct client *client, catalog_edit *edit, void *context, struct error *error)
{
    if (!client->editor)
        client->editor = editor_new(&client->follower, CLIENT_CHANGE_MS);
    int rc = editor_change(client->editor, edit, context, error);
    if (rc == 0)
        await_steward(client);
    return rc;
}
