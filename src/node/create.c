#include "node/create.h"

#include <errno.h>

#include "cluster/planner.h"
#include "node/folder.h"
#include "node/listen.h"
#include "node/tickets.h"

struct creation {
    const struct new_node *wish;
    struct catalog_node node;
    struct folder *folder;
    struct store *store;
};

/* Checks the addresses before it touches the disk. */
static int begin(struct creation *creation, struct error *error)
{
    const struct new_node *wish = creation->wish;
    const char *advertise = wish->advertise ? wish->advertise : "";
    struct address listen;
    int rc = address_parse(wish->listen ? wish->listen : LISTEN_DEFAULT, &listen, error);
    if (rc == 0)
        rc = listen_settle_port(&listen, 0, error);
    if (rc == 0)
        rc = listen_public_address(&listen, advertise, NULL, creation->node.address, error);
    if (rc == 0)
        rc = folder_begin(wish->path, &creation->folder, error);
    if (rc != 0)
        return rc;

    struct folder *folder = creation->folder;
    g_autofree char *listen_text = address_format(&listen);
    g_strlcpy(folder->listen, listen_text, sizeof folder->listen);
    g_strlcpy(folder->advertise, advertise, sizeof folder->advertise);
    folder->in_memory = wish->in_memory;
    creation->node.member.node = folder->self.node;
    creation->node.capacity_bytes = wish->capacity_bytes;
    creation->node.labels = wish->labels;
    creation->node.in_memory = wish->in_memory;
    return folder_create_store(folder, &creation->store, error);
}

static int write_credentials(const struct creation *creation, const struct ticket *issuer,
                             struct error *error)
{
    g_autofree char *path = folder_file(creation->folder, "credentials");
    struct ticket *own = NULL;
    int rc = ticket_issue_node(issuer, creation->folder->self.node, &own, error);
    if (rc == 0)
        rc = ticket_write(own, path, error);
    ticket_free(own);
    return rc;
}

/* Finishes the folder if `rc` is 0, and otherwise removes it. */
static int end(struct creation *creation, int rc, struct catalog_node *made, struct error *error)
{
    g_clear_pointer(&creation->store, store_close);
    if (rc == 0) {
        creation->folder->finished = true;
        rc = folder_write_identity(creation->folder, error);
    }
    if (rc != 0 && creation->folder)
        folder_abandon(creation->folder);
    folder_free(creation->folder);
    *made = creation->node;
    made->labels = NULL;
    return rc;
}

static int add_node(struct catalog *catalog, void *context, struct error *error)
{
    struct creation *creation = context;
    struct catalog_node *node = &creation->node;
    const char *wanted = creation->wish->name;
    struct catalog_node *namesake = wanted ? catalog_find_node_named(catalog, wanted) : NULL;
    if (namesake && namesake->member.incarnation != 0)
        return error_set(error, EEXIST, "the cluster has a node named %s already; choose another --name",
                         wanted);
    /* It may be all that is left of a join that failed. If it does serve one day, it lists itself again. */
    if (namesake)
        g_ptr_array_remove(catalog->nodes, namesake);

    g_autofree char *name =
        wanted ? g_strdup(wanted) : catalog_unique_name(catalog, node->member.node, g_get_host_name());
    g_strlcpy(node->name, name, sizeof node->name);
    catalog_put_node(catalog, node);
    return 0;
}

static int found_cluster(struct creation *creation, struct ticket *admin, struct error *error)
{
    g_autoptr(catalog_t) catalog = catalog_new();
    g_autofree char *ticket_path = folder_file(creation->folder, "ticket");
    catalog->generation = 1;
    add_node(catalog, creation, error);
    planner_found_cluster(catalog, creation->folder->self);
    tickets_record(catalog, admin);
    tickets_set_addresses(admin, catalog);
    if (write_credentials(creation, admin, error) != 0 || ticket_write(admin, ticket_path, error) != 0)
        return error->code;
    return folder_save_catalog(creation->folder, creation->store, catalog, error);
}

int node_create_first(const struct new_node *wish, struct catalog_node *made, struct error *error)
{
    struct creation creation = {.wish = wish};
    struct ticket *admin = NULL;
    int rc = ticket_new_cluster(&admin, error);
    if (rc == 0)
        rc = begin(&creation, error);
    if (rc == 0)
        rc = found_cluster(&creation, admin, error);
    ticket_free(admin);
    return end(&creation, rc, made, error);
}

/* Groups would wait in vain for a member that they cannot dial. */
static int check_loopback_will_do(struct client *client, struct error *error)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        if (!listen_is_local(node->address))
            return error_set(
                error, EINVAL,
                "%s is on another machine (%s) and could not reach a node on loopback; add --listen "
                "HOST:PORT with an address of this machine",
                node->name, node->address);
    }
    return 0;
}

int node_create_joined(const struct new_node *wish, struct client *client, struct catalog_node *made,
                       struct error *error)
{
    struct creation creation = {.wish = wish};
    int rc = wish->listen || wish->advertise ? 0 : check_loopback_will_do(client, error);
    if (rc == 0)
        rc = begin(&creation, error);
    if (rc == 0)
        rc = write_credentials(&creation, client_ticket(client), error);
    if (rc == 0)
        rc = client_change(client, add_node, &creation, error);
    if (rc == 0) {
        g_autoptr(catalog_t) catalog = client_catalog(client);
        rc = folder_save_catalog(creation.folder, creation.store, catalog, error);
    }
    return end(&creation, rc, made, error);
}
