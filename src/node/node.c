#include "node/running.h"

#include <errno.h>
#include <unistd.h>

#include "base/files.h"
#include "base/log.h"
#include "cluster/planner.h"
#include "node/listen.h"
#include "proto/node.pb-c.h"

enum { EDITOR_TIMEOUT_MS = 2000, TWIN_MS = 500, IDLE_MS_MIN = 15000, IDLE_PERIODS = 15 };
/* Puts a catalog that starts over above any that its predecessor can have handed out. */
#define REFOUNDING_STEP ((uint64_t)1 << 20)

void node_fail(void *context, const struct error *error)
{
    struct node *node = context;
    if (node->failure.code != 0)
        return;
    error_set(
        &node->failure, error->code ? error->code : EIO,
        "the store in %s has failed, so the node stopped: %s; check the disk, then run `shoal serve` again",
        node->folder->path, error->text);
    node->broken();
}

bool node_is_registered(const struct node *node, const struct catalog *catalog)
{
    const struct catalog_node *listed = catalog_find_node(catalog, node->self.member.node);
    return listed && listed->member.incarnation == node->self.member.incarnation &&
           strcmp(listed->address, node->self.address) == 0;
}

static int read_credentials(struct node *node, struct error *error)
{
    g_autofree char *path = folder_file(node->folder, "credentials");
    int rc = ticket_read(path, &node->credentials, error);
    if (rc == 0 && node->credentials->identity.credentials.subject.node_id != node->folder->self.node)
        rc = error_set(error, EINVAL, "%s belongs to another node; put the right file back", path);
    return rc;
}

static void describe_self(struct node *node, const struct catalog *catalog)
{
    const struct catalog_node *listed = catalog_find_node(catalog, node->folder->self.node);
    if (listed) {
        node->self = *listed;
        node->self.labels = g_strdupv(listed->labels);
    } else {
        g_strlcpy(node->self.name, "node", sizeof node->self.name);
    }
    node->self.member = node->folder->self;
    node->self.in_memory = node->folder->in_memory;
    /* It has forgotten its votes, so it must never pass for the member that it was. */
    if (node->self.in_memory)
        node->self.member.incarnation = node_id_new();
}

/* A node in memory that was the whole cluster has nobody to learn from, so the cluster starts over. */
static int refound_if_alone(struct node *node, struct catalog *catalog, struct error *error)
{
    const struct member_list *plan = &catalog_find_group(catalog, CATALOG_PARTITION)->plan;
    if (!node->self.in_memory || catalog_count_served(catalog) != 1 ||
        member_list_find(plan, node->self.member.node) < 0)
        return 0;
    node->lost_everything = catalog->tables->len > 1;
    catalog->generation += REFOUNDING_STEP;
    catalog_put_node(catalog, &node->self);
    planner_found_cluster(catalog, node->self.member);
    return folder_save_catalog(node->folder, node->store, catalog, error);
}

/* Two processes that vote as one member can lose data. Having to move is how a copied folder shows. */
static int refuse_twin(struct node *node, const char *address, struct error *error)
{
    uint64_t id;
    if (loop_connect(node->loop, address, TWIN_MS, &id, error) != 0 || id != node->self.member.node)
        return 0;
    return error_set(error, EEXIST,
                     "this node is running at %s already, from another copy of %s; stop that one first",
                     address, node->folder->path);
}

static int start_listening(struct node *node, const struct node_options *options, struct error *error)
{
    struct folder *folder = node->folder;
    struct address kept, listen;
    if (address_parse(folder->listen, &kept, error) != 0 ||
        address_parse(options->listen ? options->listen : folder->listen, &listen, error) != 0 ||
        listen_settle_port(&listen, kept.port, error) != 0)
        return error->code;
    bool moved = strcmp(listen.host, kept.host) != 0;
    if ((moved || listen.port != kept.port) &&
        refuse_twin(node, address_is_wildcard(&kept) ? node->self.address : folder->listen, error) != 0)
        return error->code;
    g_autofree char *advertise = g_strdup(options->advertise ? options->advertise
                                          : moved            ? ""
                                                             : folder->advertise);
    g_autofree char *previous = moved ? NULL : g_strdup(node->self.address);
    g_autofree char *wanted = address_format(&listen);
    g_autofree char *bound = NULL;
    if (listen_public_address(&listen, advertise, previous, node->self.address, error) != 0 ||
        loop_listen(node->loop, wanted, &bound, error) != 0)
        return error->code;

    if (strcmp(bound, folder->listen) == 0 && strcmp(advertise, folder->advertise) == 0)
        return 0;
    g_strlcpy(folder->listen, bound, sizeof folder->listen);
    g_strlcpy(folder->advertise, advertise, sizeof folder->advertise);
    return folder_write_identity(folder, error);
}

static void tell_gossip(struct node *node)
{
    const struct catalog *catalog = node->follower.catalog;
    g_autoptr(GArray) roster = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *listed = catalog->nodes->pdata[i];
        if (listed->member.incarnation != 0)
            g_array_append_val(roster, listed->member.node);
    }
    gossip_set_roster(node->gossip, roster);
    gossip_set_generation(node->gossip, catalog->generation);
}

static void on_behind(void *context, uint64_t peer)
{
    follower_fetch(&((struct node *)context)->follower, peer);
}

static void on_was_away(void *context)
{
    follower_doubt(&((struct node *)context)->follower);
    steward_poke(context);
}

/* Gossip and heartbeats keep the connections to the view and within groups busy. */
static void close_idle_connections(void *context)
{
    struct node *node = context;
    loop_close_idle(node->loop);
    uint64_t idle_ms = MAX(IDLE_MS_MIN, IDLE_PERIODS * node->follower.settings.gossip_period_ms);
    timer_start(node->host, &node->idle_timer, idle_ms, close_idle_connections, node);
}

static void on_adopted(void *context)
{
    struct node *node = context;
    tell_gossip(node);
    if (node->publisher)
        publisher_release(node->publisher);
    steward_poke(node);
}

static void on_catalog_changed(void *context, struct message *message)
{
    steward_poke(context);
    message_free(message);
}

/* With the lock held. */
static int start_serving(struct node *node, struct catalog *catalog, struct error *error)
{
    follower_init(&node->follower, node->loop, on_adopted, node);
    node->gossip = gossip_new(&(struct gossip_options){.host = node->host,
                                                       .settings = &node->follower.settings,
                                                       .behind = on_behind,
                                                       .was_away = on_was_away,
                                                       .context = node});
    timer_start(node->host, &node->idle_timer, IDLE_MS_MIN, close_idle_connections, node);
    follower_offer(&node->follower, catalog, false);
    struct table_server_options options = {.host = node->host,
                                           .store = node->store,
                                           .map = node->follower.map,
                                           .settings = &node->follower.settings,
                                           .self = node->self.member,
                                           .capacity_bytes = node->self.capacity_bytes,
                                           .broken = node_fail,
                                           .context = node};
    int rc = table_server_open(&options, &node->server, error);
    if (rc != 0)
        return error_wrap(error, "cannot resume from the store in %s", node->folder->path);
    routing_serve(node->follower.finder, node->server->groups);
    node->publisher = publisher_new(&node->follower, node->server->groups, node->gossip);
    keeper_apply(node, catalog);
    host_handle(node->host, WIRE__NODE_KIND__NODE_KIND_CHANGED, &wire__catalog_changed__descriptor,
                on_catalog_changed, node);
    host_handle(node->host, WIRE__NODE_KIND__NODE_KIND_REPORT, &wire__report_request__descriptor,
                report_answer, node);
    return 0;
}

static int write_pid(const struct node *node, struct error *error)
{
    g_autofree char *path = folder_file(node->folder, "pid");
    g_autofree char *text = g_strdup_printf("%d\n", (int)getpid());
    return file_write(path, slice_of_text(text), 0644, error);
}

static int start(struct node *node, const struct node_options *options, struct error *error)
{
    g_autoptr(catalog_t) catalog = NULL;
    if (folder_open(options->path, &node->folder, error) != 0 || folder_lock(node->folder, error) != 0 ||
        read_credentials(node, error) != 0 || folder_open_store(node->folder, &node->store, error) != 0 ||
        folder_load_catalog(node->folder, node->store, &catalog, error) != 0 ||
        loop_start(&node->credentials->identity.credentials, &node->loop, error) != 0)
        return error->code;
    node->host = loop_host(node->loop);
    describe_self(node, catalog);
    /* Listening comes before the first dial, which tells the peer where this node listens. */
    if (start_listening(node, options, error) != 0 || refound_if_alone(node, catalog, error) != 0)
        return error->code;

    host_lock(node->host);
    int rc = start_serving(node, catalog, error);
    host_unlock(node->host);
    if (rc != 0 || write_pid(node, error) != 0)
        return error->code;
    responder_start(node->credentials->identity.credentials.subject.cluster_id, node->folder->listen,
                    &node->responder, &node->responder_failure);
    node->editor = editor_new(&node->follower, EDITOR_TIMEOUT_MS);
    node->keeper = host_spawn(node->host, keeper_run, node);
    node->steward = host_spawn(node->host, steward_run, node);
    node->sweeper = sweeper_start(&(struct sweeper_options){node->host, node->follower.map,
                                                            &node->follower.settings, node->server->groups});
    return 0;
}

static void node_free(struct node *node)
{
    responder_stop(node->responder);
    if (node->follower.host) {
        loop_stop(node->loop);
        host_lock(node->host);
        g_clear_pointer(&node->publisher, publisher_free);
        g_clear_pointer(&node->server, table_server_close);
        timer_stop(node->host, &node->idle_timer);
        gossip_free(node->gossip);
        follower_fini(&node->follower);
        host_unlock(node->host);
    }
    loop_free(node->loop);
    g_clear_pointer(&node->store, store_close);
    catalog_unref(node->applied);
    ticket_free(node->credentials);
    folder_free(node->folder);
    g_strfreev(node->self.labels);
    g_free(node->via);
    g_free(node);
}

int node_start(const struct node_options *options, struct node **out, struct error *error)
{
    struct node *node = g_new(struct node, 1);
    *node = (struct node){.via = g_strdup(options->via), .broken = options->broken};
    int rc = start(node, options, error);
    if (rc == 0)
        *out = node;
    else
        node_free(node);
    return rc;
}

void node_introduce(const struct node *node)
{
    log_info("shoal %s: node %s serves %s at %s", SHOAL_VERSION, node->self.name, node->folder->path,
             node->self.address);
    if (node->responder_failure.code != 0)
        log_warning("a join will not find this node on the local network: %s", node->responder_failure.text);
    if (node->lost_everything)
        log_warning(
            "this node keeps its data in memory and no other node had a copy: every file was lost when it "
            "stopped, and its volumes start again empty");
    else if (node->self.in_memory)
        log_warning(
            "this node keeps its data in memory and starts empty: whatever no other node holds is lost "
            "each time it stops");
}

int node_stop(struct node *node, struct error *error)
{
    host_lock(node->host);
    node->stopping = true;
    editor_abandon(node->editor);
    steward_poke(node);
    condition_wake_all(node->host, &node->follower.changed);
    host_unlock(node->host);
    sweeper_stop(node->sweeper);
    host_join(node->host, node->keeper);
    host_join(node->host, node->steward);
    editor_free(node->editor);
    loop_stop(node->loop);

    *error = node->failure;
    g_autofree char *pid_path = folder_file(node->folder, "pid");
    unlink(pid_path);
    folder_lock_until_exit(node->folder);
    node_free(node);
    return error->code;
}
