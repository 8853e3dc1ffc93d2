#include "sim/fleet.h"

#include "cluster/gossip.h"
#include "cluster/placement.h"
#include "cluster/positions.h"
#include "node/routing.h"
#include "table/block_name.h"
#include "table/server.h"

enum { CLIENT_ID = 1000000, BLOCK_SIZE = 64 << 10 };

struct process {
    struct host *host; /* NULL once it is dead. */
    struct group_map *map;
    struct finder *finder;
    /* Only for a node. */
    struct store *disk;
    struct table_server *server;
    struct gossip *gossip;
};

struct fleet {
    struct world *world;
    struct fleet_options options;
    struct catalog *catalog;
    struct catalog_table *volume;
    GArray *placed;        /* A struct placed_node for each node there has been, in order of position. */
    struct process *nodes; /* The first has id 1. */
    unsigned node_count, nodes_planned_for;
    struct process client;
    struct table *table;
};

/* ---- Processes ---- */

static void on_broken(void *context G_GNUC_UNUSED, const struct error *error)
{
    world_fail(__FILE__, __LINE__, "a node gave up: %s", error->text);
}

static void start_process(struct fleet *fleet, struct process *process, uint64_t id)
{
    process->host = world_start_host(fleet->world, id);
    process->map = group_map_new();
    group_map_set_table(process->map, FLEET_TABLE, &fleet->volume->shape);
    process->finder = routing_start(process->host, process->map, &fleet->options.settings, &fleet->catalog);
}

static void start_node(struct fleet *fleet)
{
    CHECK(fleet->node_count < fleet->options.nodes_ever);
    struct process *node = &fleet->nodes[fleet->node_count++];
    start_process(fleet, node, fleet->node_count);
    node->disk = world_new_disk(fleet->world);
    struct table_server_options options = {.host = node->host,
                                           .store = node->disk,
                                           .map = node->map,
                                           .settings = &fleet->options.settings,
                                           .self = {fleet->node_count, 1},
                                           .broken = on_broken};
    struct error error;
    if (table_server_open(&options, &node->server, &error) != 0)
        on_broken(NULL, &error);
    routing_serve(node->finder, node->server->groups);
    node->gossip = gossip_new(&(struct gossip_options){.host = node->host, .settings = options.settings});
}

static void stop_process(struct fleet *fleet, struct process *process)
{
    world_stop_host(fleet->world, process->host);
    host_lock(process->host);
    g_clear_pointer(&process->gossip, gossip_free);
    g_clear_pointer(&process->server, table_server_close);
    finder_free(process->finder);
    host_unlock(process->host);
    group_map_free(process->map);
    world_free_host(fleet->world, g_steal_pointer(&process->host));
    g_clear_pointer(&process->disk, store_close);
}

static struct process *random_live_node(const struct fleet *fleet)
{
    for (;;) {
        struct process *node = &fleet->nodes[world_random(fleet->world, fleet->node_count)];
        if (node->host)
            return node;
    }
}

static void tell_roster(struct fleet *fleet)
{
    g_autoptr(GArray) roster = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (uint64_t id = 1; id <= fleet->node_count; id++)
        g_array_append_val(roster, id);
    for (unsigned i = 0; i < fleet->node_count; i++)
        if (fleet->nodes[i].host)
            gossip_set_roster(fleet->nodes[i].gossip, roster);
}

/* ---- Planning ---- */

/* `observer` is NULL before any node runs. */
static bool is_given_up(const struct fleet *fleet, const struct process *observer, uint64_t id)
{
    struct peer_status status = observer ? gossip_status(observer->gossip, id) : (struct peer_status){0};
    return status.state == PEER_DOWN && status.silent_ms >= fleet->options.settings.repair_after_ms;
}

/* The caller frees its nodes. */
static struct line line_seen_by(const struct fleet *fleet, const struct process *observer)
{
    struct placed_node *nodes = g_new(struct placed_node, fleet->placed->len);
    struct line line = {nodes, 0, {fleet->options.group_min, fleet->options.group_max}};
    for (unsigned i = 0; i < fleet->placed->len; i++) {
        struct placed_node node = g_array_index(fleet->placed, struct placed_node, i);
        if (!is_given_up(fleet, observer, node.member.node))
            nodes[line.count++] = node;
    }
    return line;
}

static void register_node(struct fleet *fleet, const struct process *introducer)
{
    struct line line = line_seen_by(fleet, introducer);
    struct placed_node node = {positions_choose(&line), {fleet->placed->len + 1, 1}};
    g_free((void *)line.nodes);
    unsigned place = 0;
    while (place < fleet->placed->len &&
           g_array_index(fleet->placed, struct placed_node, place).position < node.position)
        place++;
    g_array_insert_val(fleet->placed, place, node);
    catalog_put_node(fleet->catalog,
                     &(struct catalog_node){.member = node.member, .capacity_bytes = 1ULL << 40});
}

static bool is_weighted(const struct fleet *fleet)
{
    return fleet->options.group_max == 0;
}

static void plan_by_weight(struct fleet *fleet, const struct process *observer)
{
    bool has_news = fleet->nodes_planned_for != fleet->catalog->nodes->len;
    fleet->nodes_planned_for = fleet->catalog->nodes->len;
    for (unsigned i = 0; i < fleet->catalog->nodes->len; i++) {
        struct catalog_node *node = fleet->catalog->nodes->pdata[i];
        bool absent = is_given_up(fleet, observer, node->member.node);
        has_news |= absent != node->absent;
        node->absent = absent;
    }
    for (enum half half = HALF_RECORDS; has_news && half <= HALF_BLOCKS; half++)
        placement_improve(
            &(struct placement){.nodes = (struct catalog_node *const *)fleet->catalog->nodes->pdata,
                                .node_count = fleet->catalog->nodes->len,
                                .groups = catalog_half(fleet->volume, half),
                                .group_count = 1U << fleet->options.bits,
                                .width = fleet->options.copies,
                                .holders = fleet->options.copies,
                                .balance = true,
                                .spread_homes = half == HALF_RECORDS || !observer});
    for (unsigned i = 0; i < fleet->volume->group_count; i++)
        fleet->volume->groups[i].plan = fleet->volume->groups[i].goal;
}

static void make_plans(struct fleet *fleet, const struct process *observer)
{
    if (is_weighted(fleet)) {
        plan_by_weight(fleet, observer);
        return;
    }
    struct line line = line_seen_by(fleet, observer);
    for (unsigned i = 0; i < fleet->volume->group_count; i++) {
        struct catalog_group *group = &fleet->volume->groups[i];
        group->plan.count =
            positions_plan(&line, group->partition, fleet->options.copies, group->plan.members);
    }
    g_free((void *)line.nodes);
}

struct own_view {
    const struct fleet *fleet;
    struct line line;
};

static void set_plan(void *context, struct group *group)
{
    const struct own_view *view = context;
    struct member_list plan;
    if (is_weighted(view->fleet))
        plan = catalog_find_group(view->fleet->catalog, group_partition(group))->plan;
    else
        plan.count =
            positions_plan(&view->line, group_partition(group), view->fleet->options.copies, plan.members);
    group_set_plan(group, plan.members, plan.count);
}

static void plan_on(const struct fleet *fleet, struct process *node)
{
    struct own_view view = {fleet, is_weighted(fleet) ? (struct line){0} : line_seen_by(fleet, node)};
    host_lock(node->host);
    groups_each(node->server->groups, set_plan, &view);
    host_unlock(node->host);
    g_free((void *)view.line.nodes);
}

void fleet_run(struct fleet *fleet, unsigned seconds)
{
    for (unsigned second = 0; second < seconds; second++) {
        const struct process *observer = fleet->nodes;
        while (!observer->host)
            observer++;
        make_plans(fleet, observer);
        catalog_fill_map(fleet->catalog, NULL, fleet->client.map);
        for (unsigned i = 0; i < fleet->node_count; i++)
            if (fleet->nodes[i].host)
                plan_on(fleet, &fleet->nodes[i]);
        world_run_for(fleet->world, 1000);
    }
}

/* ---- The whole ---- */

static void found_groups(struct fleet *fleet)
{
    for (unsigned i = 0; i < fleet->volume->group_count; i++) {
        const struct catalog_group *group = &fleet->volume->groups[i];
        for (unsigned slot = 0; slot < group->plan.count; slot++)
            groups_found(fleet->nodes[group->plan.members[slot].node - 1].server->groups, group->partition,
                         group->plan.members, group->plan.count);
    }
}

struct fleet *fleet_new(struct world *world, const struct fleet_options *options)
{
    struct fleet *fleet = g_new(struct fleet, 1);
    *fleet = (struct fleet){.world = world,
                            .options = *options,
                            .catalog = catalog_new(),
                            .placed = g_array_new(FALSE, FALSE, sizeof(struct placed_node)),
                            .nodes = g_new0(struct process, options->nodes_ever)};
    for (unsigned i = 0; i < options->nodes; i++)
        register_node(fleet, NULL);
    struct line line = line_seen_by(fleet, NULL);
    unsigned bits = is_weighted(fleet) ? options->bits : positions_wanted_bits(&line, options->copies);
    g_free((void *)line.nodes);
    fleet->volume = catalog_add_table(fleet->catalog, FLEET_TABLE, "main",
                                      &(struct table_shape){{bits, bits}, options->copies, BLOCK_SIZE});
    make_plans(fleet, NULL);
    for (unsigned i = 0; i < options->nodes; i++)
        start_node(fleet);
    tell_roster(fleet);
    found_groups(fleet);
    start_process(fleet, &fleet->client, CLIENT_ID);
    fleet->table = table_open(&(struct table_options){.host = fleet->client.host,
                                                      .map = fleet->client.map,
                                                      .settings = &fleet->options.settings,
                                                      .id = FLEET_TABLE});
    return fleet;
}

void fleet_free(struct fleet *fleet)
{
    table_close(fleet->table);
    stop_process(fleet, &fleet->client);
    for (unsigned i = 0; i < fleet->node_count; i++)
        if (fleet->nodes[i].host)
            stop_process(fleet, &fleet->nodes[i]);
    catalog_unref(fleet->catalog);
    g_array_unref(fleet->placed);
    g_free(fleet->nodes);
    g_free(fleet);
}

struct table *fleet_client(struct fleet *fleet)
{
    return fleet->table;
}

void fleet_kill(struct fleet *fleet)
{
    stop_process(fleet, random_live_node(fleet));
}

void fleet_join(struct fleet *fleet)
{
    register_node(fleet, random_live_node(fleet));
    start_node(fleet);
    tell_roster(fleet);
}

static void count_home(void *context, struct group *group)
{
    struct fleet_census *census = context;
    struct group_report report;
    group_get_report(group, &report);
    if (group_has_lease(group)) {
        census->homeless--;
        census->unsettled += !report.as_planned;
    }
}

struct fleet_census fleet_take_census(struct fleet *fleet)
{
    struct fleet_census census = {.groups = fleet->volume->group_count,
                                  .homeless = fleet->volume->group_count};
    for (unsigned i = 0; i < fleet->node_count; i++)
        if (fleet->nodes[i].host)
            groups_each(fleet->nodes[i].server->groups, count_home, &census);
    return census;
}

bool fleet_has_trace_of(struct fleet *fleet, uint64_t object, const struct block_id *block)
{
    uint64_t partition =
        group_map_locate(fleet->client.map, FLEET_TABLE, HALF_RECORDS, object_prefix(object));
    struct block_name name = block_name_of(FLEET_TABLE, block);
    bool has_group = false;
    bool has_block = false;
    for (const struct process *node = fleet->nodes; node < fleet->nodes + fleet->node_count; node++) {
        g_autoptr(GBytes) content = NULL;
        struct error error;
        if (!node->host)
            continue;
        has_group |= groups_find(node->server->groups, partition) != NULL;
        has_block |=
            store_block_read(node->disk, block_name_slice(&name), 0, SIZE_MAX, &content, &error) == 0;
    }
    return has_group && has_block;
}
