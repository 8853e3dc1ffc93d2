#include "sim/cluster.h"

enum { GROUP_SIZE = 3, FIRST_CLIENT_ID = 1000, KEEPER_ROUND_MS = 250 };

static const struct faults no_faults = {.delay_ms_max = 1, .disk_ms_max = 1};

static unsigned members_of(const struct sim_cluster *cluster, enum half half, uint32_t index,
                           struct member *members)
{
    unsigned count = MIN(cluster->options.nodes, MAX(GROUP_SIZE, cluster->options.shape.copies));
    for (unsigned slot = 0; slot < count; slot++)
        members[slot] = cluster->nodes[(index + half + slot) % cluster->options.nodes].member;
    return count;
}

/* Does for a process what the catalog would. `node` is NULL for a client. */
static void announce_groups(const struct sim_cluster *cluster, struct group_map *map, struct sim_node *node)
{
    for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
        unsigned bits = cluster->options.shape.bits[half];
        for (uint32_t index = 0; index < 1U << bits; index++) {
            uint64_t partition = partition_at(SIM_TABLE, half, bits, index);
            struct member members[GROUP_MEMBERS_MAX];
            struct group_hint hint = {.count = members_of(cluster, half, index, members)};
            bool belongs = false;
            for (unsigned slot = 0; slot < hint.count; slot++) {
                hint.nodes[slot] = members[slot].node;
                belongs |= node && members[slot].node == node->member.node;
            }
            group_map_learn(map, partition, &hint);
            if (!belongs)
                continue;
            groups_found(node->server->groups, partition, members, hint.count);
            struct group *group = groups_find(node->server->groups, partition);
            if (group)
                group_set_plan(group, members, hint.count);
        }
    }
}

static struct group_map *map_new(const struct sim_cluster *cluster)
{
    struct group_map *map = group_map_new();
    group_map_set_table(map, SIM_TABLE, &cluster->options.shape);
    return map;
}

/* ---- Splits and moves ---- */

static void tell_group(void *context, struct group *group)
{
    const struct sim_cluster *cluster = context;
    uint64_t partition = group_partition(group);
    enum half half = partition_half(partition);
    uint32_t prefix = partition_first_prefix(partition);
    struct member members[GROUP_MEMBERS_MAX];
    uint32_t index = prefix >> (PREFIX_BITS - cluster->options.shape.bits[half]);
    unsigned count = members_of(cluster, half, index, members);
    if (half == HALF_RECORDS && cluster->moves > 0) {
        uint64_t draw = slice_checksum(slice_of(&prefix, sizeof prefix), cluster->moves) >> 1;
        unsigned nodes = cluster->options.nodes;
        for (unsigned slot = 1; slot < count; slot++)
            members[slot] = cluster->nodes[(index + 1 + (draw + slot) % (nodes - 1)) % nodes].member;
        struct member founder = members[0];
        members[0] = members[draw / nodes % count];
        members[draw / nodes % count] = founder;
    }
    group_set_plan(group, members, count);
    group_set_bits(group, cluster->bits[half]);
}

static void keep(void *context)
{
    struct sim_node *node = context;
    struct sim_cluster *cluster = node->cluster;
    if (cluster->moves > 0 || cluster->bits[HALF_RECORDS] > 0 || cluster->bits[HALF_BLOCKS] > 0)
        groups_each(node->server->groups, tell_group, cluster);
    timer_start(node->host, &node->keeper, KEEPER_ROUND_MS, keep, node);
}

void sim_cluster_split(struct sim_cluster *cluster, enum half half)
{
    cluster->bits[half] = MAX(cluster->bits[half], cluster->options.shape.bits[half]) + 1;
}

void sim_cluster_move(struct sim_cluster *cluster)
{
    cluster->moves++;
}

/* ---- Nodes ---- */

static void on_broken(void *context G_GNUC_UNUSED, const struct error *error)
{
    world_fail(__FILE__, __LINE__, "a node gave up: %s", error->text);
}

void sim_node_start(struct sim_cluster *cluster, struct sim_node *node)
{
    world_power_on(cluster->world, node->disk);
    node->host = world_start_host(cluster->world, node->member.node);
    node->map = map_new(cluster);
    struct table_server_options options = {
        .host = node->host,
        .store = node->disk,
        .map = node->map,
        .settings = &cluster->settings,
        .self = node->member,
        .capacity_bytes = node->capacity_bytes,
        .broken = on_broken,
        .log_entries_kept = cluster->options.log_entries_kept,
        .tokens_max = cluster->options.tokens_max,
        .session_kept_ms = cluster->options.session_kept_ms,
    };
    struct error error;
    host_lock(node->host);
    if (table_server_open(&options, &node->server, &error) != 0)
        on_broken(NULL, &error);
    announce_groups(cluster, node->map, node);
    node->cluster = cluster;
    keep(node);
    host_unlock(node->host);
}

void sim_node_crash(struct sim_cluster *cluster, struct sim_node *node)
{
    world_power_off(cluster->world, node->disk);
    world_stop_host(cluster->world, node->host);
    host_lock(node->host);
    timer_stop(node->host, &node->keeper);
    table_server_close(g_steal_pointer(&node->server));
    host_unlock(node->host);
    group_map_free(g_steal_pointer(&node->map));
    world_free_host(cluster->world, g_steal_pointer(&node->host));
}

struct sim_node *sim_home_of(struct sim_cluster *cluster, uint64_t partition)
{
    for (unsigned i = 0; i < cluster->options.nodes; i++) {
        struct sim_node *node = &cluster->nodes[i];
        struct group *group = node->server ? groups_find(node->server->groups, partition) : NULL;
        if (group && group_has_lease(group))
            return node;
    }
    return NULL;
}

/* ---- Clients ---- */

struct sim_client *sim_client_open(struct sim_cluster *cluster, struct table_options options)
{
    struct sim_client *client = cluster->clients;
    while (client->host)
        client++;
    CHECK(client < cluster->clients + SIM_CLIENTS_MAX);
    client->isolated = false;
    client->host = options.host =
        world_start_host(cluster->world, FIRST_CLIENT_ID + cluster->clients_started++);
    client->map = options.map = map_new(cluster);
    announce_groups(cluster, client->map, NULL);
    options.settings = &cluster->settings;
    options.id = SIM_TABLE;
    client->table = table_open(&options);
    return client;
}

static void cut_off(struct sim_cluster *cluster, uint64_t id, bool outwards, bool inwards)
{
    for (unsigned i = 0; i < cluster->options.nodes; i++) {
        uint64_t node = cluster->nodes[i].member.node;
        if (outwards && node != id)
            world_cut(cluster->world, id, node, true);
        if (inwards && node != id)
            world_cut(cluster->world, node, id, true);
    }
}

void sim_client_isolate(struct sim_cluster *cluster, struct sim_client *client)
{
    client->isolated = true;
    cut_off(cluster, host_id(client->host), true, true);
}

void sim_client_close(struct sim_cluster *cluster, struct sim_client *client)
{
    world_pause_host(cluster->world, client->host, false);
    table_close(g_steal_pointer(&client->table));
    world_stop_host(cluster->world, client->host);
    group_map_free(g_steal_pointer(&client->map));
    world_free_host(cluster->world, g_steal_pointer(&client->host));
}

/* ---- The whole ---- */

struct sim_cluster *sim_cluster_new(uint64_t seed, const struct sim_cluster_options *options)
{
    CHECK(options->nodes >= 1 && options->nodes <= SIM_NODES_MAX);
    struct sim_cluster *cluster = g_new0(struct sim_cluster, 1);
    cluster->world = world_new(seed);
    world_set_faults(cluster->world, &no_faults);
    cluster->settings = SETTINGS_DEFAULT;
    cluster->options = *options;
    struct table_shape *shape = &cluster->options.shape;
    if (shape->bits[HALF_RECORDS] == 0 && shape->bits[HALF_BLOCKS] == 0) {
        shape->bits[HALF_RECORDS] = 2;
        shape->bits[HALF_BLOCKS] = 1;
    }
    shape->copies = shape->copies ? shape->copies : GROUP_SIZE;
    shape->block_size = shape->block_size ? shape->block_size : 128 << 10;
    for (unsigned i = 0; i < options->nodes; i++)
        cluster->nodes[i] = (struct sim_node){
            .member = {i + 1, 1},
            .disk = world_new_disk(cluster->world),
            .capacity_bytes = options->capacity_bytes,
        };
    for (unsigned i = 0; i < options->nodes; i++)
        sim_node_start(cluster, &cluster->nodes[i]);
    return cluster;
}

void sim_cluster_free(struct sim_cluster *cluster)
{
    for (unsigned i = 0; i < SIM_CLIENTS_MAX; i++)
        if (cluster->clients[i].host)
            sim_client_close(cluster, &cluster->clients[i]);
    for (unsigned i = 0; i < cluster->options.nodes; i++) {
        if (cluster->nodes[i].host)
            sim_node_crash(cluster, &cluster->nodes[i]);
        store_close(cluster->nodes[i].disk);
    }
    world_free(cluster->world);
    g_free(cluster);
}

/* ---- Faults ---- */

static void mend_network(struct sim_cluster *cluster)
{
    world_mend_all(cluster->world);
    for (unsigned i = 0; i < SIM_CLIENTS_MAX; i++)
        if (cluster->clients[i].host && cluster->clients[i].isolated)
            sim_client_isolate(cluster, &cluster->clients[i]);
}

static void revive(struct sim_cluster *cluster)
{
    for (unsigned i = 0; i < cluster->options.nodes; i++) {
        if (cluster->nodes[i].host)
            world_pause_host(cluster->world, cluster->nodes[i].host, false);
        else
            sim_node_start(cluster, &cluster->nodes[i]);
    }
    for (unsigned i = 0; i < SIM_CLIENTS_MAX; i++)
        if (cluster->clients[i].host)
            world_pause_host(cluster->world, cluster->clients[i].host, false);
}

/* A node's or a client's; NULL if the one drawn is not running. */
static struct host *random_host(struct sim_cluster *cluster)
{
    if (world_random(cluster->world, 2) == 0)
        return cluster->nodes[world_random(cluster->world, cluster->options.nodes)].host;
    unsigned clients = SIM_CLIENTS_MAX;
    while (clients > 1 && !cluster->clients[clients - 1].host)
        clients--;
    return cluster->clients[world_random(cluster->world, clients)].host;
}

static void spoil_network(struct world *world)
{
    struct faults faults;
    faults.drop_percent = (unsigned)world_random(world, 8);
    faults.repeat_percent = (unsigned)world_random(world, 15);
    faults.delay_ms_max = 1 + (unsigned)world_random(world, 30);
    faults.late_percent = (unsigned)world_random(world, 4);
    faults.disk_ms_max = 1 + (unsigned)world_random(world, 30);
    world_set_faults(world, &faults);
}

static void cut_power_everywhere(struct sim_cluster *cluster)
{
    for (unsigned i = 0; i < cluster->options.nodes; i++)
        if (cluster->nodes[i].host)
            sim_node_crash(cluster, &cluster->nodes[i]);
    revive(cluster);
}

void sim_cluster_disturb(struct sim_cluster *cluster)
{
    struct world *world = cluster->world;
    struct sim_node *node = &cluster->nodes[world_random(world, cluster->options.nodes)];
    struct host *host = random_host(cluster);
    uint64_t directions = 1 + world_random(world, 3);
    uint64_t roll = world_random(world, 100);
    if (roll < 15 && node->host)
        sim_node_crash(cluster, node);
    else if (roll < 19)
        cut_power_everywhere(cluster);
    else if (roll < 29 && host)
        world_pause_host(world, host, true);
    else if (roll < 41 && host)
        cut_off(cluster, host_id(host), directions & 1, directions & 2);
    else if (roll < 47 && host && host != node->host)
        world_cut(world, host_id(host), node->member.node, true);
    else if (roll < 59)
        spoil_network(world);
    else if (roll < 72)
        revive(cluster);
    else if (roll < 82)
        mend_network(cluster);
    else
        sim_cluster_heal(cluster);
}

void sim_cluster_heal(struct sim_cluster *cluster)
{
    world_set_faults(cluster->world, &no_faults);
    mend_network(cluster);
    revive(cluster);
}
